//! Leases as replicated state.

use neap_proto::{ErrorKind, limits};

use super::*;
use crate::pb::{change_lease::Change, lapse::Due};

const START: Timestamp = Timestamp::from_unix_ms(1_000_000);

fn leased(key: impl Into<Bytes>, lease: u64) -> Mutation {
    Mutation::put_with_lease(key.into(), "1".into(), lease)
}

fn switched() -> Bench {
    let bench = Bench::new(START);
    bench.switch_protocol();
    bench
}

impl Bench {
    fn lease_change(&self, id: u64, change: Change) -> command::Kind {
        let request_id = Bytes::copy_from_slice(&RequestId::new(self.now).to_bytes());
        command::Kind::ChangeLease(pb::ChangeLease {
            request_id,
            id,
            token: 0,
            change: Some(change),
        })
    }

    fn grant(&self, id: u64) -> Due {
        let granted = self.run(self.lease_change(id, Change::GrantTtlMs(1000))).unwrap();
        Due { id, granted: granted.get() }
    }

    fn lapse(&self, epoch: u64, leases: &[Due]) {
        self.run(command::Kind::Lapse(pb::Lapse { epoch, leases: leases.into() })).unwrap();
    }

    fn key_names(&self) -> Vec<Bytes> {
        let all = PageQuery::new(KeyRange::all(), false, 10);
        let page = self.store.scan(&all, self.store.applied()).unwrap();
        page.entries.into_iter().map(|entry| entry.key).collect()
    }
}

#[test]
fn a_lease_takes_the_keys_that_are_still_on_it_in_one_commit() {
    let mut bench = switched();
    let (_, second) = (bench.grant(1), bench.grant(2));
    let keys = ["added", "cleared", "deleted", "moved", "ranged", "simple"];
    bench.write(keys.map(|key| leased(key, 1)).into()).unwrap();
    bench.write(vec![Mutation::add("added".into(), 1), put("cleared", "1")]).unwrap();
    bench.write(vec![Mutation::delete("deleted".into()), leased("moved", 2)]).unwrap();
    bench.write(vec![Mutation::delete_range(KeyRange::prefix("r"))]).unwrap();
    bench.write(vec![put("deleted", "again"), put("ranged", "again")]).unwrap();
    assert_eq!(bench.store.lease(1.into()).unwrap().unwrap().stored.keys, 2);

    // The index is part of the state.
    bench = bench.copy(|| ());
    let revoked = bench.run(bench.lease_change(1, Change::Revoke(false))).unwrap();
    assert_eq!(bench.key_names(), ["cleared", "deleted", "moved", "ranged"]);
    let deleted = bench.versions().into_iter().filter(|(_, at, _)| *at == revoked);
    assert_eq!(deleted.map(|(key, ..)| key).collect::<Vec<_>>(), [&b"added"[..], b"simple"]);

    bench.lapse(1, &[second]);
    assert_eq!(bench.key_names(), ["cleared", "deleted", "ranged"]);
    assert_eq!((bench.entries_in(Table::Leases), bench.entries_in(Table::LeasedKeys)), (0, 0));
    assert_eq!(bench.store.lease_count(), 0);
}

#[test]
fn a_commit_that_names_an_ended_lease_writes_nothing() {
    let bench = switched();
    bench.lapse(1, &[bench.grant(1)]);
    let refused = bench.write(vec![put("a", "1"), leased("b", 1)]).unwrap_err();
    assert_eq!(refused.kind(), ErrorKind::Expired);
    assert_eq!(bench.store.keys(), 0);
}

#[test]
fn a_late_lapse_ends_no_lease_of_a_later_epoch_or_grant() {
    let mut bench = switched();
    let first = bench.grant(1);
    bench.lapse(2, &[]);
    bench.crash();
    bench.lapse(1, &[first]);
    assert_eq!(bench.store.lease_count(), 1, "a former leader's lapse took effect");

    bench.lapse(2, &[first]);
    let again = bench.grant(1);
    bench.lapse(2, &[first]);
    assert_eq!(
        bench.store.lease(1.into()).unwrap().map(|lease| lease.granted),
        Some(again.granted)
    );
}

#[test]
fn a_grant_or_a_revocation_that_is_sent_again_applies_once() {
    let bench = switched();
    let grant = bench.lease_change(1, Change::GrantTtlMs(1000));
    let revoke = bench.lease_change(1, Change::Revoke(false));
    let (granted, revoked) = (bench.run(grant.clone()), bench.run(revoke.clone()));
    assert_eq!(bench.run(grant), granted);
    assert_eq!(bench.store.lease_count(), 0);
    bench.grant(1);
    assert_eq!(bench.run(revoke), revoked);
    assert_eq!(bench.store.lease_count(), 1);
}

#[test]
fn a_lease_holds_no_more_keys_than_one_commit_can_delete() {
    let bench = switched();
    let lease = bench.grant(1);
    let keys: Vec<_> = (0..limits::LEASE_KEYS).map(|n| leased(format!("{n:06}"), 1)).collect();
    for keys in keys.chunks(1000) {
        bench.write(keys.into()).unwrap();
    }
    assert_eq!(bench.write(vec![leased("more", 1)]).unwrap_err().kind(), ErrorKind::Limit);
    bench.write(vec![leased("000000", 1), put("000001", ""), leased("more", 1)]).unwrap();
    bench.lapse(1, &[lease]);
    assert_eq!(bench.key_names(), ["000001"]);
}
