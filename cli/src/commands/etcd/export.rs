//! `export --to-etcd`: copies keys and their leases to etcd. etcd gives them revisions and versions of its own.

use std::{cell::RefCell, collections::HashMap, time::Duration};

use futures::{TryStreamExt, stream};
use neap_client::{Client, Entry, KeyRange, Snapshot, Timestamp};
use neap_etcd_proto::{
    LeaseGrantRequest, LeaseKeepAliveRequest, PutRequest, TxnRequest, kv_client::KvClient,
    lease_client::LeaseClient,
};
use neap_proto::text;
use serde_json::json;
use tokio::time::{Instant, sleep};
use tonic::{Code, Response};

use super::{ENDED_LEASE_TTL, Etcd, Login};
use crate::{
    failure::{Failure, Outcome},
    options::Options,
    output::{self, Output},
    progress,
};

/// Within etcd's default limits on a transaction.
const BATCH_KEYS: usize = 128;
const BATCH_BYTES: usize = 1 << 20;
const RENEWAL_CHECK_INTERVAL: Duration = Duration::from_millis(250);
/// A key with a TTL gets this much more, so that its lease cannot end before the key is written.
const EXPIRY_SLACK: Duration = Duration::from_secs(5);

#[derive(Clone, Debug, clap::Args)]
#[group(id = "to-etcd")]
pub struct Args {
    /// Copy the keys and their leases to a running etcd, which must have none of them
    #[arg(id = "etcd", long = "to-etcd", value_name = "ENDPOINTS")]
    pub endpoints: Option<String>,
    #[command(flatten)]
    login: Box<Login>,
}

struct Export<'a> {
    etcd: &'a Etcd,
    /// The TTL of each of Neap's leases.
    ttls: HashMap<u64, Duration>,
    /// Those that etcd has been given, each with its TTL and its last renewal.
    granted: RefCell<HashMap<u64, (Duration, Instant)>>,
    /// Cluster time at one moment.
    clock: (Timestamp, Instant),
}

pub async fn run(
    (neap, snapshot, range): (&Client, Snapshot, KeyRange),
    endpoints: &str,
    args: &Args,
    options: &Options,
    out: &mut Output,
) -> Outcome {
    let etcd = &Etcd::connect(endpoints, &args.login, options).await?;
    if let keys @ 1.. = etcd.count(&range, 0).await? {
        let keys = output::count(keys, "key");
        return Err(Failure::usage(format!(
            "etcd has {keys} there already. Export to a new etcd, or delete them first"
        )));
    }
    let (revision, first_in_etcd) = (neap.revision().await?, etcd.revision().await?);
    let ttls = neap.leases().await?.into_iter().map(|lease| (lease.id, lease.ttl)).collect();
    let export = Export {
        etcd,
        ttls,
        granted: RefCell::default(),
        clock: (neap.cluster_time().await?, Instant::now()),
    };
    let copied = tokio::select! {
        copied = export.copy(&snapshot, range) => copied,
        failure = export.keep_leases_alive() => Err(failure),
    };
    let keys = copied.map_err(|failure| {
        failure.after_writing("etcd may have some of the keys. Delete them, and export again.")
    })?;

    let leases = export.granted.borrow().len() as u64;
    output::note(format_args!(
        "exported {} and {}",
        output::count(keys, "key"),
        output::count(leases, "lease")
    ));
    if neap.revision().await? > revision {
        output::note(
            "Neap has been written to since the export began, and etcd lacks those writes",
        );
    }
    if first_in_etcd < revision {
        output::note(format_args!(
            "etcd was at revision {first_in_etcd}, below Neap's {revision}. Programs that remember revisions, as \
             Kubernetes does, need it higher: save a snapshot of etcd, and start it from `etcdutl snapshot restore \
             --bump-revision {revision} --mark-compacted`"
        ));
    }
    out.json_only(json!({ "keys": keys, "leases": leases, "revision": revision }))
}

impl Export<'_> {
    /// Returns the number of keys.
    async fn copy(&self, snapshot: &Snapshot, range: KeyRange) -> Outcome<u64> {
        let bar = progress::keys("exporting", Some(snapshot.count(range.clone()).await?));
        let (mut entries, mut expiries) = (snapshot.scan(range.clone()), HashMap::new());
        let (mut batch, mut bytes) = (Vec::new(), 0);
        while let Some(Entry { key, value, lease, expires_at, .. }) = entries.try_next().await? {
            if batch.len() == BATCH_KEYS || bytes + key.len() + value.len() > BATCH_BYTES {
                self.put(std::mem::take(&mut batch)).await?;
                bytes = 0;
            }
            let lease = match (lease, expires_at) {
                (Some(id), _) => self.lease(id).await?,
                (None, Some(at)) if at <= self.now() => continue,
                (None, Some(at)) => self.lease_until(at, &mut expiries).await?,
                (None, None) => 0,
            };
            bytes += key.len() + value.len();
            batch.push(PutRequest { lease, ..PutRequest::new(key, value) });
            bar.inc(1);
        }
        self.put(batch).await?;
        for &id in self.ttls.keys().filter(|_| range == KeyRange::all()) {
            self.lease(id).await?;
        }
        self.renew(|_, _| true).await?;
        Ok(bar.position())
    }

    fn now(&self) -> Timestamp {
        self.clock.0.saturating_add(self.clock.1.elapsed())
    }

    async fn put(&self, batch: Vec<PutRequest>) -> Outcome {
        let Some(first) = batch.first().map(|put| text::quote(&put.key)) else { return Ok(()) };
        let txn = &TxnRequest {
            success: batch.into_iter().map(Into::into).collect(),
            ..TxnRequest::default()
        };
        match self.etcd.call(async |wire| KvClient::new(wire).txn(txn.clone()).await).await {
            Ok(_) => Ok(()),
            Err(status) if status.message().contains("large") => Err(Failure::from(status)
                .with_advice(format_args!(
                    "Key {first} needs a higher --max-request-bytes on etcd."
                ))),
            Err(status) => Err(status.into()),
        }
    }

    /// Gives etcd one of Neap's leases, unless it has it.
    async fn lease(&self, id: u64) -> Outcome<i64> {
        if !self.granted.borrow().contains_key(&id) {
            let ttl = self.ttls.get(&id).copied().unwrap_or(ENDED_LEASE_TTL);
            self.grant(id as i64, ttl).await?;
            self.granted.borrow_mut().insert(id, (ttl, Instant::now()));
        }
        Ok(id as i64)
    }

    /// etcd's keys have no TTL, so those that expire in the same second share a lease.
    async fn lease_until(
        &self,
        expiry: Timestamp,
        by_second: &mut HashMap<u64, i64>,
    ) -> Outcome<i64> {
        let second = expiry.unix_ms().div_ceil(1000);
        if let Some(&id) = by_second.get(&second) {
            return Ok(id);
        }
        let (id, left) =
            (rand::random_range(1..i64::MAX), (second * 1000).saturating_sub(self.now().unix_ms()));
        self.grant(id, Duration::from_millis(left) + EXPIRY_SLACK).await?;
        Ok(*by_second.entry(second).or_insert(id))
    }

    async fn grant(&self, id: i64, ttl: Duration) -> Outcome {
        let request = LeaseGrantRequest { id, ttl: ttl.as_millis().div_ceil(1000) as i64 };
        match self.etcd.call(async |wire| LeaseClient::new(wire).lease_grant(request).await).await {
            // An earlier attempt has made it.
            Err(status)
                if status.code() == Code::FailedPrecondition
                    && status.message().contains("exists") =>
            {
                Ok(())
            }
            granted => Ok(granted.map(drop)?),
        }
    }

    /// The leases' holders cannot renew them until they have moved to etcd.
    async fn keep_leases_alive(&self) -> Failure {
        loop {
            sleep(RENEWAL_CHECK_INTERVAL).await;
            if let Err(failure) = self.renew(|ttl, age| age > ttl / 3).await {
                return failure;
            }
        }
    }

    /// Renews the leases that are due, given their TTL and the time since their last renewal.
    async fn renew(&self, is_due: impl Fn(Duration, Duration) -> bool) -> Outcome {
        let mut due = Vec::new();
        for (&id, (ttl, renewed)) in self.granted.borrow_mut().iter_mut() {
            if is_due(*ttl, renewed.elapsed()) {
                *renewed = Instant::now();
                due.push(LeaseKeepAliveRequest { id: id as i64 });
            }
        }
        if due.is_empty() {
            return Ok(());
        }
        let renew = async |wire| {
            let answers = LeaseClient::new(wire)
                .lease_keep_alive(stream::iter(due.clone()))
                .await?
                .into_inner();
            answers.try_collect::<Vec<_>>().await.map(Response::new)
        };
        match self.etcd.call(&renew).await?.iter().find(|answer| answer.ttl <= 0) {
            Some(lapsed) => {
                Err(Failure::other(format!("lease {} lapsed in etcd during the export", lapsed.id)))
            }
            None => Ok(()),
        }
    }
}
