//! Splits a line of the shell into the words that a command line would have had.
//!
//! Only the start of a word is special, and a backslash only inside `b"..."`, so JSON, Windows paths
//! and apostrophes pass unharmed:
//!
//! | a word that starts with | runs to |
//! | --- | --- |
//! | `'` or `"` | the same quote; both are dropped |
//! | `b"` | the first `"` that is not escaped |
//! | `{` or `[` | the first space after the matching bracket, if there is one |
//! | `#`, first on the line or followed by a space | the end of the line, as a comment |
//! | anything else | the first space |
//!
//! In the value of a `put`, the matching bracket must come, and may be on a later line.

use std::{ffi::OsString, os::unix::ffi::OsStringExt};

use neap_client::limits;

use crate::failure::{Failure, Outcome};

/// Gathers the lines of one command.
#[derive(Default)]
pub struct Statement {
    text: Vec<u8>,
    /// The brackets of the value that goes on in the next line.
    open: Option<Brackets>,
}

impl Statement {
    /// Returns the command's words, unless it needs another line. After either, or an error, it begins anew.
    pub fn push(&mut self, line: &[u8]) -> Outcome<Option<Vec<OsString>>> {
        let Self { mut text, mut open } = std::mem::take(self);
        text.extend_from_slice(line);
        if open.as_mut().is_none_or(|open| open.scan(line).is_some()) {
            match split(&text)? {
                Split::Words(words) => return Ok(Some(words)),
                Split::Open(brackets) => open = Some(brackets),
            }
        }
        if text.len() > limits::VALUE_BYTES + limits::KEY_BYTES {
            return Err(never_closed());
        }
        text.push(b'\n');
        *self = Self { text, open };
        Ok(None)
    }

    pub fn is_open(&self) -> bool {
        self.open.is_some()
    }

    /// Says that no line will follow, which fails if one is needed.
    pub fn end(&mut self) -> Outcome {
        std::mem::take(self).open.map_or(Ok(()), |_| Err(never_closed()))
    }
}

fn never_closed() -> Failure {
    Failure::usage(
        "the bracket that opens the value is never closed; to store it as it is, quote the value",
    )
}

enum Split {
    Words(Vec<OsString>),
    Open(Brackets),
}

fn split(line: &[u8]) -> Outcome<Split> {
    let mut words = Vec::<OsString>::new();
    let mut rest = line.trim_ascii_start();
    loop {
        match rest {
            [] | [b'#'] | [b'#', b' ' | b'\t', ..] => return Ok(Split::Words(words)),
            [b'#', ..] if words.is_empty() => return Ok(Split::Words(words)),
            _ => {}
        }
        let (flag, text) = rest.split_at(flag_length(rest));
        let (is_value, mut brackets) = (words.len() > 1 && words[0] == "put", Brackets::default());
        if is_value && flag.is_empty() && opens_json(text) && brackets.scan(text).is_none() {
            return Ok(Split::Open(brackets));
        }
        let (word, after) = first_word(text)?;
        words.push(OsString::from_vec([flag, word].concat()));
        rest = after.trim_ascii_start();
    }
}

/// The length of a leading `--name=`, after which a value starts as a word does.
fn flag_length(text: &[u8]) -> usize {
    let name = text.iter().take_while(|&&byte| byte == b'-' || byte.is_ascii_lowercase()).count();
    if text.starts_with(b"--") && text.get(name) == Some(&b'=') { name + 1 } else { 0 }
}

fn first_word(text: &[u8]) -> Outcome<(&[u8], &[u8])> {
    let unclosed = || Failure::usage("a quote is never closed");
    let (word, rest) = match text {
        [quote @ (b'\'' | b'"'), body @ ..] => {
            let end = body.iter().position(|byte| byte == quote).ok_or_else(unclosed)?;
            (&body[..end], &body[end + 1..])
        }
        [b'b', b'"', ..] => text.split_at(1 + string_length(&text[1..]).ok_or_else(unclosed)?),
        _ => {
            let json =
                opens_json(text).then(|| Brackets::default().scan(text)).flatten().unwrap_or(0);
            let tail = text[json..].iter().take_while(|byte| !byte.is_ascii_whitespace()).count();
            text.split_at(json + tail)
        }
    };
    if rest.first().is_some_and(|byte| !byte.is_ascii_whitespace()) {
        return Err(Failure::usage(
            r#"a closing quote must end its word; to put quotes inside one, use the other kind around it, or b"...\"...""#,
        ));
    }
    Ok((word, rest))
}

/// The length of the double-quoted string that `text` starts with, where a backslash escapes.
fn string_length(text: &[u8]) -> Option<usize> {
    let mut at = 1;
    loop {
        match text.get(at)? {
            b'"' => return Some(at + 1),
            b'\\' => at += 2,
            _ => at += 1,
        }
    }
}

fn opens_json(text: &[u8]) -> bool {
    matches!(text, [b'{' | b'[', ..])
}

/// How far into brackets, and into a string inside them, some text has got.
#[derive(Default)]
struct Brackets {
    depth: usize,
    in_string: bool,
    escaped: bool,
}

impl Brackets {
    /// Goes on through `text`, and returns its length up to the bracket that closes the first, if that comes.
    fn scan(&mut self, text: &[u8]) -> Option<usize> {
        for (at, byte) in text.iter().enumerate() {
            match byte {
                _ if std::mem::take(&mut self.escaped) => {}
                b'\\' if self.in_string => self.escaped = true,
                b'"' => self.in_string = !self.in_string,
                _ if self.in_string => {}
                b'{' | b'[' => self.depth += 1,
                b'}' | b']' if self.depth == 1 => return Some(at + 1),
                b'}' | b']' => self.depth -= 1,
                _ => {}
            }
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[track_caller]
    fn check(lines: &str, expected: &[&str]) {
        let mut statement = Statement::default();
        let results = lines.split('\n').map(|line| statement.push(line.as_bytes()).unwrap());
        let mut results: Vec<_> = results.collect();
        assert_eq!(results.pop().unwrap().unwrap(), expected);
        assert!(results.iter().all(Option::is_none), "it ended early");
    }

    #[test]
    fn a_value_goes_on_until_its_bracket_is_closed() {
        let json = "{\n  \"a\": [\"} \\\"\", 1],\n\n  # no comment\n  \"b\": {}\n}";
        check(&format!("put cfg {json} --ttl 1s"), &["put", "cfg", json, "--ttl", "1s"]);
        for unclosed in ["put k {", "put k [open", r#"put k {"a": "}"#] {
            let mut statement = Statement::default();
            assert_eq!(statement.push(unclosed.as_bytes()).unwrap(), None);
            assert_eq!(statement.push(b"commit").unwrap(), None);
            assert!(statement.end().is_err());
        }
    }

    #[test]
    fn quotes_group_words() {
        check(r#" put 'a b'	"it's" '' "#, &["put", "a b", "it's", ""]);
        check(r#"put it's b"a \" b\\""#, &["put", "it's", r#"b"a \" b\\""#]);
        check(r#"scan --prefix="a b""#, &["scan", "--prefix=a b"]);
    }

    #[test]
    fn json_and_windows_paths_pass_unharmed() {
        let json = r#"{"a b": [1, {"c": "} # \" ]"}]}"#;
        check(&format!("put k {json} --json"), &["put", "k", json, "--json"]);
        check(r#"put C:\new\ "D:\my files\""#, &["put", r"C:\new\", r"D:\my files\"]);
        check("put {user}:1 '[open'", &["put", "{user}:1", "[open"]);
        check("put [key value", &["put", "[key", "value"]);
        check("scan --prefix {user", &["scan", "--prefix", "{user"]);
    }

    #[test]
    fn a_comment_needs_its_own_hash() {
        check("#note", &[]);
        check("put colour #ff0000 # red", &["put", "colour", "#ff0000"]);
        check("put a#b '#'", &["put", "a#b", "#"]);
    }

    #[test]
    fn doubtful_quoting_is_refused() {
        for line in ["put k 'open", r#"put k b"a\""#, r#"put k "say \"hi\"""#, "put 'a'b c"] {
            assert!(split(line.as_bytes()).is_err(), "{line}");
        }
    }
}
