//! TTLs, on a clock that the test moves.

use std::time::Duration;

use super::*;

const START: Timestamp = Timestamp::from_unix_ms(1_000_000);

fn expiring(key: &str, seconds: u64) -> Mutation {
    Mutation::put_with_ttl(key.to_owned().into(), "1".into(), Duration::from_secs(seconds))
}

impl Bench {
    fn due_after(&mut self, seconds: u64) -> Option<command::Kind> {
        self.now = START.saturating_add(Duration::from_secs(seconds));
        self.store.due(self.now).unwrap().map(|(expire, _)| command::Kind::Expire(expire))
    }

    fn expire_after(&mut self, seconds: u64) -> Vec<Bytes> {
        while let Some(expire) = self.due_after(seconds) {
            self.run(expire).unwrap();
        }
        let page = self
            .store
            .scan(&PageQuery::new(KeyRange::all(), false, 10), self.store.applied())
            .unwrap();
        page.entries.into_iter().map(|entry| entry.key).collect()
    }
}

#[test]
fn a_key_goes_when_its_latest_ttl_ends_and_no_sooner() {
    let mut bench = Bench::new(START);
    bench
        .write(["added", "cleared", "renewed", "simple"].map(|key| expiring(key, 5)).into())
        .unwrap();
    bench
        .write(vec![Mutation::add("added".into(), 1), put("cleared", "1"), expiring("renewed", 9)])
        .unwrap();
    assert_eq!(bench.expire_after(5).len(), 4);
    assert_eq!(bench.expire_after(6), ["cleared", "renewed"]);
    // The index is part of the state.
    bench = bench.copy(|| ());
    assert_eq!(bench.expire_after(10), ["cleared"]);

    assert_eq!(bench.entries_in(Table::Expiries), 0);
}

#[test]
fn an_overwrite_beats_a_proposed_expiry_and_an_add_does_not() {
    let mut bench = Bench::new(START);
    bench.write(vec![expiring("added", 1), expiring("overwritten", 1)]).unwrap();
    let expire = bench.due_after(2).unwrap();
    bench.write(vec![Mutation::add("added".into(), 1), put("overwritten", "2")]).unwrap();
    bench.run(expire).unwrap();
    assert_eq!(bench.store.keys(), 1);
    assert_eq!(bench.expire_after(3), ["overwritten"]);
}

#[test]
fn a_key_stays_if_cluster_time_goes_back_after_it_was_found_due() {
    let mut bench = Bench::new(START);
    bench.switch_protocol();
    bench.write(vec![expiring("key", 2)]).unwrap();
    let expire = bench.due_after(3).unwrap();
    bench.now = START.saturating_add(Duration::from_secs(1));
    bench.run(expire).unwrap();
    assert_eq!(bench.store.keys(), 1);
    assert!(bench.expire_after(3).is_empty());
}

#[test]
fn no_key_is_missed_in_a_crowd_or_behind_the_search() {
    let mut bench = Bench::new(START);
    bench.write((0..9000).map(|n| expiring(&n.to_string(), 1)).collect()).unwrap();
    assert!(bench.expire_after(2).is_empty());
    bench.write(vec![Mutation::put_until("overdue".into(), "1".into(), START.get())]).unwrap();
    assert!(bench.expire_after(3).is_empty());
}
