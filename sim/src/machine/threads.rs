//! Threads, as tasks. Blocking work waits for as long as the disk would take, and then runs in one piece.

use std::{
    cell::Cell,
    future::poll_fn,
    sync::Arc,
    task::{Context, Poll, Waker},
    time::Duration,
};

use futures::{FutureExt, future::BoxFuture};
use neap_server::simulation::Work;
use parking_lot::Mutex;
use rand::Rng;
use tokio::time::sleep;

use super::{disk, scheduler};

const HANG_CHECK_INTERVAL: Duration = Duration::from_millis(20);

thread_local! {
    /// Whether a thread is being joined, so that it must not wait.
    static JOINING: Cell<bool> = const { Cell::new(false) };
}

pub fn spawn_blocking(work: Work) {
    tokio::spawn(async {
        if let Some((by, one_in)) = disk::with(scheduler::current(), |disk| disk.ailments.lateness)
            && !by.is_zero()
            && rand::random_ratio(1, one_in)
        {
            sleep(by).await;
        }
        // Most of it is quick. The rest meets a sync, or a pool that is busy.
        if rand::random_ratio(1, 8) {
            sleep(sync_time()).await;
        }
        while disk::with(scheduler::current(), |disk| disk.ailments.hangs_all) {
            sleep(HANG_CHECK_INTERVAL).await;
        }
        work();
    });
}

pub fn spawn(task: BoxFuture<'static, ()>) -> Work {
    let (host, task) = (scheduler::current(), Arc::new(Mutex::new(Some(task))));
    let running = task.clone();
    tokio::spawn(poll_fn(move |cx| {
        let mut task = running.lock();
        if task.as_mut().is_some_and(|task| task.poll_unpin(cx).is_pending()) {
            return Poll::Pending;
        }
        *task = None;
        Poll::Ready(())
    }));
    Box::new(move || {
        let task = task.lock().take();
        if let Some(task) = task.filter(|_| scheduler::is_alive(host)) {
            let was_joining = JOINING.replace(true);
            let polled = tokio::task::unconstrained(task)
                .poll_unpin(&mut Context::from_waker(Waker::noop()));
            JOINING.set(was_joining);
            assert!(polled.is_ready(), "a thread was joined that waits for more than the disk");
        }
    })
}

pub fn await_sync() -> BoxFuture<'static, ()> {
    let mut wait = Box::pin(async {
        sleep(sync_time()).await;
        while disk::with(scheduler::current(), |disk| disk.ailments.is_hung()) {
            sleep(HANG_CHECK_INTERVAL).await;
        }
    });
    Box::pin(poll_fn(move |cx| if JOINING.get() { Poll::Ready(()) } else { wait.poll_unpin(cx) }))
}

fn sync_time() -> Duration {
    let (usual, extra) =
        disk::with(scheduler::current(), |disk| (disk.sync_time, disk.ailments.slowness));
    usual.mul_f64(rand::rng().random_range(0.0..2.0)) + extra
}
