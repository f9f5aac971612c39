//! The interactive shell: line editing, history, and a prompt that shows the open transaction.
//!
//! A paste stops at its first error. A terminal that marks pastes delivers one as a single entry. From any other it
//! looks like fast typing, so after an error all the input that is waiting is discarded.

use std::{env, ffi::OsString, fs, io, ops::ControlFlow, path::PathBuf};

use rustix::{
    event::{PollFd, PollFlags, Timespec, poll},
    termios::{QueueSelector, tcflush},
};
use rustyline::{CompletionType, Config, error::ReadlineError, history::DefaultHistory};
use tokio::runtime::Runtime;

use super::{completion::Completion, words::Statement};
use crate::{
    commands::feed,
    failure::{Exit, Failure, Outcome},
    grammar::{self, Command, Line},
    options::Options,
    output,
    session::Session,
};

const HISTORY_LINES: usize = 1000;
/// The rest of a long paste is taken to have arrived after a pause of this length.
const PASTE_PAUSE: Timespec = Timespec { tv_sec: 0, tv_nsec: 150_000_000 };

type Editor = rustyline::Editor<Completion, DefaultHistory>;

fn broken(error: ReadlineError) -> Failure {
    Failure::other(format!("cannot use the terminal: {error}"))
}

fn new_editor(history: DefaultHistory) -> Outcome<Editor> {
    let config = Config::builder().completion_type(CompletionType::List).history_ignore_space(true);
    let mut editor = Editor::with_history(config.build(), history).map_err(broken)?;
    editor.set_helper(Some(Completion::new()));
    Ok(editor)
}

pub fn run(runtime: &Runtime, session: &mut Session, restart: Option<&dyn Fn()>) -> Outcome {
    let config = Config::builder().history_ignore_space(true).max_history_size(HISTORY_LINES);
    let mut editor = new_editor(DefaultHistory::with_config(&config.map_err(broken)?.build()))?;
    // The shell works without its history, so a home that cannot be written is no error.
    let history = history_path();
    if let Some(path) = &history {
        let _ = editor.load_history(path);
    }

    output::note("Type `help` for the commands, and `exit` or Ctrl-D to leave.");
    let (grammar, statement) = (grammar::line_grammar(), Statement::default());
    let mut shell = Shell { session, grammar, statement, restart };
    loop {
        let prompt = if shell.statement.is_open() { "...> ".into() } else { prompt(shell.session) };
        let entered = editor.readline(&prompt);
        let was_pasted = editor.helper().is_some_and(Completion::take_was_pasted);
        let ran = match entered {
            Ok(entered) => {
                if let (Ok(true), Some(path)) = (editor.add_history_entry(&entered), &history) {
                    let _ = editor.append_history(path);
                }
                runtime.block_on(shell.run_entry(&entered))
            }
            Err(ReadlineError::Eof) if !shell.statement.is_open() => return Ok(()),
            Err(ReadlineError::Interrupted | ReadlineError::Eof) => {
                shell.statement.end().map(ControlFlow::Continue).map_err(|failure| (failure, 0))
            }
            Err(error) => return Err(broken(error)),
        };
        let (failure, lines_left) = match ran {
            Ok(ControlFlow::Break(())) => return Ok(()),
            Ok(ControlFlow::Continue(())) => continue,
            Err(stopped) => stopped,
        };
        // The editor has read ahead, and only a new one forgets that.
        editor = new_editor(std::mem::take(editor.history_mut()))?;
        let discarded = discard_input();
        failure.report();
        if lines_left > 0 {
            output::note(format_args!(
                "The paste stopped there, with {} left.",
                output::count(lines_left, "line")
            ));
        } else if was_pasted || discarded {
            output::note("Nothing that was pasted or typed after that line has been run.");
        }
        if shell.session.open().is_some_and(|open| open.failure.is_some()) {
            output::note("Type `rollback` to leave this transaction.");
        }
    }
}

/// Returns whether a line was waiting.
fn discard_input() -> bool {
    let (stdin, mut discarded) = (io::stdin(), false);
    loop {
        let mut waiting = [PollFd::new(&stdin, PollFlags::IN)];
        let more =
            poll(&mut waiting, Some(&PASTE_PAUSE)).is_ok() && waiting[0].revents() == PollFlags::IN;
        if tcflush(&stdin, QueueSelector::IFlush).is_err() || !more {
            return discarded;
        }
        discarded = true;
    }
}

struct Shell<'a> {
    session: &'a mut Session,
    grammar: clap::Command,
    statement: Statement,
    restart: Option<&'a dyn Fn()>,
}

impl Shell<'_> {
    /// Runs lines until one fails, and then returns its failure with how many are left.
    async fn run_entry(&mut self, entered: &str) -> Result<ControlFlow<()>, (Failure, u64)> {
        let mut lines = entered.split('\n');
        while let Some(line) = lines.next() {
            match self.run_line(line).await {
                Ok(ControlFlow::Continue(())) => {}
                Ok(ControlFlow::Break(())) => return Ok(ControlFlow::Break(())),
                Err(failure) if failure.exit_code() == Exit::NotFound => failure.report(),
                Err(failure) => {
                    return Err((
                        failure,
                        lines.filter(|line| !line.trim().is_empty()).count() as u64,
                    ));
                }
            }
        }
        // A value that is typed may go on at the next prompt. One that is pasted should be whole.
        if entered.contains('\n') {
            self.statement.end().map_err(|failure| (failure, 0))?;
        }
        Ok(ControlFlow::Continue(()))
    }

    async fn run_line(&mut self, line: &str) -> Outcome<ControlFlow<()>> {
        let begins = !self.statement.is_open() && means_begin(line);
        let outcome = match self.statement.push(line.as_bytes()) {
            Ok(Some(words)) => self.run_words(&words).await,
            unfinished => unfinished.map(|_| ControlFlow::Continue(())),
        };
        if begins && outcome.is_err() {
            self.session.begin_failed();
        }
        outcome
    }

    async fn run_words(&mut self, words: &[OsString]) -> Outcome<ControlFlow<()>> {
        if let Some(restart) = self.restart.filter(|_| words == ["restart"]) {
            restart();
            return Ok(ControlFlow::Continue(()));
        }
        match super::parse(&mut self.grammar, words)? {
            Some((Line::Exit, _)) => return Ok(ControlFlow::Break(())),
            Some((Line::Client(command), options)) => {
                execute(self.session, command, options).await?
            }
            None => {}
        }
        Ok(ControlFlow::Continue(()))
    }
}

/// Also true of `BEGIN;` and the like, which fail but are followed by writes meant to be atomic.
fn means_begin(line: &str) -> bool {
    line.trim_start().get(..5).is_some_and(|start| start.eq_ignore_ascii_case("begin"))
}

/// Ctrl-C stops a command that can run long. The others end within the timeout, and are left to
/// finish so that the user learns their outcome.
async fn execute(session: &mut Session, command: Command, options: Options) -> Outcome {
    let stoppable = match &command {
        Command::Get(_)
        | Command::Scan(_)
        | Command::Count(_)
        | Command::Feed(feed::Command::Manage(feed::Manage::Read { .. }))
        | Command::Status
        | Command::Top
        | Command::Gc => true,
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
        // With no valid endpoint, a write that got past the session would fail another way.
        let options = Options { endpoints: Some(String::new()), ..Options::default() };
        for begin in ["begin", "begin --isolation strict", "BEGIN;"] {
            let (session, grammar) = (&mut Session::new(options.clone()), grammar::line_grammar());
            let mut shell =
                Shell { session, grammar, statement: Statement::default(), restart: None };
            assert!(shell.run_line(begin).await.is_err());
            for line in ["put a 1", "commit", "del b"] {
                let failure = shell.run_line(line).await.unwrap_err();
                assert_eq!(failure.to_string(), "the transaction never began");
            }
            assert_eq!(prompt(shell.session), "neap (failed transaction)> ");
            assert!(shell.run_line("rollback").await.unwrap().is_continue());
            assert_eq!(prompt(shell.session), "neap> ");
        }
    }
}
