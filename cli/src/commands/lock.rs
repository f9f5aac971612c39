//! `lock`: runs a command while it holds a lock. And `--fenced`, for the writes of that command.

use std::{
    env,
    ffi::OsString,
    io,
    os::unix::process::ExitStatusExt,
    process::{ExitCode, ExitStatus},
    time::Duration,
};

use futures::{FutureExt, StreamExt};
use neap_client::{Batch, Bytes, Session};
use neap_proto::{check, text};
use tokio::time::timeout;

use super::arguments::bytes;
use crate::{
    failure::{Exit, Failure, Outcome},
    job::{Job, signals},
    options::Options,
    output,
};

const FENCE: &str = "NEAP_FENCE";
const LOCK_KEY: &str = "NEAP_LOCK_KEY";

#[derive(Debug, clap::Args)]
#[command(
    after_help = "The command gets the lock's fence in NEAP_FENCE and its key in NEAP_LOCK_KEY. This exits with \
    the command's status. If the lock may have been lost, it stops the command and exits 4."
)]
pub struct Args {
    /// The lock's name; its keys are under NAME/
    #[arg(value_parser = bytes())]
    name: Bytes,
    /// How long the lock outlasts a holder that has died
    #[arg(long, value_name = "DURATION", default_value = "10s", value_parser = text::parse_duration)]
    ttl: Duration,
    /// Exit 3 if the lock is taken
    #[arg(long)]
    no_wait: bool,
    /// The command, and its arguments
    #[arg(last = true, required = true)]
    command: Vec<OsString>,
}

#[derive(Clone, Copy, Debug, clap::Args)]
pub struct Fenced {
    /// In a command that `neap lock` runs: write only if that lock is still held
    #[arg(long)]
    pub fenced: bool,
}

impl Fenced {
    /// A batch with no writes, and with the lock as its condition if that was asked for.
    pub fn batch(self) -> Outcome<Batch> {
        if !self.fenced {
            return Ok(Batch::new());
        }
        let key = env::var_os(LOCK_KEY).and_then(|key| text::parse(key.as_encoded_bytes()).ok());
        let fence = env::var(FENCE).ok().and_then(|fence| fence.parse().ok());
        let (key, fence) = key.zip(fence).ok_or_else(|| {
            Failure::usage(format!(
                "--fenced needs {LOCK_KEY} and {FENCE}, as `neap lock` sets them"
            ))
        })?;
        Ok(Batch::new().if_created(key, fence))
    }
}

pub async fn run(args: Args, options: Options) -> Outcome<ExitCode> {
    check::lease_ttl(args.ttl.as_millis().try_into().unwrap_or(u64::MAX))?;
    let client = options.connect(options.endpoints()).await?;
    let session = client.session(args.ttl).await?;
    let outcome = hold(&session, &args).await;
    // Past the TTL there is nothing left to wait for.
    if !matches!(timeout(args.ttl, session.close()).await, Ok(Ok(()))) {
        output::note(
            "the cluster did not confirm the release; the lock ends when its lease lapses",
        );
    }
    client.close().await;
    outcome
}

async fn hold(session: &Session, args: &Args) -> Outcome<ExitCode> {
    let mut signals =
        signals().map_err(|error| Failure::other(format!("cannot handle signals: {error}")))?;
    let acquire = async {
        match args.no_wait {
            true => session.try_lock(&args.name).await,
            false => session.lock(&args.name).await.map(Some),
        }
    };
    let lock = tokio::select! {
        lock = acquire => lock?,
        Some(signal) = signals.next() => return Ok(killed_by(signal.as_raw())),
    };
    let taken =
        || Failure::new(Exit::Conflict, format!("the lock {} is taken", text::quote(&args.name)));
    let lock = lock.ok_or_else(taken)?;
    if let Some(why) = session.lost().now_or_never() {
        return Err(why.into());
    }
    let settings = [(FENCE, lock.fence().to_string()), (LOCK_KEY, text::print(lock.key()).into())];
    let mut job = match Job::start(&args.command, settings) {
        Ok(job) => job,
        Err(error) => {
            output::note(format_args!("error: cannot run {}: {error}", args.command[0].display()));
            // As a shell does.
            return Ok(if error.kind() == io::ErrorKind::NotFound { 127 } else { 126 }.into());
        }
    };
    let mut lost = Box::pin(lock.lost());
    let why = loop {
        tokio::select! {
            why = &mut lost => break why,
            Some(signal) = signals.next() => job.pass_on(signal),
            status = job.wait() => match session.lost().now_or_never() {
                None => return status.map(exit_code).map_err(|error| Failure::other(error.to_string())),
                Some(why) => break why,
            },
        }
    };
    // The session leaves a fifth of the TTL, and half of that is the command's to clean up in.
    job.stop(args.ttl / 10).await;
    Err(Failure::new(Exit::Expired, format!("the command was stopped: {why}")))
}

fn killed_by(signal: i32) -> ExitCode {
    (128 + signal as u8).into()
}

fn exit_code(status: ExitStatus) -> ExitCode {
    status.signal().map_or_else(|| (status.code().unwrap_or(1) as u8).into(), killed_by)
}
