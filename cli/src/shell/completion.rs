//! Tab completion of commands, flags and their values, taken from the grammar itself.

use rustyline::{
    Context, Helper,
    completion::{Completer, FilenameCompleter, Pair},
    highlight::Highlighter,
    hint::Hinter,
    validate::Validator,
};

use crate::grammar;

pub struct Completion {
    grammar: clap::Command,
    files: FilenameCompleter,
}

impl Completion {
    pub fn new() -> Self {
        let mut grammar = grammar::line_grammar();
        grammar.build();
        Self { grammar, files: FilenameCompleter::new() }
    }

    /// The words that start with `partial` and may follow `before`.
    fn candidates(&self, before: &[&str], partial: &str) -> Vec<String> {
        let mut words = match before {
            [] | ["help"] => self.grammar.get_subcommands().map(|c| c.get_name().into()).collect(),
            ["config"] | ["config", "get" | "set"] if !partial.starts_with('-') => {
                vec!["history".into()]
            }
            [name, ..] => match self.grammar.find_subcommand(name) {
                Some(command) => arguments(command, before[before.len() - 1], partial),
                None => Vec::new(),
            },
        };
        words.retain(|word: &String| word.starts_with(partial));
        words.sort();
        words
    }
}

fn arguments(command: &clap::Command, previous: &str, partial: &str) -> Vec<String> {
    let flags = || command.get_arguments().filter_map(|arg| Some((arg.get_long()?, arg)));
    match flags().find(|(long, _)| previous.strip_prefix("--") == Some(long)) {
        Some((_, flag)) if flag.get_action().takes_values() => {
            flag.get_possible_values().iter().map(|value| value.get_name().into()).collect()
        }
        // An empty word here is more likely a key than a flag.
        _ if partial.is_empty() && command.get_positionals().next().is_some() => Vec::new(),
        _ => flags().map(|(long, _)| format!("--{long}")).collect(),
    }
}

impl Completer for Completion {
    type Candidate = Pair;

    fn complete(
        &self,
        line: &str,
        cursor: usize,
        context: &Context<'_>,
    ) -> rustyline::Result<(usize, Vec<Pair>)> {
        let start = line[..cursor].rfind([' ', '\t', '\n']).map_or(0, |space| space + 1);
        let before: Vec<_> = line[..start].split_whitespace().collect();
        if before.last() == Some(&"--file") {
            return self.files.complete(line, cursor, context);
        }
        let pair = |word| Pair { replacement: format!("{word} "), display: word };
        Ok((start, self.candidates(&before, &line[start..cursor]).into_iter().map(pair).collect()))
    }
}

impl Hinter for Completion {
    type Hint = String;
}

impl Highlighter for Completion {}

impl Validator for Completion {}

impl Helper for Completion {}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn commands_flags_and_values_complete() {
        let completion = Completion::new();
        assert_eq!(completion.candidates(&[], "co"), ["commit", "config"]);
        assert_eq!(completion.candidates(&["scan"], "--re"), ["--reverse"]);
        let levels = completion.candidates(&["begin", "--isolation"], "s");
        assert_eq!(levels, ["serializable", "snapshot"]);
        assert!(completion.candidates(&["get"], "").is_empty());
    }
}
