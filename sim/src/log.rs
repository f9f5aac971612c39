//! The nodes' logs, in simulated time, and the checks of what only the logs show.

use std::{
    cell::RefCell,
    collections::BTreeMap,
    fmt::{self, Write},
    sync::atomic::{AtomicBool, Ordering::Relaxed},
};

use tracing::{
    Event, Level, Subscriber,
    field::{Field, Visit},
};
use tracing_subscriber::{
    Layer,
    filter::Targets,
    layer::{Context, SubscriberExt},
};

use crate::{
    cluster,
    machine::{HostId, clock, scheduler},
    trace, verdict,
};

/// Where a node logs its votes, below the usual level.
const VOTES: &str = "neap_server::raft::votes";

/// Lines that show that a run has reached the rarer paths.
const SIGNS: [(&str, &str); 6] = [
    ("new leader", "leaders seen by a node"),
    ("received a copy of the state", "snapshots installed"),
    ("replaced the damaged state", "damaged states replaced"),
    ("dropped the old state", "states dropped for a copy"),
    ("dropping what follows the last whole record", "torn log tails dropped"),
    ("gave up the lead, being sick", "sick leaders that resigned"),
];

static SHOWN: AtomicBool = AtomicBool::new(false);

thread_local! {
    /// The term and the candidate of the latest vote that each node has granted.
    static GRANTED: RefCell<BTreeMap<HostId, (u64, u64)>> = RefCell::default();
}

/// `debug` is only printed, so it changes nothing in the run.
pub fn start(shown: bool, debug: Option<Targets>) {
    SHOWN.store(shown, Relaxed);
    let traced =
        Targets::new().with_target("neap_server", Level::INFO).with_target(VOTES, Level::DEBUG);
    let all = traced.clone().with_targets(debug.into_iter().flatten());
    let subscriber = tracing_subscriber::registry().with(Lines { traced }).with(all);
    tracing::subscriber::set_global_default(subscriber).expect("it is set once");
}

/// Logs what the simulator does.
pub fn note(text: impl fmt::Display) {
    let text = text.to_string();
    trace::record("note", text.as_bytes());
    show("   sim", &text);
}

fn show(who: &str, text: &str) {
    if SHOWN.load(Relaxed) {
        println!("{:>11.6} {who} {text}", clock::now().as_secs_f64());
    }
}

struct Lines {
    traced: Targets,
}

impl<S: Subscriber> Layer<S> for Lines {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let (host, about) = (scheduler::current(), event.metadata());
        if !scheduler::is_alive(host) {
            return;
        }
        let mut line = Line::default();
        event.record(&mut line);
        show(&format!("node {host}"), &format!("{} {}", about.level(), line.text));
        if self.traced.would_enable(about.target(), about.level()) {
            trace::record("log", line.text.as_bytes());
            if about.target() == VOTES {
                check_vote(host, &line);
            }
            check_damage(host, &line.text);
            let signs = SIGNS.iter().filter(|(start, _)| line.text.starts_with(start));
            signs.for_each(|(_, sign)| verdict::count(*sign, 1));
        }
    }
}

/// A node that forgets a vote breaks Raft's safety, but only a long chain of chance would show that in a history.
fn check_vote(host: HostId, line: &Line) {
    GRANTED.with_borrow_mut(|granted| {
        let granted = granted.entry(host).or_default();
        // Each grant is logged by the task that answers, so two may be logged out of order.
        if line.text.starts_with("granted") {
            *granted = line.vote.max(*granted);
        } else if line.vote < *granted {
            verdict::fail(format!("node {host} has forgotten its vote {granted:?}: {}", line.text));
        }
    });
}

/// A node that had mended itself would pass every other check.
fn check_damage(host: HostId, text: &str) {
    let quotes_a_peer =
        text.starts_with("cannot send a copy") || text.starts_with("cannot fetch a copy");
    let is_damaged = text.contains("is damaged") && !quotes_a_peer;
    if text.contains("diverged") || is_damaged && !cluster::was_damaged(host) {
        verdict::fail(format!("node {host}: {text}"));
    }
}

#[derive(Default)]
struct Line {
    text: String,
    vote: (u64, u64),
}

impl Visit for Line {
    fn record_u64(&mut self, field: &Field, value: u64) {
        match field.name() {
            "term" => self.vote.0 = value,
            "candidate" => self.vote.1 = value,
            _ => {}
        }
        self.record_debug(field, &value);
    }

    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        match field.name() {
            "message" => write!(self.text, "{value:?}"),
            name => write!(self.text, " {name}={value:?}"),
        }
        .expect("a string takes any write");
    }
}
