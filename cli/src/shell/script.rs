//! Runs standard input as a script, which stops at its first error.

use std::io;

use tokio::runtime::Runtime;

use super::words::Statement;
use crate::{
    failure::{Exit, Failure, Outcome},
    grammar::{self, Line},
    lines::Lines,
    output,
    session::Session,
};

pub fn run(runtime: &Runtime, session: &mut Session) -> Outcome {
    run_lines(runtime, session)?;
    // One that began elsewhere is committed there.
    match session.open().filter(|open| open.isolation.is_some()).map(|open| open.pending_writes()) {
        None | Some(0) => Ok(()),
        Some(writes) => Err(Failure::usage(format!(
            "the script ended without `commit`, so its transaction's {} did not take effect",
            output::count(writes as u64, "write")
        ))),
    }
}

fn run_lines(runtime: &Runtime, session: &mut Session) -> Outcome {
    let unreadable = |error| Failure::usage(format!("cannot read the script: {error}"));
    let mut lines = Lines::new(io::stdin().lock()).map_err(unreadable)?;
    let mut grammar = grammar::line_grammar();
    let mut output_closed = false;
    let (mut statement, mut first_line) = (Statement::default(), 0);
    loop {
        let line =
            lines.next_any_line().map_err(|error| unreadable(error).at_line(lines.number()))?;
        if !statement.is_open() {
            first_line = lines.number();
        }
        let here = |failure: Failure| failure.at_line(first_line);
        let Some(line) = line else { return statement.end().map_err(here) };
        let Some(words) = statement.push(&line).map_err(here)? else { continue };
        let (command, options) = match super::parse(&mut grammar, &words).map_err(here)? {
            Some((Line::Client(command), options)) => (command, options),
            Some((Line::Exit, _)) => return Ok(()),
            None => continue,
        };
        // Ending quietly would pass off half a script as the whole.
        if output_closed {
            return Err(here(Failure::other("not run, because the output was closed")));
        }
        if let Err(failure) = runtime.block_on(session.execute(command, options)).map_err(here) {
            match failure.exit_code() {
                Exit::NotFound => failure.report(),
                Exit::PipeClosed => output_closed = true,
                _ => return Err(failure),
            }
        }
    }
}
