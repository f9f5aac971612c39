//! Commits that choose their mutations, and the timestamps that go with them.

use super::*;
use crate::pb::{Branch, Step, Test, step, test::Field};

const START: Timestamp = Timestamp::from_unix_ms(1_000_000);

/// Puts "first" if the key holds nothing else, and otherwise "again".
fn toggle() -> Branch {
    let step =
        |value| Step { kind: Some(step::Kind::Mutation(put("key", value))), ..Step::default() };
    let is_absent = Test {
        key: "key".into(),
        field: Some(Field::Writes(Default::default())),
        equal: true,
        ..Test::default()
    };
    Branch { tests: vec![is_absent], then: vec![step("first")], otherwise: vec![step("again")] }
}

#[test]
fn a_branch_that_is_sent_again_applies_once_and_its_path_can_be_told_later() {
    let mut bench = Bench::new(START);
    bench.switch_protocol();
    let command = || {
        let request_id = Bytes::copy_from_slice(&RequestId::new(START).to_bytes());
        command::Kind::Commit(pb::Commit {
            request_id,
            branch: Some(toggle()),
            ..Default::default()
        })
    };
    let once = command();
    let first = bench.run(once.clone()).unwrap();
    bench.crash();
    assert_eq!(bench.run(once), Ok(first));
    let second = bench.run(command()).unwrap();
    for (committed, passed, value) in [(first, true, "first"), (second, false, "again")] {
        assert_eq!(bench.store.path(&toggle(), (committed.get() - 1).into()), Ok(vec![passed]));
        assert_eq!(bench.store.get(b"key", committed).unwrap().value.unwrap(), value);
    }
    assert_eq!(bench.versions().len(), 2);
}

#[test]
fn the_logical_counter_carries_at_twelve_bits_but_only_after_the_switch() {
    for (is_switched, highest) in [(false, 4999), (true, 4095)] {
        let bench = Bench::new(START);
        if is_switched {
            bench.switch_protocol();
        }
        let commits = (0..5000).map(|_| commit(RequestId::new(START), vec![put("key", "")], None));
        let timestamps: Vec<_> =
            bench.apply(commits.collect()).into_iter().map(Result::unwrap).collect();
        assert!(timestamps.is_sorted_by(|a, b| a < b));
        assert_eq!(timestamps.iter().map(|timestamp| timestamp.logical()).max(), Some(highest));
    }
}
