//! Sends the same random requests to a real etcd and to Neap, and demands the same answers.
//!
//! Revisions must be the same too, in every key and every header. The generator keeps clear of the differences that
//! `docs/etcd.md` lists.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use bytes::Bytes;
use neap_cluster_tests::{Cluster, Credentials, Etcd, Wire, program};
use neap_etcd_proto::{
    compare::TargetUnion, kv_client::KvClient, lease_client::LeaseClient,
    request_op::Request as Operation, response_op::Response as Done, *,
};
use rand::{Rng, SeedableRng, rngs::StdRng, seq::IndexedRandom};
use tonic::{Code, Status};

use super::{Watches, revision, watch_of};

/// With more than six, etcd leaves keys that tie in a sort in no fixed order.
const KEYS: [&str; 6] = ["a", "b", "b/1", "b/2", "c", "d"];
const LEASES: i64 = 3;
const STEPS: usize = 1500;

#[derive(Clone, Debug)]
enum Call {
    Kv(Operation),
    Compact(i64),
    Grant(i64),
    Revoke(i64),
    Renew(i64),
    TimeToLive(i64),
    Leases,
}

#[derive(Debug, PartialEq)]
enum Answer {
    Kv(Done),
    Lease(i64, i64, Vec<Bytes>),
    Leases(Vec<i64>),
    Done,
}

struct Generator {
    rng: StdRng,
    now: i64,
    compacted: i64,
    /// Where a request may fail in two ways, it is not fixed which is named. So it has leases, or else keeps parts of keys.
    names_leases: bool,
}

impl Generator {
    fn chance(&mut self, one_in: u32) -> bool {
        self.rng.random_ratio(1, one_in)
    }

    fn pick(&mut self, choices: &[&'static str]) -> Bytes {
        Bytes::from(*choices.choose(&mut self.rng).expect("there are some"))
    }

    fn keys(&mut self, is_alone: bool) -> (Bytes, Bytes) {
        let key = if self.chance(150) { Bytes::new() } else { self.pick(&KEYS) };
        let end = self.pick(&["", "", "", "b", "b0", "c", "e", "e", "\0"]);
        (key.clone(), if is_alone || end > key { end } else { Bytes::new() })
    }

    fn value(&mut self) -> Bytes {
        self.pick(&["", "1", "2", "3"])
    }

    fn recent(&mut self) -> i64 {
        self.rng.random_range((self.now - 25).max(2)..=self.now)
    }

    fn bound(&mut self) -> i64 {
        if self.chance(8) { self.recent() } else { 0 }
    }

    fn range(&mut self, is_alone: bool) -> RangeRequest {
        let ((key, range_end), sort_order) = (self.keys(true), self.rng.random_range(0..3));
        let sort_target = self.rng.random_range(0..5);
        RangeRequest {
            key,
            range_end,
            limit: if sort_order == 0 && sort_target != 0 {
                0
            } else {
                self.rng.random_range(-1..4)
            },
            revision: match self.rng.random_range(0..12) {
                0 if is_alone => self.now + 1,
                1 | 2 if is_alone => self.recent(),
                3 => self.recent().max(self.compacted),
                _ => 0,
            },
            sort_order,
            sort_target,
            serializable: false,
            keys_only: self.chance(5),
            count_only: self.chance(8),
            min_mod_revision: self.bound(),
            max_mod_revision: self.bound(),
            min_create_revision: self.bound(),
            max_create_revision: self.bound(),
        }
    }

    fn put(&mut self) -> PutRequest {
        let [ignore_value, ignore_lease] = [(); 2].map(|()| !self.names_leases && self.chance(5));
        PutRequest {
            key: self.keys(false).0,
            value: if ignore_value && !self.chance(10) { Bytes::new() } else { self.value() },
            lease: if self.names_leases { self.rng.random_range(0..=LEASES) } else { 0 },
            prev_kv: self.chance(2),
            ignore_value,
            ignore_lease,
        }
    }

    fn compare(&mut self) -> Compare {
        let revision =
            *[-1, 0, self.recent(), self.recent()].choose(&mut self.rng).expect("there are some");
        let operand = match self.rng.random_range(0..5) {
            0 => TargetUnion::Version(self.rng.random_range(-1..4)),
            1 => TargetUnion::CreateRevision(revision),
            2 => TargetUnion::ModRevision(revision),
            3 => TargetUnion::Value(self.value()),
            _ => TargetUnion::Lease(self.rng.random_range(0..=LEASES)),
        };
        let (key, range_end) = self.keys(true);
        Compare { result: self.rng.random_range(0..4), range_end, ..Compare::equal(key, operand) }
    }

    fn txn(&mut self, depth: u32) -> TxnRequest {
        let compare = (0..self.rng.random_range(0..3)).map(|_| self.compare()).collect();
        let [success, failure] = [(); 2].map(|()| {
            let mut ops: Vec<RequestOp> = Vec::new();
            for _ in 0..self.rng.random_range(0..4) {
                ops.push(RequestOp { request: Some(self.operation(false)) });
            }
            if depth < 2 && self.chance(3) {
                ops.insert(self.rng.random_range(0..=ops.len()), self.txn(depth + 1).into());
            }
            ops
        });
        TxnRequest { compare, success, failure }
    }

    fn operation(&mut self, is_alone: bool) -> Operation {
        match self.rng.random_range(0..10) {
            0..5 => Operation::RequestRange(self.range(is_alone)),
            5..9 => Operation::RequestPut(self.put()),
            _ => {
                let (key, range_end) = self.keys(is_alone);
                Operation::RequestDeleteRange(DeleteRangeRequest {
                    key,
                    range_end,
                    prev_kv: self.chance(2),
                })
            }
        }
    }

    fn call(&mut self) -> Call {
        self.names_leases = self.chance(3);
        let lease = self.rng.random_range(1..=LEASES);
        match self.rng.random_range(0..100) {
            0..45 => Call::Kv(self.operation(true)),
            45..85 => Call::Kv(Operation::RequestTxn(self.txn(0))),
            85 => Call::Compact(self.now + 1),
            86 | 87 => Call::Compact((self.recent() - 15).max(2)),
            88..92 => Call::Grant(lease),
            92 | 93 => Call::Revoke(lease),
            94 | 95 => Call::Renew(lease),
            96..99 => Call::TimeToLive(lease),
            _ => Call::Leases,
        }
    }
}

/// Returns the answer with its revision, and without its outermost header, which names the member.
async fn make(wire: &Wire, call: Call) -> Result<(i64, Answer), Status> {
    let (mut kv, mut leases) = (KvClient::new(wire.clone()), LeaseClient::new(wire.clone()));
    let (header, answer) = match call {
        Call::Kv(operation) => {
            let mut done = match operation {
                Operation::RequestRange(range) => {
                    Done::ResponseRange(kv.range(range).await?.into_inner())
                }
                Operation::RequestPut(put) => Done::ResponsePut(kv.put(put).await?.into_inner()),
                Operation::RequestDeleteRange(delete) => {
                    Done::ResponseDeleteRange(kv.delete_range(delete).await?.into_inner())
                }
                Operation::RequestTxn(txn) => Done::ResponseTxn(kv.txn(txn).await?.into_inner()),
            };
            (take_header(&mut done), Answer::Kv(done))
        }
        Call::Compact(revision) => (
            kv.compact(CompactionRequest { revision, physical: false }).await?.into_inner().header,
            Answer::Done,
        ),
        Call::Grant(id) => {
            let granted =
                leases.lease_grant(LeaseGrantRequest { ttl: 1000 * id, id }).await?.into_inner();
            (granted.header, Answer::Lease(granted.id, granted.ttl, Vec::new()))
        }
        Call::Revoke(id) => (
            leases.lease_revoke(LeaseRevokeRequest { id }).await?.into_inner().header,
            Answer::Done,
        ),
        Call::Renew(id) => {
            let renewals =
                leases.lease_keep_alive(futures::stream::iter([LeaseKeepAliveRequest { id }]));
            let renewed = renewals.await?.into_inner().message().await?.unwrap_or_default();
            (renewed.header, Answer::Lease(renewed.id, renewed.ttl, Vec::new()))
        }
        Call::TimeToLive(id) => {
            let mut found = leases
                .lease_time_to_live(LeaseTimeToLiveRequest { id, keys: true })
                .await?
                .into_inner();
            found.keys.sort();
            (found.header, Answer::Lease(found.ttl.signum(), found.granted_ttl, found.keys))
        }
        Call::Leases => {
            let listed = leases.lease_leases(LeaseLeasesRequest {}).await?.into_inner();
            let mut ids: Vec<_> = listed.leases.iter().map(|lease| lease.id).collect();
            ids.sort();
            (listed.header, Answer::Leases(ids))
        }
    };
    Ok((revision(header), answer))
}

fn take_header(done: &mut Done) -> Option<ResponseHeader> {
    match done {
        Done::ResponseRange(range) => range.header.take(),
        Done::ResponsePut(put) => put.header.take(),
        Done::ResponseDeleteRange(delete) => delete.header.take(),
        Done::ResponseTxn(txn) => txn.header.take(),
    }
}

struct Pair {
    etcd: Wire,
    neap: Wire,
    /// The newest revision of both.
    now: i64,
    /// How often each error was given.
    errors: BTreeMap<String, usize>,
}

impl Pair {
    /// Returns whether it succeeded.
    async fn agree_on(&mut self, call: Call) -> Result<bool> {
        let plain = |status: Status| -> (Code, String) { (status.code(), status.message().into()) };
        let theirs = make(&self.etcd, call.clone()).await.map_err(plain);
        let ours = make(&self.neap, call.clone()).await.map_err(plain);
        ensure!(ours == theirs, "{call:?}\netcd: {theirs:?}\nNeap: {ours:?}");
        match &ours {
            Ok((revision, _)) => self.now = *revision,
            Err((_, message)) => *self.errors.entry(message.clone()).or_default() += 1,
        }
        Ok(ours.is_ok())
    }

    async fn watch(&self, request: WatchCreateRequest) -> Result<[Watches; 2]> {
        let mut theirs = Watches::open(self.etcd.clone(), request.clone(), false).await?;
        let mut ours = Watches::open(self.neap.clone(), request, false).await?;
        let plain = |response: WatchResponse| {
            (revision(response.header), WatchResponse { header: None, ..response })
        };
        assert_eq!(plain(ours.next().await?), plain(theirs.next().await?));
        Ok([theirs, ours])
    }
}

/// The events before the first from `end` on, in key order within each revision.
async fn events_before(watch: &mut Watches, end: i64) -> Result<Vec<Event>> {
    let place = |event: &Event| {
        event.kv.as_ref().map(|kv| (kv.mod_revision, kv.key.clone())).unwrap_or_default()
    };
    let mut events: Vec<Event> = Vec::new();
    while events.last().is_none_or(|last| place(last).0 < end) {
        let response = watch.next().await?;
        ensure!(!response.canceled, "{response:?}");
        events.extend(response.events);
    }
    ensure!(events.is_sorted_by_key(|event| place(event).0), "events came out of order");
    events.retain(|event| place(event).0 < end);
    events.sort_by_key(place);
    Ok(events)
}

async fn run(seed: u64) -> Result<()> {
    let (etcd, cluster) = (Etcd::start(&program("etcd"), 1).await?, Cluster::of(3).start().await);
    let (leader, followers) = cluster.roles().await;
    let mut pair = Pair {
        etcd: Credentials::default().wire(&etcd.leader().await?),
        neap: cluster[if seed.is_multiple_of(2) { leader } else { followers[0] }].etcd(),
        now: 1,
        errors: BTreeMap::new(),
    };
    let put_b = || Call::Kv(Operation::RequestPut(PutRequest::new("b", "1")));
    pair.agree_on(put_b()).await?;
    let kinds = [
        WatchCreateRequest { prev_kv: true, ..watch_of("\0", "\0") },
        watch_of("b", ""),
        WatchCreateRequest { start_revision: 100, ..watch_of("a", "c") },
        WatchCreateRequest { filters: vec![0], prev_kv: true, ..watch_of("b", "b0") },
        WatchCreateRequest { filters: vec![1], watch_id: 7, ..watch_of("a", "d") },
    ];
    let mut watches = Vec::new();
    for kind in &kinds {
        watches.push(pair.watch(kind.clone()).await?);
    }

    let mut generator =
        Generator { rng: StdRng::seed_from_u64(seed), now: 0, compacted: 0, names_leases: false };
    for _ in 0..STEPS {
        generator.now = pair.now;
        let call = generator.call();
        if pair.agree_on(call.clone()).await?
            && let Call::Compact(revision) = call
        {
            generator.compacted = revision;
        }
    }
    ensure!(pair.now > 200 && pair.errors.len() >= 8, "too little was tried: {:?}", pair.errors);

    for kind in &kinds {
        let start_revision = generator.compacted + 1;
        watches.push(pair.watch(WatchCreateRequest { start_revision, ..kind.clone() }).await?);
    }
    let [mut theirs, mut ours] =
        pair.watch(WatchCreateRequest { start_revision: 2, ..watch_of("a", "") }).await?;
    let (theirs, ours) = (theirs.next().await?, ours.next().await?);
    assert!(theirs.canceled && ours.canceled);
    assert_eq!(ours.compact_revision, theirs.compact_revision);

    // Every watch sees one of these two.
    let end = pair.now + 1;
    pair.agree_on(put_b()).await?;
    pair.agree_on(Call::Kv(Operation::RequestDeleteRange(DeleteRangeRequest {
        key: "b".into(),
        ..Default::default()
    })))
    .await?;
    for [mut theirs, mut ours] in watches {
        let (expected, found) =
            (events_before(&mut theirs, end).await?, events_before(&mut ours, end).await?);
        let difference = found.iter().zip(&expected).find(|(ours, theirs)| ours != theirs);
        ensure!(
            found == expected,
            "{} events for {}; the first that differ: {difference:?}",
            found.len(),
            expected.len()
        );
    }
    cluster.verify().await
}

#[tokio::test]
#[ignore = "needs etcd 3.5, from .ci/programs"]
async fn random_requests_get_the_same_responses_errors_and_events_as_from_etcd() -> Result<()> {
    for seed in 0..2 {
        anyhow::Context::with_context(run(seed).await, || format!("seed {seed}"))?;
    }
    Ok(())
}
