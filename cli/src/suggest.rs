//! Guesses which command was meant by a word that is none.

use neap_proto::text;

use crate::failure::Failure;

/// What other stores and shells call things.
const SYNONYMS: &[(&str, &[&str])] = &[
    ("put", &["set", "insert", "update", "write"]),
    ("del", &["delete", "rm", "remove", "unset", "clear"]),
    ("get", &["read", "select"]),
    ("scan", &["list", "ls", "keys", "range"]),
    ("add", &["incr", "incrby", "increment"]),
    ("begin", &["multi", "start"]),
    ("commit", &["exec", "end"]),
    ("rollback", &["abort", "discard"]),
    ("status", &["health", "info"]),
];

/// The error for `word`, which is not a command of `grammar`. `help` is how to list those.
pub fn unknown_command(grammar: &clap::Command, word: &[u8], help: &str) -> Failure {
    let shown = text::quote(word);
    Failure::usage(match nearest(grammar, &String::from_utf8_lossy(word)) {
        Some(meant) => {
            format!("{shown} is not a command; did you mean `{meant}`? `{help}` lists them")
        }
        None => format!("{shown} is not a command; `{help}` lists them"),
    })
}

fn nearest<'a>(grammar: &'a clap::Command, word: &str) -> Option<&'a str> {
    let word = Some(word.trim_end_matches(';').to_lowercase()).filter(|word| word.len() <= 32)?;
    if let Some((meant, _)) = SYNONYMS.iter().find(|(_, others)| others.contains(&word.as_str())) {
        return Some(meant);
    }
    let names = grammar.get_subcommands().map(clap::Command::get_name).chain(["help"]);
    // Two neighbouring letters that have changed places count as one slip.
    let slips = |name: &&str| strsim::osa_distance(name, &word);
    names.min_by_key(slips).filter(|name| slips(name) <= 1 + name.len() / 6)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn typos_synonyms_and_capitals_get_a_suggestion_and_other_words_none() {
        let grammar = crate::grammar::line_grammar();
        for (word, meant) in [
            ("ptu", Some("put")),
            ("bgein", Some("begin")),
            ("comit", Some("commit")),
            ("set", Some("put")),
            ("DELETE", Some("del")),
            ("GET", Some("get")),
            ("BEGIN;", Some("begin")),
            ("banana", None),
        ] {
            assert_eq!(nearest(&grammar, word), meant, "{word}");
        }
    }
}
