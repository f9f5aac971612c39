//! The receiving side: pulls the checkpoint that is on offer, and keeps a partial copy from one offer to the next.

use std::{io, sync::Arc, time::Duration};

use neap_proto::v1::node_status::CatchUp;
use parking_lot::Mutex;
use prost::Message;
use tokio::time::{Instant, sleep, timeout};

use super::{
    BREAK_PATIENCE, RETRY_PAUSE, STALL_TIMEOUT, checksum, is_too_old,
    room::{OwnState, too_full},
    stream,
};
use crate::{
    error::invalid,
    host::blocking,
    mvcc::Pull,
    pb,
    replica::{
        Replica,
        state_dir::{State, StateDir},
    },
    storage::generations::Generation,
    throttle::Throttle,
    transport::{CONNECT_TIMEOUT, Client, Peer},
};

/// An answer's size follows the link's speed, within these bounds, so that a break loses little.
const PART_BYTES: std::ops::RangeInclusive<u32> = 32 << 10..=4 << 20;
const PART_TIME: Duration = Duration::from_millis(500);
/// How long a partial copy is kept with no offer to go on from.
const PARTIAL_LIFE: Duration = Duration::from_secs(10 * 60);
/// A node that mends itself can turn to another sender, so it waits less for one.
const REPAIR_PATIENCE: Duration = Duration::from_secs(5);
const NOTICE_INTERVAL: Duration = Duration::from_secs(10);

pub(in crate::replica) struct Receiver {
    dir: Arc<StateDir>,
    /// Locked for each step, which may wait for the disk.
    partial: Mutex<Option<Partial>>,
    /// Of the last step.
    progress: Mutex<Option<CatchUp>>,
}

struct Partial {
    /// The offer that it is filled from, and the last entry that this covers.
    offer: u64,
    end: Option<pb::LogId>,
    pull: Pull,
    generation: Arc<Generation>,
    last_step: Instant,
    fetched_bytes: u64,
}

/// One offer, as the receiver works through it.
struct Transfer {
    receiver: Arc<Receiver>,
    own: OwnState,
    client: Client,
    offer: u64,
    manifest: pb::Manifest,
    part_bytes: u32,
    patience: Duration,
}

impl Replica {
    /// Pulls a leader's checkpoint, durably.
    pub async fn pull_copy(
        self: &Arc<Self>,
        from: &Peer,
        offer: pb::CopyOffer,
    ) -> io::Result<State> {
        let end = offer.manifest.clone().unwrap_or_default().position()?.applied;
        let own = OwnState::InUse(self.clone());
        let transfer = Transfer::new(&self.receiver, own, from, offer, BREAK_PATIENCE);
        let began_at = self.position().applied;
        let has_passed = |replica: &Self| began_at < end && replica.position().applied >= end;
        tokio::select! {
            pulled = transfer.run() => pulled,
            () = self.wait_until(has_passed) => Err(io::Error::other("the log has brought this node further")),
        }
    }

    /// How far a copy has got, while one is being fetched.
    pub fn catch_up(&self) -> Option<CatchUp> {
        self.receiver.progress.lock().filter(|_| self.is_taking_copy())
    }
}

impl Receiver {
    pub fn new(dir: Arc<StateDir>) -> Arc<Self> {
        Arc::new(Self { dir, partial: Mutex::default(), progress: Mutex::default() })
    }

    /// Asks `peer` for its state, which must have applied the log up to `purged`.
    pub async fn fetch(
        self: &Arc<Self>,
        peer: &Peer,
        purged: Option<pb::LogId>,
    ) -> io::Result<State> {
        let mut client = peer.new_connection();
        timeout(5 * CONNECT_TIMEOUT, client.hello(pb::Empty {}))
            .await?
            .map_err(io::Error::other)?;
        let offer = match timeout(STALL_TIMEOUT, client.open_copy(pb::Empty {})).await? {
            Err(status) if is_too_old(&status) => {
                return stream::fetch(&self.dir, peer, purged).await;
            }
            offer => offer.map_err(io::Error::other)?.into_inner(),
        };
        let finished = pb::CopyRequest { copy: offer.id, ..Default::default() };
        let transfer = Transfer::new(self, OwnState::Damaged, peer, offer, REPAIR_PATIENCE);
        let fetched = match transfer.manifest.position()?.applied < purged {
            true => Err(io::Error::other("that node is too far behind")),
            false => transfer.run().await,
        };
        timeout(CONNECT_TIMEOUT, client.read_copy(finished)).await.ok();
        fetched
    }

    /// Gives up a partial copy that has waited for too long, or that `replica` has left behind.
    pub(super) fn expire(&self, replica: &Replica) {
        let is_useless = |partial: &mut Partial| {
            !replica.is_taking_copy()
                && (partial.last_step.elapsed() > PARTIAL_LIFE
                    || partial.end <= replica.position().applied && !replica.is_dropped()
                    || !partial.builds_on(Some(replica)))
        };
        if let Some(useless) =
            self.partial.try_lock().and_then(|mut partial| partial.take_if(is_useless))
        {
            tokio::spawn(blocking(|| drop(useless)));
        }
    }
}

impl Partial {
    /// False if it shares pages with a store that has been replaced.
    fn builds_on(&self, replica: Option<&Replica>) -> bool {
        let is_in_use = |store| replica.is_some_and(|replica| Arc::ptr_eq(store, &replica.store()));
        self.pull.import.predecessor().is_none_or(is_in_use)
    }
}

impl Transfer {
    fn new(
        receiver: &Arc<Receiver>,
        own: OwnState,
        from: &Peer,
        offer: pb::CopyOffer,
        patience: Duration,
    ) -> Self {
        let (receiver, client) = (receiver.clone(), from.new_connection());
        let (manifest, part_bytes) = (offer.manifest.unwrap_or_default(), *PART_BYTES.start());
        Self { receiver, own, client, offer: offer.id, manifest, part_bytes, patience }
    }

    async fn run(mut self) -> io::Result<State> {
        let (notices, total_bytes) = (Throttle::new(NOTICE_INTERVAL), self.manifest.copy_bytes());
        self.begin().await?;
        let mut last_heard = Instant::now();
        loop {
            let part_bytes = self.part_bytes;
            let (request, has_room, progress) = self
                .step(move |partial, dir| {
                    let Partial { pull, fetched_bytes, .. } = partial;
                    let done_bytes = pull.done_bytes().min(total_bytes / 100 * 99);
                    let progress =
                        CatchUp { done_bytes, total_bytes, fetched_bytes: *fetched_bytes };
                    let coming_bytes = pull.import.unwritten_bytes() + u64::from(part_bytes);
                    Ok((pull.next_request(part_bytes)?, dir.has_room_for(coming_bytes)?, progress))
                })
                .await?;
            *self.receiver.progress.lock() = Some(progress);
            let Some(request) = request else { return self.finish().await };
            if notices.pass().is_some() {
                let CatchUp { done_bytes, fetched_bytes, .. } = progress;
                tracing::info!(
                    done_bytes,
                    total_bytes,
                    fetched_bytes,
                    "fetching a copy of the state"
                );
            }
            if !has_room {
                self.make_room().await?;
                continue;
            }
            let request = pb::CopyRequest { copy: self.offer, ..request };
            let Some(part) = self.ask(&request, &mut last_heard).await? else { continue };
            self.step(move |partial, _| {
                partial.fetched_bytes += part.len() as u64;
                partial.pull.take(request, pb::CopyPart::decode(part)?)
            })
            .await?;
        }
    }

    /// Turns the partial copy to this offer, or begins one.
    async fn begin(&self) -> io::Result<()> {
        let (receiver, offer, manifest) =
            (self.receiver.clone(), self.offer, self.manifest.clone());
        let replica =
            if let OwnState::InUse(replica) = &self.own { Some(replica.clone()) } else { None };
        blocking(move || {
            let (mut slot, dir) = (receiver.partial.lock(), &receiver.dir);
            if !dir.could_hold(manifest.copy_bytes())? {
                return Err(too_full(dir, &manifest));
            }
            let (end, last_step) = (manifest.position()?.applied, Instant::now());
            *slot =
                Some(match slot.take().filter(|partial| partial.builds_on(replica.as_deref())) {
                    Some(partial) if partial.offer == offer => partial,
                    Some(partial) => {
                        Partial { offer, end, pull: partial.pull.retarget(manifest)?, ..partial }
                    }
                    None => {
                        let incoming = match replica.and_then(|replica| replica.state_to_build_on())
                        {
                            Some(state) => dir.succeed(state, manifest)?,
                            None => dir.receive(manifest)?,
                        };
                        let (pull, generation) = (Pull::new(incoming.import), incoming.generation);
                        Partial { offer, end, pull, generation, last_step, fetched_bytes: 0 }
                    }
                });
            Ok(())
        })
        .await
    }

    /// Runs `work` on the partial copy, which is given up if that fails.
    async fn step<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Partial, &StateDir) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let (receiver, offer) = (self.receiver.clone(), self.offer);
        blocking(move || {
            let mut slot = receiver.partial.lock();
            let mut partial =
                slot.take_if(|partial| partial.offer == offer).ok_or_else(superseded)?;
            let result = work(&mut partial, &receiver.dir)?;
            *slot = Some(Partial { last_step: Instant::now(), ..partial });
            Ok(result)
        })
        .await
    }

    async fn take_partial(&self, condition: fn(&Partial) -> bool) -> Option<Partial> {
        let (receiver, offer) = (self.receiver.clone(), self.offer);
        let take = move |partial: &mut Partial| partial.offer == offer && condition(partial);
        blocking(move || receiver.partial.lock().take_if(take)).await
    }

    /// Drops the receiver's own state, and with it a partial copy that is in the same files.
    async fn make_room(&self) -> io::Result<()> {
        let sharing =
            self.take_partial(|partial| partial.pull.import.predecessor().is_some()).await;
        blocking(|| drop(sharing)).await;
        self.own.drop_for(&self.receiver.dir, &self.manifest).await?;
        self.begin().await
    }

    /// The encoded answer; `None` if it was lost, and there is time to ask again.
    async fn ask(
        &mut self,
        request: &pb::CopyRequest,
        last_heard: &mut Instant,
    ) -> io::Result<Option<bytes::Bytes>> {
        let began = Instant::now();
        let reply = timeout(STALL_TIMEOUT, self.client.read_copy(request.clone())).await?;
        let wanted = match began.elapsed() {
            took if took > 2 * PART_TIME || reply.is_err() => self.part_bytes / 2,
            took if took < PART_TIME / 2 => self.part_bytes * 2,
            _ => self.part_bytes,
        };
        self.part_bytes = wanted.clamp(*PART_BYTES.start(), *PART_BYTES.end());
        match reply.map(tonic::Response::into_inner) {
            Ok(reply) if reply.checksum != checksum(request, &reply.part) => {
                Err(invalid("a part of the copy fails its checksum"))
            }
            Ok(reply) => {
                *last_heard = Instant::now();
                Ok(Some(reply.part))
            }
            Err(status)
                if status.code() == tonic::Code::Aborted
                    || last_heard.elapsed() > self.patience =>
            {
                Err(io::Error::other(status.message().to_owned()))
            }
            Err(_) => {
                sleep(RETRY_PAUSE).await;
                Ok(None)
            }
        }
    }

    async fn finish(self) -> io::Result<State> {
        let Partial { pull, generation, fetched_bytes, .. } =
            self.take_partial(|_| true).await.ok_or_else(superseded)?;
        let state =
            blocking(move || Ok::<_, io::Error>(State::new(pull.finish()?, generation))).await?;
        *self.receiver.progress.lock() = None;
        tracing::info!(fetched_bytes, total_bytes = self.manifest.copy_bytes(), "fetched the copy");
        Ok(state)
    }
}

fn superseded() -> io::Error {
    io::Error::other("a newer copy is arriving")
}
