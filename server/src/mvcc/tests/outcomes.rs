//! Exactly-once commits, as time passes.

use std::time::Duration;

use neap_proto::{ErrorKind, limits};

use super::*;

fn bench() -> Bench {
    Bench::new(Timestamp::from_unix_ms(1_800_000_000_000))
}

fn minutes(count: u64) -> Duration {
    Duration::from_secs(60 * count)
}

fn resolve(id: RequestId) -> command::Kind {
    command::Kind::Resolve(id.to_bytes().to_vec().into())
}

#[test]
fn an_outcome_lasts_ten_minutes_even_if_its_id_was_only_just_accepted() {
    let mut bench = bench();
    let id = RequestId::new(bench.now.saturating_sub(limits::REQUEST_ID_AGE));
    let first = bench.run(commit(id, vec![put("k", "first")], None));
    assert_eq!(first, Ok(bench.now));
    bench.now = bench.now.saturating_add(limits::OUTCOME_RETENTION);
    bench.write(vec![put("k", "later")]).unwrap();
    bench.collect();
    bench.reopen();
    assert_eq!(bench.run(resolve(id)).map_err(|error| error.kind()).ok(), first.ok());
}

#[test]
fn a_copy_that_comes_after_its_outcome_is_forgotten_is_refused() {
    let mut bench = bench();
    let id = RequestId::new(bench.now);
    bench.run(commit(id, vec![put("k", "first")], None)).unwrap();
    bench.now = bench.now.saturating_add(minutes(13));
    let later = bench.write(vec![put("k", "later")]).unwrap();
    bench.collect();
    bench.reopen();
    assert_eq!(bench.entries_in(Table::Outcomes), 1, "only that of the write at {later}");

    for command in [commit(id, vec![put("k", "first")], None), resolve(id)] {
        assert_eq!(bench.run(command).unwrap_err().kind(), ErrorKind::StaleRequestId);
    }
    assert_eq!(bench.store.get(b"k", bench.store.applied()).unwrap().value.unwrap(), "later");
}

#[test]
fn resolving_an_unseen_id_makes_its_commit_fail() {
    let mut bench = bench();
    let id = RequestId::new(bench.now);
    let resolved = bench.run(resolve(id));
    assert_eq!(resolved.as_ref().unwrap_err().kind(), ErrorKind::Expired);
    bench.reopen();
    assert_eq!(bench.run(commit(id, vec![put("k", "v")], None)), resolved);
    assert_eq!(bench.store.keys(), 0);
}

#[test]
fn an_id_from_a_wrong_clock_is_refused_with_the_right_time() {
    let bench = bench();
    bench.advance_watermark(Timestamp::ZERO);
    for time in [bench.now.saturating_sub(minutes(3)), bench.now.saturating_add(minutes(26 * 60))] {
        let error = bench.run(commit(RequestId::new(time), vec![put("k", "v")], None)).unwrap_err();
        assert_eq!((error.kind(), error.timestamp()), (ErrorKind::StaleRequestId, Some(bench.now)));
    }
    assert_eq!(bench.store.keys(), 0);
}

#[test]
fn outcomes_are_found_after_they_leave_the_cache() {
    let bench = bench();
    let id = |n: u64| RequestId::new(bench.now.saturating_add(Duration::from_secs(n)));
    let commits: Vec<_> =
        (0..700).map(|n| commit(id(n), vec![put("k", n.to_string())], None)).collect();
    let run_all = || commits.iter().map(|commit| bench.run(commit.clone())).collect::<Vec<_>>();
    assert_eq!(run_all(), run_all());
    assert_eq!(bench.store.versions(), 700);
}

#[test]
fn the_journal_is_trimmed_behind_the_outcomes_that_are_kept() {
    let mut bench = bench();
    let mut sent = Vec::new();
    for _ in 0..60 {
        bench.now = bench.now.saturating_add(Duration::from_secs(20));
        // Ids of every age share the batches, as do those that a server-held transaction has.
        let times = [0, 9, 100].map(|s| bench.now.saturating_sub(Duration::from_secs(s)));
        let times = times
            .into_iter()
            .chain([9, 3600].map(|s| bench.now.saturating_add(Duration::from_secs(s))));
        let ids: Vec<_> =
            times.flat_map(|time| (0..20).map(move |_| RequestId::new(time))).collect();
        let outcomes =
            bench.apply(ids.iter().map(|&id| commit(id, vec![put("k", "")], None)).collect());
        sent.extend(ids.into_iter().zip(outcomes));
        while bench.store.collect_step().unwrap() {}
    }
    let journal = bench.store.state().outcomes.clone();
    assert!(journal.start > journal.end / 4, "{journal:?}");
    assert!(journal.end < 14 * 60 * 60, "an outcome takes more than 14 bytes: {journal:?}");

    let bench = bench.copy(|| ());
    let horizon = crate::mvcc::outcomes::horizon(bench.store.applied());
    for (id, outcome) in sent.into_iter().filter(|(id, _)| id.time() > horizon) {
        assert_eq!(bench.run(resolve(id)), outcome);
    }
}
