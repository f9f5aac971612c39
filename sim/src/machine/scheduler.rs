//! Runs the hosts in turn. Each process has a tokio runtime, and in each tick it runs until it has nothing to do.
//!
//! A process *dies* in an instant, perhaps in the middle of its turn. From then on its disk and its sockets ignore
//! it, so neither the rest of that turn nor its destructors leave any mark.

use std::{
    cell::RefCell,
    collections::BTreeMap,
    future::poll_fn,
    pin::{Pin, pin},
    rc::Rc,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    task::Poll,
    time::Duration,
};

use futures::{future::BoxFuture, task::AtomicWaker};
use neap_suite::fault::Death;
use rand::seq::SliceRandom;
use tokio::runtime::{Builder, Runtime};

use super::{CALLERS, HostId, clock, disk, net};

static CURRENT: AtomicU64 = AtomicU64::new(CALLERS);

thread_local! {
    static PROCESSES: RefCell<BTreeMap<HostId, Process>> = RefCell::default();
    /// The runtimes of dead processes, and the processes to start. Neither can be dealt with inside a runtime.
    static DEAD: RefCell<Vec<(HostId, Rc<Executor>)>> = RefCell::default();
    static STARTING: RefCell<BTreeMap<HostId, BoxFuture<'static, ()>>> = RefCell::default();
}

struct Process {
    executor: Rc<Executor>,
    frozen: bool,
}

struct Executor {
    runtime: Runtime,
    /// Whether the runtime has run out of work, and whom to wake when it does.
    idle: Arc<(AtomicBool, AtomicWaker)>,
}

impl Executor {
    fn new() -> Self {
        // A runtime counts milliseconds from its start. If a tick fell on one exactly, a sleep of no length would
        // never let time pass.
        clock::spend(Duration::from_nanos(1));
        let idle = Arc::new((AtomicBool::new(false), AtomicWaker::new()));
        let parking = idle.clone();
        let on_park = move || {
            parking.0.store(true, Relaxed);
            parking.1.wake();
        };
        let mut builder = Builder::new_current_thread();
        let runtime = builder.enable_time().on_thread_park(on_park).build();
        clock::spend(Duration::from_nanos(1));
        Self { runtime: runtime.expect("it needs nothing from the system"), idle }
    }

    /// Fires the timers that are due, and runs the tasks and `main` until the runtime would park.
    fn run_until_idle(&self, mut main: Option<Pin<&mut dyn Future<Output = ()>>>) {
        let (is_idle, waker) = &*self.idle;
        self.runtime.block_on(async {
            tokio::task::yield_now().await;
            poll_fn(|cx| {
                if is_idle.swap(false, Relaxed) {
                    return Poll::Ready(());
                }
                waker.register(cx.waker());
                let has_returned =
                    main.as_mut().is_some_and(|main| main.as_mut().poll(cx).is_ready());
                assert!(!has_returned, "the run must end the process");
                Poll::Pending
            })
            .await;
        });
    }
}

/// The host whose turn it is.
pub fn current() -> HostId {
    CURRENT.load(Relaxed)
}

pub fn is_alive(host: HostId) -> bool {
    PROCESSES.with_borrow(|processes| processes.contains_key(&host))
}

pub fn is_frozen(host: HostId) -> bool {
    PROCESSES.with_borrow(|processes| processes.get(&host).is_some_and(|process| process.frozen))
}

/// Starts `main` on a host that has no process, in the next tick.
pub fn start(host: HostId, main: BoxFuture<'static, ()>) {
    assert!(!is_alive(host), "host {host} has a process");
    STARTING.with_borrow_mut(|starting| starting.insert(host, main));
}

pub fn freeze(host: HostId, frozen: bool) {
    PROCESSES.with_borrow_mut(|processes| {
        processes.get_mut(&host).map(|process| process.frozen = frozen)
    });
}

/// The power can be cut even if the process has died already. The host is then silent until the next start.
pub fn kill(host: HostId, death: Death) {
    STARTING.with_borrow_mut(|starting| starting.remove(&host));
    if let Some(process) = PROCESSES.with_borrow_mut(|processes| processes.remove(&host)) {
        DEAD.with_borrow_mut(|dead| dead.push((host, process.executor)));
    }
    net::close_sockets_of(host);
    if death == Death::PowerCut {
        net::set_power(host, false);
    }
    disk::crash(host, death);
}

/// Runs `main` on the callers' host, and all that it starts. It must end the process.
pub fn run(main: impl Future<Output = ()>) -> ! {
    let mut main = pin!(main);
    start(CALLERS, Box::pin(async {}));
    let mut hosts = Vec::new();
    loop {
        for (host, executor) in DEAD.take() {
            CURRENT.store(host, Relaxed);
            drop(executor);
        }
        for (host, main) in STARTING.take() {
            let executor = Rc::new(Executor::new());
            executor.runtime.spawn(main);
            PROCESSES.with_borrow_mut(|processes| {
                processes.insert(host, Process { executor, frozen: false })
            });
            net::set_power(host, true);
        }
        clock::tick();
        net::deliver();
        PROCESSES.with_borrow(|processes| hosts.extend(processes.keys().copied()));
        hosts.shuffle(&mut rand::rng());
        for host in hosts.drain(..) {
            let running = PROCESSES.with_borrow(|processes| {
                processes
                    .get(&host)
                    .filter(|process| !process.frozen)
                    .map(|process| process.executor.clone())
            });
            if let Some(executor) = running {
                CURRENT.store(host, Relaxed);
                executor.run_until_idle(if host == CALLERS { Some(main.as_mut()) } else { None });
            }
        }
    }
}
