//! `import --from-etcd`: makes an empty cluster a copy of etcd, with its revisions, versions and leases.
//!
//! It loads every key as of a recent revision, the *base*, as a restore does. Then it replays each later revision, so a
//! watcher that had got past the base can go on from where it was.

use std::{collections::HashSet, time::Duration};

use futures::{StreamExt, TryStreamExt, stream};
use neap_client::{Bytes, Client, ErrorKind, KeyRange, limits};
use neap_etcd_proto::{
    LeaseLeasesRequest, LeaseTimeToLiveRequest, RangeRequest, lease_client::LeaseClient,
};
use neap_proto::{
    text,
    v1::{
        Lease,
        restore_request::{Load, Replay, Step, replay::Revision},
    },
};
use serde_json::json;
use tokio::{
    signal::unix::{SignalKind, signal},
    sync::Mutex,
    time::{Instant, sleep},
};
use tonic::Code;

use super::{
    ENDED_LEASE_TTL, Etcd, Login, RESPONSE_BYTES, is_compacted, range_of,
    revisions::{Revisions, entry},
};
use crate::{
    failure::{Exit, Failure, Outcome},
    options::Options,
    output::{self, Output},
    progress,
};

/// A page from etcd has about this much. Its limit can only be given in keys, so that follows their size so far.
const PAGE_BYTES: usize = 4 << 20;
const PAGE_KEYS: std::ops::RangeInclusive<usize> = 1..=2000;
/// The cluster takes other writes once 15 s have passed without a step.
const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(3);
const LEASE_CHECK_INTERVAL: Duration = Duration::from_secs(60);
const LEASES_AT_ONCE: usize = 32;

#[derive(Clone, Debug, clap::Args)]
#[group(id = "from-etcd")]
pub struct Args {
    /// Copy a running etcd into this cluster, which must be empty, with its revisions, versions and leases
    #[arg(id = "etcd", long = "from-etcd", value_name = "ENDPOINTS")]
    pub endpoints: Option<String>,
    /// Keep copying etcd's changes until Ctrl-C or SIGTERM, and then finish
    #[arg(long, requires = "etcd")]
    pub follow: bool,
    /// Bring up to this many of etcd's last revisions as history, for its watchers to go on from
    #[arg(long, value_name = "N", default_value_t = 10_000, requires = "etcd")]
    revisions: u64,
    /// The access token that may renew etcd's leases [default: the root token]
    #[arg(long, value_name = "NAME", requires = "etcd")]
    lease_owner: Option<String>,
    #[command(flatten)]
    login: Box<Login>,
}

struct Import<'a> {
    etcd: &'a Etcd,
    neap: &'a Client,
    /// Names the etcd cluster.
    source: Bytes,
    lease_owner: String,
    /// The last revision that Neap has. It is locked during a step.
    reached: Mutex<u64>,
}

/// The leases that Neap has.
type Known = HashSet<u64>;

pub async fn run(
    neap: &Client,
    endpoints: &str,
    args: &Args,
    options: &Options,
    out: &mut Output,
) -> Outcome {
    let etcd = &Etcd::connect(endpoints, &args.login, options).await?;
    let lease_owner = args.lease_owner.clone().unwrap_or_default();
    if !lease_owner.is_empty()
        && !neap.tokens().await?.iter().any(|token| token.name == lease_owner)
    {
        return Err(Failure::usage(format!(
            "--lease-owner: there is no token {}",
            text::quote(lease_owner.as_bytes())
        )));
    }
    let cluster_id =
        etcd.range(RangeRequest::key("\0")).await?.header.unwrap_or_default().cluster_id;
    let (source, reached) =
        (format!("etcd {cluster_id:x}").into(), Mutex::new(neap.revision().await?));
    let import = Import { etcd, neap, source, lease_owner, reached };

    match import.replay(Replay::default()).await {
        Ok(()) => output::note(format_args!(
            "going on with the import after revision {}",
            import.reached().await
        )),
        Err(not_resumed) if not_resumed.kind() == ErrorKind::Invalid => {
            if neap.status().await?.restoring {
                let why = "an earlier restore or import was interrupted. Run `neap restore --abort`, and then this again";
                return Err(Failure::usage(why));
            }
            if let keys @ 1.. = neap.count(..).await? {
                let keys = output::count(keys, "key");
                return Err(Failure::usage(format!(
                    "an import needs an empty cluster, and this one has {keys}: {not_resumed}"
                )));
            }
            import.load(args.revisions).await?;
        }
        Err(error) => return Err(error.into()),
    }
    let finished = tokio::select! {
        finished = import.catch_up(args.follow) => finished,
        failure = import.keep_exclusive() => Err(failure),
    };
    let revision = import.reached().await;
    let keys = finished.map_err(|failure| {
        failure.after_writing(format_args!(
            "The cluster has etcd's revision {revision}, and takes other writes in 15 s. Until one comes, and while \
             etcd keeps that revision, the same command goes on from there."
        ))
    })?;
    output::note(format_args!("imported {} at revision {revision}", output::count(keys, "key")));
    if etcd.revision().await.is_ok_and(|newest| newest > revision) {
        output::note(
            "etcd has been written to since. To bring that too, run this again before anything writes to Neap",
        );
    }
    out.result(revision, || json!({ "revision": revision, "keys": keys }))
}

impl Import<'_> {
    async fn reached(&self) -> u64 {
        *self.reached.lock().await
    }

    async fn replay(&self, replay: Replay) -> neap_client::Result<()> {
        let (mut reached, revisions) = (self.reached.lock().await, replay.revisions.len() as u64);
        self.neap
            .restore_step(&self.source, Step::Replay(Replay { after: *reached, ..replay }))
            .await?;
        *reached += revisions;
        Ok(())
    }

    async fn keep_exclusive(&self) -> Failure {
        loop {
            sleep(HEARTBEAT_INTERVAL).await;
            if let Err(error) = self.replay(Replay::default()).await {
                return error.into();
            }
        }
    }

    /// Loads the keys as of up to `revisions` ago. If etcd compacts that meanwhile, it starts again with a later base.
    async fn load(&self, revisions: u64) -> Outcome {
        let mut attempts = [revisions, revisions, 0].into_iter().peekable();
        loop {
            let base = self.choose_base(attempts.next().unwrap_or(0)).await?;
            self.neap.restore_step(&self.source, Step::BeginImport(base)).await?;
            let Err(failure) = self.load_at(base).await else { return Ok(()) };
            if let Err(error) = self.neap.abort_restore().await {
                return Err(failure.after_writing(format_args!(
                    "Run `neap restore --abort`, which failed: {error}"
                )));
            }
            if failure.exit_code() != Exit::Expired || attempts.peek().is_none() {
                return Err(failure.with_advice("The cluster has no keys."));
            }
            output::note(format_args!("etcd has compacted revision {base}; starting again"));
        }
    }

    /// The oldest of the last `revisions` that etcd has not compacted, and that Neap has not passed.
    async fn choose_base(&self, revisions: u64) -> Outcome<u64> {
        let mut kept = self.etcd.revision().await?;
        let mut oldest = kept.saturating_sub(revisions).max(self.neap.revision().await?).max(1);
        while oldest < kept {
            let middle = oldest.midpoint(kept);
            match self
                .etcd
                .range(RangeRequest { revision: middle as i64, ..RangeRequest::key("\0") })
                .await
            {
                Err(status) if is_compacted(&status) => oldest = middle + 1,
                found => kept = found.map(|_| middle)?,
            }
        }
        Ok(kept)
    }

    async fn load_at(&self, base: u64) -> Outcome {
        let total = self.etcd.count(&KeyRange::all(), base).await?;
        let (bar, mut known) = (progress::keys("importing", Some(total)), Known::new());
        let (mut unread, mut limit) = (Some(KeyRange::all()), 64_usize);
        while let Some(range) = &unread {
            let page = match self
                .etcd
                .range(RangeRequest { limit: limit as i64, ..range_of(range, base) })
                .await
            {
                Err(status)
                    if status.code() == Code::OutOfRange && !is_compacted(&status) && limit > 1 =>
                {
                    limit = limit.div_ceil(RESPONSE_BYTES / PAGE_BYTES);
                    continue;
                }
                page => page?,
            };
            let fitting = limit * PAGE_BYTES / prost::Message::encoded_len(&page).max(1);
            limit = fitting.min(2 * limit).clamp(*PAGE_KEYS.start(), *PAGE_KEYS.end());
            unread =
                page.kvs.last().filter(|_| page.more).and_then(|last| range.past(&last.key, false));

            let mut entries = page.kvs.into_iter().map(entry).peekable();
            while entries.peek().is_some() {
                let (mut block, mut bytes) = (Vec::new(), 0);
                while let Some(entry) = entries.next_if(|_| bytes < limits::PAGE_BYTES) {
                    bytes += entry.key.len() + entry.value.len();
                    block.push(entry);
                }
                bar.inc(block.len() as u64);
                let leases =
                    self.new_leases(block.iter().map(|entry| entry.lease), &mut known).await?;
                self.neap
                    .restore_step(&self.source, Step::Load(Load { entries: block, leases }))
                    .await?;
            }
        }
        self.neap.restore_step(&self.source, Step::Finish(total)).await?;
        *self.reached.lock().await = base;
        Ok(())
    }

    /// Replays the revisions since the base, and ends the import. Returns the number of keys.
    async fn catch_up(&self, follows: bool) -> Outcome<u64> {
        let mut revisions = Revisions::after(self.etcd, self.reached().await);
        let mut known = self.neap.leases().await?.iter().map(|lease| lease.id).collect();
        self.replay_to_newest(&mut revisions, &mut known).await?;
        if follows {
            let listen = |kind| {
                signal(kind).map_err(|error| Failure::other(format!("cannot follow: {error}")))
            };
            let (mut interrupt, mut terminate) =
                (listen(SignalKind::interrupt())?, listen(SignalKind::terminate())?);
            output::note(
                "caught up, and following. Stop the programs that write to etcd, and then press Ctrl-C",
            );
            let mut leases_checked = Instant::now();
            loop {
                tokio::select! {
                    next = revisions.next() => self.replay_with_leases(next?, &mut known).await?,
                    _ = interrupt.recv() => break,
                    _ = terminate.recv() => break,
                }
                if leases_checked.elapsed() > LEASE_CHECK_INTERVAL {
                    (known, leases_checked) = (self.match_leases().await?, Instant::now());
                }
            }
            self.replay_to_newest(&mut revisions, &mut known).await?;
        }
        self.match_leases().await?;
        let theirs = self.etcd.count(&KeyRange::all(), self.reached().await).await?;
        match self.neap.count(..).await? {
            ours if ours == theirs => {
                self.replay(Replay { is_last: true, ..Replay::default() }).await?
            }
            ours => {
                return Err(Failure::other(format!(
                    "etcd has {theirs} keys, and the import has made {ours}"
                )));
            }
        }
        Ok(theirs)
    }

    async fn replay_to_newest(&self, revisions: &mut Revisions<'_>, known: &mut Known) -> Outcome {
        let newest = self.etcd.revision().await?;
        while self.reached().await < newest {
            self.replay_with_leases(revisions.next().await?, known).await?;
        }
        Ok(())
    }

    async fn replay_with_leases(&self, revisions: Vec<Revision>, known: &mut Known) -> Outcome {
        let mut revisions = revisions.into_iter().peekable();
        while revisions.peek().is_some() {
            let (mut step, mut bytes) = (Vec::new(), 0);
            while let Some(revision) = revisions.next_if(|_| bytes < limits::PAGE_BYTES) {
                bytes += prost::Message::encoded_len(&revision);
                step.push(revision);
            }
            let used = step.iter().flat_map(|revision| &revision.puts).map(|put| put.lease);
            let leases = self.new_leases(used, known).await?;
            self.replay(Replay { leases, revisions: step, ..Replay::default() }).await?;
        }
        Ok(())
    }

    /// Grants the leases that have no keys, and ends those that etcd has ended. No revision tells of either.
    async fn match_leases(&self) -> Outcome<Known> {
        let list = async |wire| {
            LeaseClient::new(wire)
                .max_decoding_message_size(RESPONSE_BYTES)
                .lease_leases(LeaseLeasesRequest {})
                .await
        };
        let theirs: HashSet<_> =
            self.etcd.call(list).await?.leases.iter().map(|lease| lease.id as u64).collect();
        let mut known: Known = self.neap.leases().await?.iter().map(|lease| lease.id).collect();
        let ended_leases = known.extract_if(|id| !theirs.contains(id)).collect();
        let leases = self.new_leases(theirs.into_iter(), &mut known).await?;
        self.replay(Replay { leases, ended_leases, ..Replay::default() }).await?;
        Ok(known)
    }

    /// Asks etcd about those of `ids` that are not `known` yet. Each gets its whole TTL again.
    async fn new_leases(
        &self,
        ids: impl Iterator<Item = u64>,
        known: &mut Known,
    ) -> Outcome<Vec<Lease>> {
        let describe = async |id: u64| {
            let request = LeaseTimeToLiveRequest { id: id as i64, keys: false };
            let found = self
                .etcd
                .call(async |wire| LeaseClient::new(wire).lease_time_to_live(request).await)
                .await?;
            let ttl = match found.granted_ttl {
                seconds @ 1.. => Duration::from_secs(seconds as u64).min(limits::TTL_MAX),
                _ => ENDED_LEASE_TTL,
            };
            Ok(Lease {
                id,
                ttl_ms: ttl.as_millis() as u64,
                owner: self.lease_owner.clone(),
                ..Lease::default()
            })
        };
        let new = ids.filter(|&id| id != 0 && known.insert(id));
        stream::iter(new).map(describe).buffered(LEASES_AT_ONCE).try_collect().await
    }
}
