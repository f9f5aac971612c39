//! A watch delivers exactly the commits in its span of time: each once, whole and in order.
//!
//! The only commits that no caller made are expiries. One may delete a claim whose time is up.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use neap_client::Timestamp;

use crate::history::{CLAIM_TTL, Events, Record, Step, Watched, added};

/// Each present key's value, and when it is due to expire.
type State = BTreeMap<String, (String, Timestamp)>;

pub fn check(history: &[Record], watched: &Watched) -> Result<()> {
    let ordered = watched.commits.is_sorted_by(|a, b| a.0 < b.0);
    let inside =
        watched.commits.iter().all(|(at, _)| watched.after < *at && *at <= watched.through);
    ensure!(ordered && inside, "a watch repeated a commit, or gave one out of order");

    let mut timeline: BTreeMap<Timestamp, (Option<&Record>, &[_])> = BTreeMap::new();
    for txn in history {
        timeline.extend(txn.commit_timestamp().map(|at| (at, (Some(txn), &[][..]))));
    }
    for (at, events) in &watched.commits {
        timeline.entry(*at).or_default().1 = events;
    }
    let mut state = State::new();
    for (&at, &(txn, events)) in timeline.range(..=watched.through) {
        let Some(txn) = txn else {
            for (key, value) in events {
                let due = state.remove(key).is_some_and(|(_, expires_at)| expires_at < at);
                ensure!(
                    due && value.is_none(),
                    "a watch gave a commit that no one made: {events:?} at {at}"
                );
            }
            continue;
        };
        let mut expected = apply(&mut state, &txn.steps, at, watched.only_changes);
        expected.retain(|(key, _)| watched.keys.contains(key));
        ensure!(
            at <= watched.after || events == expected,
            "a watch gave {events:?}, not {expected:?}, for\n{txn:?}"
        );
    }
    Ok(())
}

/// A delete of one key is an event even if the key was absent, unless `only_changes`. A range delete shows only what
/// it removed.
fn apply(state: &mut State, steps: &[Step], at: Timestamp, only_changes: bool) -> Events {
    let mut written: BTreeMap<String, Option<(String, Timestamp)>> = BTreeMap::new();
    for step in steps {
        match step {
            Step::Put { key, value } => {
                drop(written.insert(key.clone(), Some((value.clone(), Timestamp::MAX))))
            }
            Step::Claim { key, value, .. } => {
                written.insert(key.clone(), Some((value.clone(), at.saturating_add(CLAIM_TTL))));
            }
            Step::Add { key, delta } => {
                let old = written.get(key).map_or(state.get(key), Option::as_ref);
                written.insert(
                    key.clone(),
                    Some((added(old.map(|old| &old.0), *delta), Timestamp::MAX)),
                );
            }
            Step::Delete { keys } if keys.end.ends_with('\0') => {
                drop(written.insert(keys.start.clone(), None))
            }
            Step::Delete { keys } => {
                written.retain(|key, _| !keys.contains(key));
                written.extend(state.range(keys.clone()).map(|(key, _)| (key.clone(), None)));
            }
            Step::Get { .. } | Step::Scan { .. } => {}
        }
    }
    written.retain(|key, new| !only_changes || new.is_some() || state.contains_key(key));
    for (key, new) in &written {
        match new {
            Some(new) => state.insert(key.clone(), new.clone()),
            None => state.remove(key),
        };
    }
    written.into_iter().map(|(key, new)| (key, new.map(|(value, _)| value))).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::history::planted::*;

    #[test]
    fn a_gap_a_repeat_a_part_and_an_early_expiry_are_rejected() {
        let claim = Step::Claim { key: "c".into(), value: "3".into(), if_version: Timestamp::ZERO };
        let history = [
            txn(0, 2, &[put("a", "1"), put("b", "2")]),
            txn(0, 3, &[claim]),
            txn(0, 4, &[put("x", "")]).failed(),
        ];
        let commit = |at: u64, events: &[(&str, &str)]| {
            let events = events
                .iter()
                .map(|&(key, value)| (key.into(), (value != "-").then(|| value.into())));
            (Timestamp::from(at), events.collect::<Events>())
        };
        let (both, claimed) = (commit(2, &[("a", "1"), ("b", "2")]), commit(3, &[("c", "3")]));
        let judge_from = |start: &str, commits: &[&(Timestamp, Events)]| {
            let (keys, commits) =
                (start.into().."z".into(), commits.iter().copied().cloned().collect());
            check(
                &history,
                &Watched {
                    workload: "planted",
                    keys,
                    only_changes: false,
                    after: 1.into(),
                    through: Timestamp::MAX,
                    commits,
                },
            )
        };
        judge_from("b", &[&commit(2, &[("b", "2")]), &claimed]).unwrap();
        assert!(judge_from("b", &[&both, &claimed]).is_err(), "a key outside the range");
        let judge = |commits: &[&(Timestamp, Events)]| judge_from("", commits);
        judge(&[&both, &claimed, &commit(1 << 40, &[("c", "-")])]).unwrap();
        assert!(judge(&[&claimed]).is_err(), "a gap");
        assert!(judge(&[&both, &both, &claimed]).is_err(), "a repeat");
        assert!(judge(&[&commit(2, &[("a", "1")]), &claimed]).is_err(), "a part");
        assert!(judge(&[&both, &claimed, &commit(4, &[("x", "")])]).is_err(), "a failed commit");
        assert!(judge(&[&both, &claimed, &commit(9, &[("c", "-")])]).is_err(), "an early expiry");
    }

    #[test]
    fn the_delete_of_an_absent_key_is_an_event_only_for_a_native_watch() {
        let history = [txn(0, 2, &[Step::Delete { keys: crate::history::only("a") }])];
        for (only_changes, is_shown) in [(false, false), (false, true), (true, false), (true, true)]
        {
            let watched = Watched {
                workload: "planted",
                keys: "a".into().."z".into(),
                only_changes,
                after: 1.into(),
                through: Timestamp::MAX,
                commits: Vec::from_iter(is_shown.then(|| (2.into(), vec![("a".into(), None)]))),
            };
            assert_eq!(check(&history, &watched).is_ok(), only_changes != is_shown);
        }
    }
}
