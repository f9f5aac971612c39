//! The `neap` binary: a node, a local cluster, client commands and a shell.

mod cert;
mod commands;
mod dev;
mod examples;
mod failure;
mod grammar;
mod job;
mod lines;
mod options;
mod output;
mod progress;
mod recover;
mod serve;
mod session;
mod shell;
mod suggest;

use std::process::ExitCode;

use crate::{
    failure::{Failure, Outcome},
    grammar::Program,
    options::Options,
    session::Session,
};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    match run() {
        Ok(code) => code,
        Err(failure) => {
            failure.report();
            failure.exit_code().into()
        }
    }
}

fn run() -> Outcome<ExitCode> {
    let Some((program, options)) = grammar::parse_program(std::env::args_os().collect())? else {
        return Ok(ExitCode::SUCCESS);
    };
    let outcome = match program {
        Program::Lock(args) => {
            return runtime()?.block_on(commands::lock::run(args, options.or_environment()?));
        }
        Program::Dev(args) => dev::run(args, options),
        Program::Serve(args) => serve::run(*args).map_err(Failure::of_node),
        Program::Recover(args) => runtime()?.block_on(recover::run(args)),
        Program::Cert(args) => cert::run(args),
        Program::Completions { shell } => {
            let (mut script, mut out) = (Vec::new(), output::Output::new(false));
            clap_complete::generate(shell, &mut grammar::program_grammar(), "neap", &mut script);
            out.raw(&script).and_then(|()| out.flush())
        }
        Program::Shell => shell::run(&runtime()?, options.or_environment()?, None),
        Program::Client(command) => runtime()?.block_on(async {
            let mut session = Session::new(options.or_environment()?);
            let outcome = session.execute(command, Options::default()).await;
            session.close().await;
            outcome
        }),
    };
    outcome.map(|()| ExitCode::SUCCESS)
}

/// The worker keeps connections and pins alive while the main thread waits for a terminal or a pipe.
fn runtime() -> Outcome<tokio::runtime::Runtime> {
    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build();
    runtime.map_err(|error| Failure::other(format!("cannot start: {error}")))
}
