//! Appends, feeds and queues each deliver what was committed, and exactly once.

use std::{fmt::Debug, ops::Range, time::Duration};

use anyhow::{Result, bail, ensure};
use neap_client::{Timestamp, Versionstamp};

/// A commit of appends, as its caller was told of it. Each value is also the payload of a job.
#[derive(Clone, Debug)]
pub struct Appended {
    pub timestamp: Timestamp,
    pub values: Vec<String>,
    /// From before it was sent until its outcome was known.
    pub time: Range<Duration>,
}

/// What became of the commits.
#[derive(Clone, Debug, Default)]
pub struct Deliveries {
    /// What a reader saw that scanned on from its last key all along.
    pub followed: Vec<(Versionstamp, String)>,
    /// The commits that the feed's consumers applied, in that order, each with how many events it had.
    pub applied: Vec<(Timestamp, usize)>,
    /// Whether the feed gave way to a full disk, and so may have stopped early.
    pub feed_was_evicted: bool,
    /// The payloads of the jobs that were acknowledged.
    pub done: Vec<String>,
}

pub fn check(mut commits: Vec<Appended>, mut delivered: Deliveries) -> Result<()> {
    ensure!(!commits.is_empty(), "nothing was appended");
    commits.sort_by_key(|commit| commit.timestamp);
    let mut last_begun = Duration::ZERO;
    for commit in &commits {
        ensure!(
            commit.time.end >= last_begun,
            "{commit:?} has higher keys than an append that began after it"
        );
        last_begun = last_begun.max(commit.time.start);
    }

    let keyed = |&Appended { timestamp, ref values, .. }| {
        (0..).map(move |place| Versionstamp { timestamp, place }).zip(values.clone())
    };
    let log: Vec<_> = commits.iter().flat_map(keyed).collect();
    expect("the follower of the appends", &log, &delivered.followed)?;

    let mut fed: Vec<_> =
        commits.iter().map(|commit| (commit.timestamp, commit.values.len())).collect();
    if delivered.feed_was_evicted {
        fed.truncate(delivered.applied.len());
    }
    expect("the consumers of the feed", &fed, &delivered.applied)?;

    let mut pushed: Vec<_> = log.into_iter().map(|(_, value)| value).collect();
    pushed.sort();
    delivered.done.sort();
    expect("the workers of the queue", &pushed, &delivered.done)
}

fn expect<T: PartialEq + Debug>(who: &str, committed: &[T], found: &[T]) -> Result<()> {
    match (0..committed.len().max(found.len())).find(|&at| committed.get(at) != found.get(at)) {
        Some(at) => {
            bail!("{who} had {:?} in place of {:?}, at {at}", found.get(at), committed.get(at))
        }
        None => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_gap_a_repeat_and_a_wrong_order_are_rejected() {
        let commit = |at: u64, value: &str, began| Appended {
            timestamp: at.into(),
            values: vec![value.into()],
            time: Duration::from_secs(began)..Duration::from_secs(began + 1),
        };
        let key = |at: u64, value: &str| {
            (Versionstamp { timestamp: at.into(), place: 0 }, value.to_owned())
        };
        let sound = Deliveries {
            followed: vec![key(1, "a"), key(2, "b")],
            applied: vec![(1.into(), 1), (2.into(), 1)],
            feed_was_evicted: false,
            done: vec!["b".into(), "a".into()],
        };
        let judge = |spoil: fn(&mut Deliveries)| {
            let mut delivered = sound.clone();
            spoil(&mut delivered);
            check(vec![commit(2, "b", 5), commit(1, "a", 0)], delivered)
                .map_err(|anomaly| anomaly.to_string())
        };
        assert_eq!(judge(|_| {}), Ok(()));
        assert_eq!(judge(|all| (all.feed_was_evicted, _) = (true, all.applied.pop())), Ok(()));
        let rejected = |who, spoil| assert!(judge(spoil).unwrap_err().contains(who));
        rejected("follower", |all| all.followed = all.followed.split_off(1));
        rejected("follower", |all| all.followed.reverse());
        rejected("consumers", |all| all.applied.truncate(1));
        rejected("consumers", |all| all.applied.push(all.applied[1]));
        rejected("consumers", |all| (all.feed_was_evicted, _) = (true, all.applied.remove(0)));
        rejected("workers", |all| all.done.truncate(1));
        rejected("workers", |all| all.done.push("a".into()));
        assert!(
            check(vec![commit(2, "b", 0), commit(1, "a", 5)], sound).is_err(),
            "against real time"
        );
        assert!(check(Vec::new(), Deliveries::default()).is_err(), "idle");
    }
}
