//! Tab completion of commands, flags, their values and paths, taken from the grammar itself.

use std::{
    cell::Cell,
    time::{Duration, Instant},
};

use clap::{Arg, ValueHint};
use rustyline::{
    Context, Helper,
    completion::{Completer, FilenameCompleter, Pair},
    highlight::Highlighter,
    hint::Hinter,
    validate::Validator,
};

use crate::grammar;

/// No one types a whole line in this time.
const PASTE_TIME: Duration = Duration::from_millis(50);

pub struct Completion {
    grammar: clap::Command,
    files: FilenameCompleter,
    /// When the present line got its first character.
    line_began: Cell<Option<Instant>>,
}

#[derive(Debug, PartialEq)]
enum Expected {
    Words(Vec<String>),
    Path,
}

impl Completion {
    pub fn new() -> Self {
        let mut grammar = grammar::line_grammar();
        grammar.build();
        Self { grammar, files: FilenameCompleter::new(), line_began: Cell::default() }
    }

    /// Whether the line that has just been entered came too fast to have been typed.
    pub fn take_was_pasted(&self) -> bool {
        self.line_began.take().is_some_and(|began| began.elapsed() < PASTE_TIME)
    }

    /// What starts with `partial` and may follow `before`.
    fn expected(&self, before: &[&str], partial: &str) -> Expected {
        let mut expected = match before {
            ["config"] | ["config", "get" | "set"] if !partial.starts_with('-') => {
                Expected::Words(vec!["history".into()])
            }
            ["help", rest @ ..] | rest => expected_in(&self.grammar, rest, partial),
        };
        if let Expected::Words(words) = &mut expected {
            words.retain(|word| word.starts_with(partial));
            words.sort();
        }
        expected
    }
}

fn expected_in<'a>(mut command: &'a clap::Command, before: &[&str], partial: &str) -> Expected {
    let (mut positionals, mut flag) = (0, None::<&'a Arg>);
    for word in before {
        if flag.take().is_some() {
            continue;
        }
        if let Some(long) = word.strip_prefix("--") {
            let takes_value =
                |arg: &&Arg| arg.get_long() == Some(long) && arg.get_action().takes_values();
            flag = command.get_arguments().find(takes_value);
        } else if let Some(inner) = command.find_subcommand(word).filter(|_| positionals == 0) {
            command = inner;
        } else {
            positionals += 1;
        }
    }
    let values = |arg: &Arg| match arg.get_value_hint() {
        ValueHint::AnyPath | ValueHint::FilePath | ValueHint::DirPath => Expected::Path,
        _ => Expected::Words(
            arg.get_possible_values().iter().map(|value| value.get_name().into()).collect(),
        ),
    };
    if let Some(flag) = flag {
        return values(flag);
    }
    if !partial.starts_with('-') {
        if command.has_subcommands() {
            let names = command.get_subcommands().filter(|_| positionals == 0);
            return Expected::Words(names.map(|inner| inner.get_name().into()).collect());
        }
        if let Some(positional) = command.get_positionals().nth(positionals) {
            return values(positional);
        }
    }
    Expected::Words(
        command.get_arguments().filter_map(|arg| Some(format!("--{}", arg.get_long()?))).collect(),
    )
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
        let pair = |word| Pair { replacement: format!("{word} "), display: word };
        match self.expected(&before, &line[start..cursor]) {
            Expected::Words(words) => Ok((start, words.into_iter().map(pair).collect())),
            Expected::Path => self.files.complete(line, cursor, context),
        }
    }
}

impl Hinter for Completion {
    type Hint = String;

    /// It gives none, but is asked at every change of the line.
    fn hint(&self, line: &str, _: usize, _: &Context<'_>) -> Option<String> {
        if !line.is_empty() && self.line_began.get().is_none() {
            self.line_began.set(Some(Instant::now()));
        }
        None
    }
}

impl Highlighter for Completion {}

impl Validator for Completion {}

impl Helper for Completion {}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn commands_subcommands_flags_values_and_paths_complete() {
        let completion = Completion::new();
        let expected = |line: &str| {
            let words: Vec<_> = line.split(' ').collect();
            completion.expected(&words[..words.len() - 1], words[words.len() - 1])
        };
        for (line, words) in [
            ("co", &["commit", "config", "count"][..]),
            ("scan --re", &["--reverse"]),
            ("begin --isolation s", &["serializable", "snapshot"]),
            ("get ", &[]),
            ("nonsense ", &[]),
            ("member pro", &["promote"]),
            ("member --timeout 1s re", &["remove"]),
            ("token create shop --re", &["--read", "--read-all"]),
            ("help txn a", &["abort"]),
        ] {
            assert_eq!(
                expected(line),
                Expected::Words(words.iter().map(|&word| word.into()).collect()),
                "{line}"
            );
        }
        for line in
            ["put k --file ", "import da", "backup --at -1s ", "restore ", "get k --tls-ca c"]
        {
            assert_eq!(expected(line), Expected::Path, "{line}");
        }
    }
}
