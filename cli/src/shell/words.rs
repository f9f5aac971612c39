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

use std::{ffi::OsString, os::unix::ffi::OsStringExt};

use crate::failure::{Failure, Outcome};

pub fn split(line: &[u8]) -> Outcome<Vec<OsString>> {
    let mut words = Vec::new();
    let mut rest = line.trim_ascii_start();
    loop {
        match rest {
            [] | [b'#'] | [b'#', b' ' | b'\t', ..] => return Ok(words),
            [b'#', ..] if words.is_empty() => return Ok(words),
            _ => {}
        }
        let (flag, text) = rest.split_at(flag_length(rest));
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
            let json = json_length(text).unwrap_or(0);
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

/// The length of the bracketed text that `text` starts with.
fn json_length(text: &[u8]) -> Option<usize> {
    let (mut at, mut depth) = (0, 0);
    loop {
        match text.get(at)? {
            b'{' | b'[' => depth += 1,
            _ if depth == 0 => return None,
            b'}' | b']' if depth == 1 => return Some(at + 1),
            b'}' | b']' => depth -= 1,
            b'"' => at += string_length(&text[at..])? - 1,
            _ => {}
        }
        at += 1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[track_caller]
    fn check(line: &str, expected: &[&str]) {
        assert_eq!(split(line.as_bytes()).unwrap(), expected);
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
        check("put {user}:1 [open", &["put", "{user}:1", "[open"]);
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
