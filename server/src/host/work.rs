//! Work that may wait for the disk, and so must stay off the threads that serve the network.

use std::{
    io,
    panic::{self, AssertUnwindSafe},
    thread,
    time::Duration,
};

use futures::future::BoxFuture;
use tokio::{sync::oneshot, task::JoinError};
use tokio_util::task::AbortOnDropHandle;

use super::simulator;

pub type Work = Box<dyn FnOnce() + Send>;

/// Runs `work` on a pool of threads. It runs to its end even if the caller stops waiting.
pub(crate) async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    let (sender, ended) = oneshot::channel();
    spawn_blocking(Box::new(|| drop(sender.send(panic::catch_unwind(AssertUnwindSafe(work))))));
    match ended.await {
        Ok(result) => result.unwrap_or_else(|panic| panic::resume_unwind(panic)),
        // The runtime is shutting down, and is about to drop this task too.
        Err(_) => std::future::pending().await,
    }
}

/// Runs `work` on the pool if it `is_long`. Otherwise waking another thread would cost more than the work.
pub(crate) async fn blocking_if<T: Send + 'static>(
    is_long: bool,
    work: impl FnOnce() -> T + Send + 'static,
) -> T {
    if is_long { Box::pin(blocking(work)).await } else { work() }
}

/// Runs `task` by itself until it ends or its caller goes away. It is for a task that waits for a lock or a permit: its
/// caller may be a stream that nothing polls, which would keep whatever it was handed.
pub(crate) async fn detached<T: Send + 'static>(
    task: impl Future<Output = T> + Send + 'static,
) -> T {
    joined(AbortOnDropHandle::new(tokio::spawn(task)).await).await
}

/// Not generic, so that the pool's code is compiled once.
fn spawn_blocking(work: Work) {
    match simulator() {
        Some(simulator) => simulator.spawn_blocking(work),
        None => drop(tokio::task::spawn_blocking(work)),
    }
}

/// A task's result. Its panic is passed on.
pub(crate) async fn joined<T>(task: Result<T, JoinError>) -> T {
    match task {
        Ok(result) => result,
        Err(error) if error.is_panic() => panic::resume_unwind(error.into_panic()),
        Err(_) => std::future::pending().await,
    }
}

/// Slows blocking work down. A simulator runs such work in one piece, and so does not pause.
pub(crate) fn pause(duration: Duration) {
    if simulator().is_none() {
        thread::sleep(duration);
    }
}

/// Goes before a sync on a [`Thread`]. A real sync blocks, so this returns at once; a simulated one takes its time
/// here.
pub(crate) async fn await_sync() {
    if let Some(simulator) = simulator() {
        simulator.await_sync().await;
    }
}

/// A thread that runs one task. The task may block, and has no runtime: it can await channels, but not timers.
pub(crate) struct Thread {
    join: Work,
}

impl Thread {
    pub fn spawn(name: &'static str, task: BoxFuture<'static, ()>) -> io::Result<Self> {
        if let Some(simulator) = simulator() {
            return Ok(Self { join: simulator.spawn_thread(task) });
        }
        let thread =
            thread::Builder::new().name(name.into()).spawn(|| futures::executor::block_on(task))?;
        let join = move || assert!(thread.join().is_ok(), "the {name} thread panicked");
        Ok(Self { join: Box::new(join) })
    }

    pub fn join(self) {
        (self.join)();
    }
}
