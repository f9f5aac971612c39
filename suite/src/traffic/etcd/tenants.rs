//! Holders of leases through etcd's API. Each writes down what it is told of its lease, for [`leases::check`].
//!
//! | tenant | does |
//! | --- | --- |
//! | latecomer | renews just after its time is up, when the lease's lapse may be on its way to the log |
//! | contender | takes the native holders' lock through the `Lock` service, and makes fenced writes as they do |

use std::{sync::Arc, time::Duration};

use anyhow::{Context, Result, ensure};
use neap_client::{Bytes, KeyRange};
use neap_etcd_proto::{
    Compare, LeaseGrantRequest, LeaseKeepAliveRequest, LeaseKeepAliveResponse, LeaseRevokeRequest,
    LeaseTimeToLiveRequest, PutRequest, RangeRequest, TxnRequest,
    compare::TargetUnion,
    lease_client::LeaseClient,
    lock::{LockRequest, UnlockRequest, lock_client::LockClient},
};
use rand::{Rng, SeedableRng, rngs::StdRng};
use tokio::{task::JoinSet, time::sleep};

use super::{Door, door::Duplex};
use crate::{
    PATIENCE,
    check::leases::{self, Life, News},
    traffic::{
        CALLERS, Shared, Signs,
        holders::{LOCK, fenced_key},
        observers::{RETRY_PAUSE, is_from_a_fault},
    },
    wait_for, within_patience,
};

/// Enough that a lease falls due in most of the leader's rounds.
const LATECOMERS: usize = 12;
const KEYS: &str = "tenants/";
const TTL: Duration = Duration::from_secs(1);
const RENEWAL_INTERVAL: Duration = Duration::from_millis(300);
/// A latecomer is late by up to this.
const LATENESS: Duration = Duration::from_millis(700);

pub struct Tenants {
    shared: Arc<Shared>,
    tasks: JoinSet<Result<Tenant>>,
}

struct Tenant {
    shared: Arc<Shared>,
    rng: StdRng,
    /// The node that it asks, until a call fails.
    node: usize,
    renewals: Option<Duplex<LeaseKeepAliveRequest, LeaseKeepAliveResponse>>,
    /// The last is of its present lease.
    lives: Vec<Life>,
    fenced_writes: u64,
}

impl Tenants {
    pub fn start(shared: Arc<Shared>, seed: u64) -> Self {
        let mut seeds = StdRng::seed_from_u64(seed);
        let tasks = (0..=LATECOMERS)
            .map(|number| Tenant::new(shared.clone(), seeds.random()).run(number == LATECOMERS));
        Self { tasks: tasks.collect(), shared }
    }

    /// Once the traffic has been told to stop, waits for the tenants and judges what they were told.
    pub async fn finish(mut self) -> Result<Signs> {
        let mut tenants = Vec::new();
        while let Some(ended) = within_patience("etcd's tenants", self.tasks.join_next()).await {
            tenants.push(ended??);
        }
        // The faults may have kept the contender from the lock all along.
        let mut last = Tenant::new(self.shared.clone(), 0);
        within_patience("a lock through etcd's API", async {
            while last.fenced_writes == 0 {
                last.live(true).await?;
            }
            anyhow::Ok(())
        })
        .await?;
        tenants.push(last);
        let db = self.shared.clients.get(0).with_timeout(PATIENCE);
        wait_for("etcd's last leases to end", async || {
            ensure!(db.count(KeyRange::prefix(KEYS)).await? == 0, "a key is left behind");
            Ok(())
        })
        .await;

        let fenced_writes = tenants.iter().map(|tenant| tenant.fenced_writes).sum();
        let lives: Vec<_> = tenants.into_iter().flat_map(|tenant| tenant.lives).collect();
        leases::check(&lives, TTL)?;
        Ok(Signs::from([
            ("leases through etcd's API", lives.len() as u64),
            ("fenced writes through etcd's API", fenced_writes),
        ]))
    }
}

impl Tenant {
    fn new(shared: Arc<Shared>, seed: u64) -> Self {
        let mut rng = StdRng::seed_from_u64(seed);
        let node = rng.random_range(..CALLERS);
        Self { shared, rng, node, renewals: None, lives: Vec::new(), fenced_writes: 0 }
    }

    async fn run(mut self, contends: bool) -> Result<Self> {
        while !*self.shared.stop.borrow() {
            self.live(contends).await?;
        }
        Ok(self)
    }

    /// Takes one lease, and uses it.
    async fn live(&mut self, contends: bool) -> Result<()> {
        let lived = async {
            self.grant().await?;
            if contends { self.contend().await } else { self.come_late().await }
        };
        let lived = lived.await;
        self.excuse(lived).await.map(drop).context("a tenant of etcd's API")
    }

    /// Moves on to another node, and returns `None`, if a fault explains the error.
    async fn excuse<T>(&mut self, result: Result<T>) -> Result<Option<T>> {
        match result {
            Err(error) if error.downcast_ref().is_some_and(is_from_a_fault) => {
                (self.node, self.renewals) = (self.node + 1, None);
                sleep(RETRY_PAUSE).await;
                Ok(None)
            }
            result => result.map(Some),
        }
    }

    fn door(&self) -> Result<Door> {
        self.shared.clients.etcd(self.node).context("etcd's API is not served")
    }

    fn now(&self) -> Duration {
        self.shared.began.elapsed()
    }

    fn lease(&self) -> i64 {
        self.lives.last().expect("a lease has been granted").lease
    }

    /// Records the answer to a call that was sent at `asked`.
    fn hear(&mut self, asked: Duration, news: News) {
        let time = asked..self.now();
        self.lives.last_mut().expect("a lease has been granted").heard.push((time, news));
    }

    /// Records whether the lease or its key was found, and returns that.
    fn hear_of(&mut self, asked: Duration, is_there: bool) -> bool {
        self.hear(asked, if is_there { News::Alive } else { News::Gone });
        is_there
    }

    async fn grant(&mut self) -> Result<()> {
        let (door, asked) = (self.door()?, self.now());
        let request = LeaseGrantRequest { ttl: TTL.as_secs() as i64, id: 0 };
        let granted = door.call(request, |channel, request| async {
            LeaseClient::new(channel).lease_grant(request).await
        });
        self.lives.push(Life { lease: granted.await?.id, heard: Vec::new() });
        self.hear(asked, News::Renewed);
        Ok(())
    }

    /// Returns false if the lease has ended.
    async fn renew(&mut self) -> Result<bool> {
        let door = self.door()?;
        let open = door.open(|channel, requests| async {
            LeaseClient::new(channel).lease_keep_alive(requests).await
        });
        // The stream is put back only once it has answered, so that no answer is taken for a later request's.
        let mut stream = match self.renewals.take() {
            Some(stream) => stream,
            None => open.await?,
        };
        let (id, asked) = (self.lease(), self.now());
        stream.send(LeaseKeepAliveRequest { id });
        let answer = stream.receive().await?;
        self.renewals = Some(stream);
        let is_renewed = answer.ttl == TTL.as_secs() as i64;
        ensure!(answer.id == id && (is_renewed || answer.ttl == 0), "lease {id} got {answer:?}");
        self.hear(asked, if is_renewed { News::Renewed } else { News::Gone });
        Ok(is_renewed)
    }

    /// Reads a key of the lease, and returns the revision that created it.
    async fn read(&mut self, key: &Bytes) -> Result<Option<i64>> {
        let (success, asked) = (vec![RangeRequest::key(key.clone()).into()], self.now());
        let read = self.door()?.txn(TxnRequest { success, ..TxnRequest::default() }).await?;
        let found = read.firsts().flatten().next();
        ensure!(found.is_none_or(|kv| kv.lease == self.lease()), "{found:?} has another lease");
        self.hear_of(asked, found.is_some());
        Ok(found.map(|kv| kv.create_revision))
    }

    async fn ask_time_to_live(&mut self) -> Result<()> {
        let (door, asked) = (self.door()?, self.now());
        let request = LeaseTimeToLiveRequest { id: self.lease(), keys: false };
        let answer = door.call(request, |channel, request| async {
            LeaseClient::new(channel).lease_time_to_live(request).await
        });
        self.hear_of(asked, answer.await?.ttl >= 0);
        Ok(())
    }

    async fn revoke(&mut self) -> Result<()> {
        let (door, asked) = (self.door()?, self.now());
        self.hear(asked, News::GivenUp);
        let revoked = door
            .call(LeaseRevokeRequest { id: self.lease() }, |channel, request| async {
                LeaseClient::new(channel).lease_revoke(request).await
            });
        revoked.await?;
        self.hear(asked, News::Gone);
        Ok(())
    }

    async fn come_late(&mut self) -> Result<()> {
        let key =
            self.rng.random_ratio(1, 3).then(|| Bytes::from(format!("{KEYS}{}", self.lease())));
        if let Some(key) = &key {
            let put = PutRequest { lease: self.lease(), ..PutRequest::new(key.clone(), "") };
            self.door()?
                .txn(TxnRequest { success: vec![put.into()], ..TxnRequest::default() })
                .await?;
        }
        sleep(TTL + self.rng.random_range(Duration::ZERO..LATENESS)).await;
        // A lease that was saved is kept for a while, to see whether it lasts as it was promised to.
        for _ in 0..5 {
            let renewed = self.renew().await;
            match self.excuse(renewed).await? {
                Some(true) => sleep(RENEWAL_INTERVAL).await,
                Some(false) => break,
                None => {}
            }
        }
        match self.rng.random_range(0..4) {
            0 => self.revoke().await?,
            1 => self.ask_time_to_live().await?,
            _ => {}
        }
        match &key {
            Some(key) => self.read(key).await.map(drop),
            None => Ok(()),
        }
    }

    async fn contend(&mut self) -> Result<()> {
        let (door, request) =
            (self.door()?, LockRequest { name: LOCK.into(), lease: self.lease() });
        let locked = door.call(request, |channel, request| async {
            LockClient::new(channel).lock(request).await
        });
        let keep_alive = async {
            while self.renew().await? {
                sleep(RENEWAL_INTERVAL).await;
            }
            anyhow::Ok(())
        };
        let key = tokio::select! {
            locked = locked => locked?.key,
            lapsed = keep_alive => return lapsed,
        };
        let Some(fence) = self.read(&key).await? else { return Ok(()) };
        let Some(held) = self.shared.clients.get(2 * self.node).get_entry(&key).await? else {
            return Ok(());
        };
        let write = TxnRequest {
            compare: vec![Compare::equal(key.clone(), TargetUnion::CreateRevision(fence))],
            success: vec![PutRequest::new(fenced_key(held.created), "").into()],
            failure: Vec::new(),
        };
        // One time in four the holder stalls for longer than its lease, and then writes on regardless.
        let pause = if self.rng.random_ratio(1, 4) { TTL + LATENESS } else { RETRY_PAUSE };
        for pause in [Duration::ZERO, pause] {
            sleep(pause).await;
            let asked = self.now();
            let accepted = door.txn(write.clone()).await?.succeeded;
            self.fenced_writes += u64::from(self.hear_of(asked, accepted));
        }
        if self.rng.random() {
            self.revoke().await?;
        } else {
            let unlocked = door.call(UnlockRequest { key }, |channel, request| async {
                LockClient::new(channel).unlock(request).await
            });
            let asked = self.now();
            self.hear(asked, News::GivenUp);
            unlocked.await?;
            // The lease lives on, but nothing more is asked about it than whether its key is there.
            self.hear(asked, News::Gone);
        }
        let asked = self.now();
        let accepted = door.txn(write).await?.succeeded;
        self.hear_of(asked, accepted);
        Ok(())
    }
}
