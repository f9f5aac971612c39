//! The interactive shell: line editing, history, and a prompt that shows the open transaction.

use std::{env, fs, ops::ControlFlow, path::PathBuf};

use rustyline::{CompletionType, Config, Editor, error::ReadlineError};
use tokio::runtime::Runtime;

use super::completion::Completion;
use crate::{
    failure::{Failure, Outcome},
    grammar::{self, Command, Line},
    options::Options,
    output,
    session::Session,
};

const HISTORY_LINES: usize = 1000;

pub fn run(runtime: &Runtime, session: &mut Session) -> Outcome {
    let broken = |error: ReadlineError| Failure::other(format!("cannot use the terminal: {error}"));
    let config = Config::builder().completion_type(CompletionType::List).history_ignore_space(true);
    let config = config.max_history_size(HISTORY_LINES).map_err(broken)?.build();
    let mut editor = Editor::with_config(config).map_err(broken)?;
    editor.set_helper(Some(Completion::new()));
    // The shell works without its history, so a home that cannot be written is no error.
    let history = history_path();
    if let Some(path) = &history {
        let _ = editor.load_history(path);
    }

    output::note("Type `help` for the commands, and `exit` or Ctrl-D to leave.");
    let mut grammar = grammar::line_grammar();
    loop {
        let entered = match editor.readline(&prompt(session)) {
            Ok(entered) => entered,
            Err(ReadlineError::Interrupted) => continue,
            Err(ReadlineError::Eof) => return Ok(()),
            Err(error) => return Err(broken(error)),
        };
        if let (Ok(true), Some(path)) = (editor.add_history_entry(&entered), &history) {
            let _ = editor.append_history(path);
        }
        // A paste arrives as one entry of several lines.
        for line in entered.lines() {
            if runtime.block_on(run_line(session, &mut grammar, line)).is_break() {
                return Ok(());
            }
        }
    }
}

async fn run_line(
    session: &mut Session,
    grammar: &mut clap::Command,
    line: &str,
) -> ControlFlow<()> {
    let outcome = match super::parse(grammar, line.as_bytes()) {
        Ok(Some((Line::Exit, _))) => return ControlFlow::Break(()),
        Ok(Some((Line::Client(command), options))) => execute(session, command, options).await,
        Ok(None) => Ok(()),
        Err(failure) => Err(failure),
    };
    if let Err(failure) = outcome {
        failure.report();
        if means_begin(line) {
            session.begin_failed();
        }
        if session.open().is_some_and(|open| open.failure.is_some()) {
            output::note("Type `rollback` to leave this transaction.");
        }
    }
    ControlFlow::Continue(())
}

/// Also true of `BEGIN;` and the like, which fail but are followed by writes meant to be atomic.
fn means_begin(line: &str) -> bool {
    line.trim_start().get(..5).is_some_and(|start| start.eq_ignore_ascii_case("begin"))
}

/// Ctrl-C stops a command that can run long. The others end within the timeout, and are left to
/// finish so that the user learns their outcome.
async fn execute(session: &mut Session, command: Command, options: Options) -> Outcome {
    let stoppable = match &command {
        Command::Get(_) | Command::Scan(_) | Command::Status | Command::Gc => true,
        Command::Job(job) => !job.handles_interrupt(),
        Command::Del(del) => del.in_parts,
        _ => false,
    };
    let interrupt = async {
        while tokio::signal::ctrl_c().await.is_ok() {
            if stoppable {
                return Some(());
            }
        }
        None
    };
    tokio::select! {
        biased;
        Some(()) = interrupt => Err(Failure::other("interrupted")),
        outcome = session.execute(command, options) => outcome,
    }
}

fn prompt(session: &Session) -> String {
    let Some(open) = session.open() else { return "neap> ".into() };
    if open.failure.is_some() {
        return "neap (failed transaction)> ".into();
    }
    let kind = open.isolation.map_or("transaction".into(), |isolation| isolation.to_string());
    format!("neap ({kind}, {})> ", output::count(open.pending_writes() as u64, "write"))
}

fn history_path() -> Option<PathBuf> {
    let state = env::var_os("XDG_STATE_HOME").map(PathBuf::from).filter(|dir| dir.is_absolute());
    let dir = state.or_else(|| Some(env::home_dir()?.join(".local/state")))?.join("neap");
    fs::create_dir_all(&dir).ok()?;
    Some(dir.join("history"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn the_lines_after_a_failed_begin_do_not_autocommit() {
        let mut grammar = grammar::line_grammar();
        // With no valid endpoint, a write that got past the session would fail another way.
        let options = Options { endpoints: Some(String::new()), ..Options::default() };
        for begin in ["begin", "begin --isolation strict", "BEGIN;"] {
            let mut session = Session::new(options.clone());
            assert!(run_line(&mut session, &mut grammar, begin).await.is_continue());
            for line in ["put a 1", "commit", "del b"] {
                let parsed = crate::shell::parse(&mut grammar, line.as_bytes());
                let Ok(Some((Line::Client(command), options))) = parsed else { panic!("{line}") };
                let failure = session.execute(command, options).await.unwrap_err();
                assert_eq!(failure.to_string(), "the transaction never began");
            }
            assert_eq!(prompt(&session), "neap (failed transaction)> ");
            assert!(run_line(&mut session, &mut grammar, "rollback").await.is_continue());
            assert_eq!(prompt(&session), "neap> ");
        }
    }
}
