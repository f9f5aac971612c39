//! Runs standard input as a script, which stops at its first error.

use std::io;

use tokio::runtime::Runtime;

use crate::{
    failure::{Exit, Failure, Outcome},
    grammar::{self, Line},
    lines::Lines,
    session::Session,
};

pub fn run(runtime: &Runtime, session: &mut Session) -> Outcome {
    let unreadable = |error| Failure::usage(format!("cannot read the script: {error}"));
    let mut lines = Lines::new(io::stdin().lock()).map_err(unreadable)?;
    let mut grammar = grammar::line_grammar();
    let mut output_closed = false;
    loop {
        let line = lines.next_line();
        let here = |failure: Failure| failure.at_line(lines.number());
        let Some(line) = line.map_err(unreadable).map_err(here)? else { return Ok(()) };
        let (command, options) = match super::parse(&mut grammar, &line).map_err(here)? {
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
