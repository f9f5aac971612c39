//! The one grammar of the command line and the shell.

use std::{ffi::OsString, io};

use clap::{
    Args, FromArgMatches, Subcommand,
    error::{ContextKind, ErrorKind},
};
use neap_client::RequestId;
use neap_proto::text;

use crate::{
    cert,
    commands::{
        self,
        arguments::BYTES_HELP,
        begin::Begin,
        feed, lease, lock, member,
        read::{Count, Get, Scan},
        token, txn,
        write::{Add, Append, Bound, Del, Put},
    },
    dev,
    failure::{Failure, Outcome},
    options::Options,
    recover, serve, suggest,
};

const EXIT_HELP: &str = "Exit codes: 0 done, 1 key not found, 2 bad usage or past a limit, \
    3 conflict or failed condition, 4 expired, 5 unavailable, 6 outcome unknown, 7 not authenticated or not allowed, 8 anything else.";

/// What the binary can be asked to do.
#[derive(Subcommand)]
pub enum Program {
    /// Run a local cluster, with a shell if this is a terminal
    Dev(dev::Args),
    /// Run one node
    Serve(Box<serve::Args>),
    /// Make a new cluster from one stopped node, after a majority is lost for good
    Recover(recover::Args),
    /// Make a CA, certificates for the nodes, and a root token
    Cert(cert::Args),
    /// Print a script that makes a shell complete these commands
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
    /// Run commands at a prompt, or from standard input
    Shell,
    /// Wait for a lock, and hold it while a command runs
    Lock(lock::Args),
    #[command(flatten)]
    Client(Command),
}

/// What a line in the shell can ask.
#[derive(Subcommand)]
pub enum Line {
    #[command(flatten)]
    Client(Command),
    /// Leave the shell, rolling back an open transaction
    #[command(visible_alias = "quit")]
    Exit,
}

#[derive(Debug, Subcommand)]
pub enum Command {
    /// Begin a transaction, and print its token
    Begin(Begin),
    /// Print the value of a key
    Get(Get),
    /// Set a key
    Put(Put),
    /// Add to the integer at a key; an absent key counts as 0
    Add(Add),
    /// Lower the integer at a key to a number, if it is higher or absent
    Min(Bound),
    /// Raise the integer at a key to a number, if it is lower or absent
    Max(Bound),
    /// Set a new key at the end of a prefix, and print that key
    Append(Append),
    /// Delete a key, a prefix or a range
    Del(Del),
    /// Print keys and values in key order
    Scan(Scan),
    /// Print how many keys there are, in all or in a prefix or a range
    Count(Count),
    /// Commit the transaction, and print its timestamp
    Commit,
    /// Discard the transaction
    Rollback,
    /// Settle a write whose outcome is unknown
    Resolve {
        /// The request id from the error message
        id: RequestId,
    },
    #[command(flatten)]
    Job(commands::Job),
    /// Grant, renew, revoke or list leases
    #[command(subcommand)]
    Lease(lease::Command),
    /// Create, read, acknowledge, list or delete feeds, which keep a consumer's place in the history
    #[command(subcommand)]
    Feed(feed::Command),
    /// Report the health of the cluster and of each node
    Status,
    /// Show calls, bytes, conflicts and waits, by caller and by hot key; live at a terminal
    Top,
    /// Advance the watermark as far as is allowed, and collect old versions
    Gc,
    /// Check that every replica holds the same data
    Verify,
    /// List or change the cluster's nodes
    #[command(subcommand)]
    Member(member::Command),
    /// Create, list or revoke access tokens
    #[command(subcommand)]
    Token(token::Command),
    /// List or end the open transactions, pins and scans, which hold back collection
    Txn {
        #[command(subcommand)]
        command: Option<txn::Command>,
    },
    /// Print or change the cluster's settings
    #[command(override_usage = "config [get] [NAME]\n       config [set] NAME VALUE")]
    Config {
        /// The one setting is `history`: how far back reads can go, such as 10m
        #[arg(value_name = "NAME [VALUE]")]
        words: Vec<String>,
    },
}

/// Reads the process's arguments. `None` means that they asked for help, which has been printed.
pub fn parse_program(words: Vec<OsString>) -> Outcome<Option<(Program, Options)>> {
    parse(&mut program_grammar(), &words)
}

pub fn program_grammar() -> clap::Command {
    let root = Options::augment_args(clap::Command::new("neap"));
    with_subcommands::<Program>(root)
        .about(env!("CARGO_PKG_DESCRIPTION"))
        .version(env!("CARGO_PKG_VERSION"))
        .after_help(format!("{BYTES_HELP}\n\n{EXIT_HELP}"))
        .arg_required_else_help(true)
        .mut_subcommands(crate::examples::add_to)
}

/// The grammar of a line in the shell.
pub fn line_grammar() -> clap::Command {
    with_subcommands::<Line>(clap::Command::new("neap"))
        .multicall(true)
        .about(None)
        .help_template("{subcommands}{after-help}")
        .after_help(format!("Quote a word that has spaces with '...' or \"...\". {BYTES_HELP}"))
}

/// Reads a line's words. `None` means that they asked for help, which has been printed.
pub fn parse_line(
    grammar: &mut clap::Command,
    words: &[OsString],
) -> Outcome<Option<(Line, Options)>> {
    // A multicall grammar takes its first word for a path, and would run `old/del.txt` as `del`.
    let name = &words[0];
    if name != "help" && grammar.find_subcommand(name).is_none() {
        return Err(suggest::unknown_command(grammar, name.as_encoded_bytes(), "help"));
    }
    parse(grammar, words)
}

fn with_subcommands<S: Subcommand>(root: clap::Command) -> clap::Command {
    S::augment_subcommands(root).subcommand_required(true).mut_subcommands(|command| {
        let name = command.get_name();
        if matches!(name, "shell" | "lock") || Command::has_subcommand(name) {
            with_options(command)
        } else {
            command
        }
    })
}

fn with_options(command: clap::Command) -> clap::Command {
    let about = command.get_about().cloned().unwrap_or_default();
    Options::augment_args(command).about(about).mut_subcommands(with_options)
}

fn parse<S: FromArgMatches>(
    grammar: &mut clap::Command,
    words: &[OsString],
) -> Outcome<Option<(S, Options)>> {
    let matches = match grammar.try_get_matches_from_mut(words) {
        Ok(matches) => matches,
        Err(help) if !help.use_stderr() => {
            return help.print().map(|()| None).map_err(|e: io::Error| Failure::output(e));
        }
        Err(error) => {
            return Err(unknown_command(grammar, words, &error).unwrap_or_else(|| misuse(error)));
        }
    };
    let (name, inner) = matches.subcommand().expect("a subcommand is required");
    if matches!(name, "put" | "append") {
        refuse_mistyped_flag(name, inner, words)?;
    }
    let options = |matches: &clap::ArgMatches| match matches.try_contains_id("json") {
        Ok(true) => Options::from_arg_matches(matches).map_err(misuse),
        Ok(false) | Err(_) => Ok(Options::default()),
    };
    let levels =
        std::iter::successors(Some(&matches), |level| level.subcommand().map(|(_, inner)| inner));
    let options = levels
        .map(options)
        .try_fold(Options::default(), |outer, inner| inner.map(|inner| inner.or(&outer)))?;
    Ok(Some((S::from_arg_matches(&matches).map_err(misuse)?, options)))
}

/// `None` unless `error` is about the word that stands where the command should.
fn unknown_command(
    grammar: &clap::Command,
    words: &[OsString],
    error: &clap::Error,
) -> Option<Failure> {
    let word = error.get(ContextKind::InvalidSubcommand)?.to_string();
    let mut before = words.iter().take_while(|earlier| **earlier != *word);
    let is_first =
        !before.any(|earlier| earlier == "help" || grammar.find_subcommand(earlier).is_some());
    (error.kind() == ErrorKind::InvalidSubcommand && is_first)
        .then(|| suggest::unknown_command(grammar, word.as_bytes(), "neap help"))
}

/// A value may start with a hyphen, but `put KEY --flie=PATH` must not overwrite the key with that.
fn refuse_mistyped_flag(name: &str, matches: &clap::ArgMatches, words: &[OsString]) -> Outcome {
    let value = matches.get_raw("value").and_then(|mut values| values.next()).unwrap_or_default();
    match value.as_encoded_bytes() {
        flag @ [b'-', b'-', b'a'..=b'z', ..] if !words.iter().any(|word| word == "--") => {
            Err(Failure::usage(format!(
                "{name} has no flag {}; to store that as the value, write -- before it",
                text::quote(flag)
            )))
        }
        _ => Ok(()),
    }
}

fn misuse(error: clap::Error) -> Failure {
    let message = error.to_string();
    match error.kind() {
        ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand => {
            Failure::usage(format!("no command was given\n\n{}", message.trim_end()))
        }
        _ => Failure::usage(message.trim_start_matches("error: ").trim_end()),
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use neap_proto::text::When;

    use super::*;

    fn command(line: &str) -> Outcome<(Command, Options)> {
        let words = ["neap"].into_iter().chain(line.split(' ')).map(OsString::from).collect();
        match parse_program(words)? {
            Some((Program::Client(command), options)) => Ok((command, options)),
            _ => panic!("{line} is no client command"),
        }
    }

    #[test]
    fn ages_and_values_may_start_with_a_hyphen() {
        let (Command::Get(get), _) = command("get k --at -30s").unwrap() else { panic!() };
        assert_eq!(get.moment.at, Some(When::Ago(Duration::from_secs(30))));
        for (line, value) in [
            ("put -1 -5", "-5"),
            ("put k -30s --json", "-30s"),
            ("put k -----BEGIN", "-----BEGIN"),
            ("put k -- --json", "--json"),
        ] {
            let (Command::Put(put), _) = command(line).unwrap() else { panic!() };
            assert_eq!(put.value.unwrap(), value);
        }
    }

    #[test]
    fn options_stand_before_or_after_the_command_and_the_later_wins() {
        let (_, options) = command("--json --endpoints a:1 status --endpoints b:2").unwrap();
        assert_eq!((options.json, options.endpoints()), (true, "b:2"));
    }

    #[test]
    fn doubtful_commands_are_refused() {
        for line in [
            "put k",
            "put k --flie=x",
            "put k v --file x",
            "append log/ --flie=x",
            "get k --peek --for-update",
            "feed create f --keep 1",
            "del",
            "del k --prefix p",
            "del k --to z",
            "del --prefix --json",
            "del k --in-parts",
            "get k --stale --at -1s",
            "get k --for-update --stale",
            "put k v --lease 0",
            "put k v --lease 7 --ttl 1s",
            "lock name true",
            "get k --timeout 0s",
            "scan --prefix p --from a",
        ] {
            assert!(command(line).is_err(), "{line}");
        }
    }

    #[test]
    fn the_shell_has_the_client_commands_alone() {
        line_grammar().debug_assert();
        let parses = |name: &str| parse_line(&mut line_grammar(), &[name.into()]).is_ok();
        assert!(parses("status") && parses("quit"));
        assert!(!parses("dev") && !parses("shell") && !parses("old/commit.txt"));
    }
}
