//! Mock nodes on loopback, which record their calls and fail on cue.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use neap_client::Client;
use neap_proto::{
    Error, KeyRange,
    v1::{
        kv_server::{Kv, KvServer},
        resolve_response::Resolution,
        scan_request::Keys,
        *,
    },
};
use parking_lot::{Mutex, MutexGuard};
use tokio::{net::TcpListener, time::Instant};
use tonic::{
    Request, Response, Status,
    transport::{Server, server::TcpIncoming},
};

use crate::store::Store;

/// Small, so that a few keys make several pages.
const PAGE_ENTRIES: usize = 3;

#[derive(Clone)]
pub enum Fault {
    /// Answer with this error, and do nothing.
    Refuse(Error),
    /// Do the work, then fail as a broken connection would.
    LoseReply,
    /// Fail as a broken connection would, and do nothing.
    LoseRequest,
    Hang,
}

#[derive(Clone)]
pub struct Node {
    pub address: String,
    store: Arc<Mutex<Store>>,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
pub struct State {
    /// What happens to the next calls, one each.
    pub faults: VecDeque<Fault>,
    /// What happens to every call after those.
    pub then: Option<Fault>,
    pub calls: Vec<&'static str>,
    pub request_ids: Vec<String>,
    pub pin: Option<u64>,
    /// What each watch is sent before its stream ends, and the timestamps that watches started after.
    pub watches: VecDeque<Vec<WatchResponse>>,
    pub watched_after: Vec<Option<u64>>,
}

/// Starts `N` nodes on one store, and connects to them. The calls made so far are forgotten.
pub async fn cluster<const N: usize>() -> (Client, [Node; N]) {
    let store = Arc::<Mutex<Store>>::default();
    let mut nodes = Vec::new();
    for _ in 0..N {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let node = Node { address, store: store.clone(), state: Arc::default() };
        let incoming = TcpIncoming::from(listener).with_nodelay(Some(true));
        tokio::spawn(Server::builder().serve_with_incoming(KvServer::new(node.clone()), incoming));
        nodes.push(node);
    }
    let client = neap_client::connect(nodes.iter().map(|node| &node.address)).await.unwrap();
    nodes[0].state().calls.clear();
    (client, nodes.try_into().ok().unwrap())
}

impl Node {
    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    pub fn store(&self) -> MutexGuard<'_, Store> {
        self.store.lock()
    }

    pub fn fail(&self, faults: impl IntoIterator<Item = Fault>) {
        self.state().faults.extend(faults);
    }

    pub async fn await_pin(&self, expected: Option<u64>) {
        let deadline = Instant::now() + Duration::from_secs(10);
        while self.state().pin != expected {
            assert!(Instant::now() < deadline, "the pin never became {expected:?}");
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    }

    async fn serve<R, T>(
        &self,
        name: &'static str,
        request: Request<R>,
        work: impl FnOnce(R, &mut Store) -> neap_proto::Result<T>,
    ) -> Reply<T> {
        assert!(request.metadata().contains_key("grpc-timeout"), "{name} came with no deadline");
        let fault = {
            let mut state = self.state();
            state.calls.push(name);
            state.faults.pop_front().or_else(|| state.then.clone())
        };
        let work = || work(request.into_inner(), &mut self.store());
        match fault {
            None => Ok(Response::new(work()?)),
            Some(Fault::Refuse(error)) => Err(error.into()),
            Some(Fault::LoseReply) => {
                work().ok();
                Err(Status::unavailable("connection reset"))
            }
            Some(Fault::LoseRequest) => Err(Status::unavailable("connection reset")),
            Some(Fault::Hang) => std::future::pending().await,
        }
    }
}

type Reply<T> = Result<Response<T>, Status>;

fn lookup(store: &Store, key: &[u8], at: u64) -> Lookup {
    let entry = store.entries(&KeyRange::key(key), at).pop();
    entry
        .map(|entry| Lookup {
            value: Some(entry.value),
            version: entry.version,
            ..Default::default()
        })
        .unwrap_or_default()
}

fn not_mocked<T>() -> Reply<T> {
    Err(Error::internal("the mock does not serve this call").into())
}

#[tonic::async_trait]
impl Kv for Node {
    type ScanStream = futures::stream::Empty<Result<ScanResponse, Status>>;
    type WatchStream = futures::stream::Iter<std::vec::IntoIter<Result<WatchResponse, Status>>>;

    async fn get(&self, request: Request<GetRequest>) -> Reply<GetResponse> {
        self.serve("get", request, |request, store| {
            let snapshot = store.snapshot(request.at)?;
            let Lookup { value, version, .. } = lookup(store, &request.key, snapshot);
            Ok(GetResponse { value, version, snapshot, ..Default::default() })
        })
        .await
    }

    async fn multi_get(&self, request: Request<MultiGetRequest>) -> Reply<MultiGetResponse> {
        self.serve("multi_get", request, |request, store| {
            let snapshot = store.snapshot(request.at)?;
            let keys = request.keys.iter().take(PAGE_ENTRIES);
            let results = keys.map(|key| lookup(store, key, snapshot)).collect();
            Ok(MultiGetResponse {
                results,
                snapshot,
                more: request.keys.len() > PAGE_ENTRIES,
                begun: None,
            })
        })
        .await
    }

    async fn scan_page(&self, request: Request<ScanRequest>) -> Reply<ScanResponse> {
        self.serve("scan_page", request, |request, store| {
            let snapshot = store.snapshot(request.at)?;
            let Some(Keys::Range(range)) = request.keys else { panic!("the client sends ranges") };
            let mut entries = store.entries(&range, snapshot);
            if request.reverse {
                entries.reverse();
            }
            let full = PAGE_ENTRIES.min(request.limit as usize);
            entries.truncate(full);
            let remaining = entries.get(full - 1).and_then(|e| range.past(&e.key, request.reverse));
            Ok(ScanResponse { entries, snapshot, remaining, count: 0, begun: None })
        })
        .await
    }

    async fn write(&self, request: Request<WriteRequest>) -> Reply<WriteResponse> {
        self.state().request_ids.push(request.get_ref().request_id.clone());
        self.serve("write", request, |request, store| {
            Ok(WriteResponse { timestamp: store.write(request)? })
        })
        .await
    }

    async fn commit(&self, request: Request<CommitRequest>) -> Reply<WriteResponse> {
        self.serve("commit", request, |_, store| Ok(WriteResponse { timestamp: store.applied }))
            .await
    }

    async fn resolve(&self, request: Request<ResolveRequest>) -> Reply<ResolveResponse> {
        self.serve("resolve", request, |request, store| {
            let (resolution, timestamp) = match store.resolve(request.request_id) {
                Some(timestamp) => (Resolution::Committed, timestamp),
                None => (Resolution::NotCommitted, 0),
            };
            Ok(ResolveResponse { resolution: resolution.into(), timestamp })
        })
        .await
    }

    async fn take_snapshot(
        &self,
        request: Request<TakeSnapshotRequest>,
    ) -> Reply<TakeSnapshotResponse> {
        self.serve("take_snapshot", request, |_, store| {
            let cluster_time = store.cluster_time().get();
            Ok(TakeSnapshotResponse { snapshot: store.applied, cluster_time, revision: 0 })
        })
        .await
    }

    async fn pin(&self, request: Request<PinRequest>) -> Reply<PinResponse> {
        self.serve("pin", request, |request, store| {
            store.snapshot(request.timestamp.map(|at| at.min(store.applied)))?;
            self.state().pin = request.timestamp;
            Ok(PinResponse {})
        })
        .await
    }

    async fn usage(&self, _: Request<UsageRequest>) -> Reply<UsageResponse> {
        not_mocked()
    }

    async fn scan(&self, _: Request<ScanRequest>) -> Reply<Self::ScanStream> {
        not_mocked()
    }

    async fn watch(&self, request: Request<WatchRequest>) -> Reply<Self::WatchStream> {
        self.serve("watch", request, |request, _| {
            let mut state = self.state();
            state.watched_after.push(request.after);
            let responses = state.watches.pop_front().ok_or(Error::expired("too late"))?;
            Ok(futures::stream::iter(responses.into_iter().map(Ok).collect::<Vec<_>>()))
        })
        .await
    }

    async fn history(&self, _: Request<HistoryRequest>) -> Reply<HistoryResponse> {
        not_mocked()
    }

    async fn add(&self, _: Request<AddRequest>) -> Reply<WriteResponse> {
        not_mocked()
    }

    async fn put(&self, _: Request<PutRequest>) -> Reply<WriteResponse> {
        not_mocked()
    }

    async fn delete(&self, _: Request<DeleteRequest>) -> Reply<WriteResponse> {
        not_mocked()
    }

    async fn begin(&self, _: Request<BeginRequest>) -> Reply<BeginResponse> {
        not_mocked()
    }

    async fn rollback_lost(&self, _: Request<RollbackLostRequest>) -> Reply<RollbackResponse> {
        not_mocked()
    }

    async fn rollback(&self, _: Request<RollbackRequest>) -> Reply<RollbackResponse> {
        not_mocked()
    }
}
