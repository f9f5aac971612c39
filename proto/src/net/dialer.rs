//! Makes the connections to one address, and counts their bytes.

use std::{
    io,
    net::{SocketAddr, ToSocketAddrs},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;
use tokio::{
    sync::watch,
    task::JoinSet,
    time::{Instant, timeout_at},
};

use super::{Connection, Monitored, net};
use crate::text;

/// How long one of a name's addresses is tried alone, before the next joins it.
const HEAD_START: Duration = Duration::from_millis(250);
/// Fewer bytes than this may be only pings.
const TRANSFER_BYTES: u64 = 4 << 10;

type Lookup = watch::Receiver<Option<Result<Vec<SocketAddr>, String>>>;

pub struct Dialer {
    address: String,
    connect_timeout: Duration,
    silence_limit: Duration,
    /// It outlives an attempt that gives up, so that a slow name server still answers a later one.
    lookup: Mutex<Option<Lookup>>,
    moved: Arc<AtomicU64>,
}

impl Dialer {
    /// `address` is a `HOST:PORT`. If it is not, every attempt fails.
    pub fn new(address: &str, connect_timeout: Duration, silence_limit: Duration) -> Self {
        let (address, lookup, moved) = (address.into(), Mutex::default(), Arc::default());
        Self { address, connect_timeout, silence_limit, lookup, moved }
    }

    /// The host, without the brackets of an IPv6 address.
    pub fn host(&self) -> &str {
        self.address.rsplit_once(':').map_or("", |(host, _)| host.trim_matches(['[', ']']))
    }

    /// Connects, looking the name up anew.
    pub async fn dial(&self) -> io::Result<Monitored<Connection>> {
        let deadline = Instant::now() + self.connect_timeout;
        let late = |why: String| io::Error::new(io::ErrorKind::TimedOut, why);
        let addresses = timeout_at(deadline, self.look_up()).await;
        let addresses = addresses.map_err(|_| late(self.unanswered_lookup()))??;
        let stream = timeout_at(deadline, connect_to_any(addresses)).await;
        let stream = stream.map_err(|_| late("the connection timed out".into()))??;
        Ok(Monitored::new(stream, self.silence_limit, self.moved.clone()))
    }

    /// What to blame for a call that got no answer, if the name has yet to be looked up.
    pub fn pending_lookup(&self) -> Option<String> {
        let pending = self.lookup.lock().as_ref().is_some_and(|lookup| lookup.borrow().is_none());
        pending.then(|| self.unanswered_lookup())
    }

    /// Awaits `work`, but gives up after a whole `patience` in which no transfer moved on the connection.
    pub async fn while_transferring<T>(
        &self,
        patience: Duration,
        work: impl Future<Output = T>,
    ) -> Option<T> {
        let mut work = std::pin::pin!(work);
        loop {
            let before = self.moved.load(Relaxed);
            match tokio::time::timeout(patience, &mut work).await {
                Ok(done) => return Some(done),
                Err(_) if self.moved.load(Relaxed) - before < TRANSFER_BYTES => return None,
                Err(_) => {}
            }
        }
    }

    fn unanswered_lookup(&self) -> String {
        format!("the name server has not answered for {}", text::quote(self.host().as_bytes()))
    }

    async fn look_up(&self) -> io::Result<Vec<SocketAddr>> {
        if let Ok(address) = self.address.parse() {
            return Ok(vec![address]);
        }
        let mut lookup = {
            let mut under_way = self.lookup.lock();
            match &*under_way {
                Some(lookup) => lookup.clone(),
                None => under_way.insert(start_lookup(self.address.clone())?).clone(),
            }
        };
        let found = lookup.wait_for(Option::is_some).await.ok().and_then(|found| found.clone());
        *self.lookup.lock() = None;
        found.unwrap_or_else(|| Err("the lookup ended early".into())).map_err(|why| {
            let host = text::quote(self.host().as_bytes());
            io::Error::other(format!("cannot look up the name {host}: {why}"))
        })
    }
}

/// The system's lookup cannot be called off. It gets a thread of its own, which no runtime waits for at its end.
fn start_lookup(address: String) -> io::Result<Lookup> {
    let (sender, lookup) = watch::channel(None);
    let look_up = move || {
        let found = address.to_socket_addrs().map(Iterator::collect);
        sender.send_replace(Some(found.map_err(|error| error.to_string())));
    };
    std::thread::Builder::new().name("lookup".into()).spawn(look_up).map(|_| lookup)
}

/// Races the addresses, each starting a little after the last, as in Happy Eyeballs.
async fn connect_to_any(addresses: Vec<SocketAddr>) -> io::Result<Connection> {
    let (mut addresses, mut attempts) = (addresses.into_iter(), JoinSet::new());
    let mut failure = io::Error::other("the name has no address");
    loop {
        if let Some(address) = addresses.next() {
            attempts.spawn(net().connect(address));
        }
        match tokio::time::timeout(HEAD_START, attempts.join_next()).await {
            Ok(None) => return Err(failure),
            Ok(Some(ended)) => match ended? {
                Ok(stream) => return Ok(stream),
                Err(error) => failure = error,
            },
            Err(_) => {}
        }
    }
}
