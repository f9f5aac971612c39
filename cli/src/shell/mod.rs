//! The shell: the client commands, at a prompt or from a script, with one transaction open at a time.

mod completion;
mod prompt;
mod script;
mod words;

use std::{
    ffi::OsString,
    io::{self, IsTerminal},
};

use tokio::runtime::Runtime;

use crate::{
    commands::write::{Append, Put},
    failure::{Failure, Outcome},
    grammar::{self, Command, Line},
    options::Options,
    output,
    session::Session,
};

/// At a prompt, the line `restart` calls `restart`, if there is one.
pub fn run(runtime: &Runtime, options: Options, restart: Option<&dyn Fn()>) -> Outcome {
    let mut session = Session::for_shell(options)?;
    session.is_at_prompt = io::stdin().is_terminal();
    let outcome = match session.is_at_prompt {
        true => prompt::run(runtime, &mut session, restart),
        false => script::run(runtime, &mut session),
    };
    runtime.block_on(async {
        match session.open() {
            // Whoever began it will end it.
            Some(open) if open.isolation.is_none() && open.failure.is_none() && outcome.is_ok() => {
                output::note("the transaction began outside this shell, and stays open");
            }
            _ => session.abandon().await,
        }
        session.close().await;
    });
    outcome
}

/// Reads one command. `None` means that there is nothing to run: it was a comment, or asked for help.
fn parse(grammar: &mut clap::Command, words: &[OsString]) -> Outcome<Option<(Line, Options)>> {
    let parsed = if words.is_empty() { None } else { grammar::parse_line(grammar, words)? };
    if let Some((
        Line::Client(Command::Put(Put { file, .. }) | Command::Append(Append { file, .. })),
        _,
    )) = &parsed
        && file.as_ref().is_some_and(|path| path.as_os_str() == "-")
    {
        return Err(Failure::usage("--file - cannot be used here: the shell reads standard input"));
    }
    if let Some((Line::Client(Command::Job(job)), _)) = &parsed
        && job.takes_a_standard_stream()
    {
        return Err(Failure::usage(
            "- cannot be used here: the shell has standard input and output",
        ));
    }
    Ok(parsed)
}
