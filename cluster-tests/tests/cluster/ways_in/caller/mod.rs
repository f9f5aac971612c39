//! Says one [`Call`] in the protocol of each way in, and reads the answers back into one form.

mod etcd;
mod native;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream, stream::BoxStream};
use neap_cluster_tests::{Credentials, Node, PATIENCE, Wire, http, within_patience};
use neap_proto::{Error, KeyRange, Result};
use prost::Message;
use serde_json::Value;
use tonic::{Request, Status, client::Grpc, transport::Endpoint};
use tonic_prost::ProstCodec;

use self::{
    etcd::{etcd_error, gateway_error},
    native::http_error,
};

/// Small, so that an answer that is not read waits in the node.
const STREAM_WINDOW_BYTES: u32 = 64 << 10;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Way {
    Grpc,
    Http,
    Etcd,
    /// etcd's JSON gateway.
    Gateway,
}

pub const WAYS: [Way; 4] = [Way::Grpc, Way::Http, Way::Etcd, Way::Gateway];

#[derive(Clone)]
pub enum Call {
    Get(Bytes),
    Scan(KeyRange),
    /// A watch of each range, after a [`Part::position`]. etcd's API has them all on one stream.
    Watch(Vec<KeyRange>, u64),
    Put(Bytes, Bytes),
    PutIfAbsent(Bytes),
    PutOnLease(Bytes, u64),
    Delete(Bytes),
    DeleteRange(KeyRange),
    /// Puts, in one commit.
    Write(Vec<(Bytes, Bytes)>),
    /// A commit with this many conditions, each as short as the protocol allows.
    Conditions(usize),
    /// A transaction with others nested this deep in it.
    Nested(usize),
    Grant {
        ttl_s: u64,
    },
    Renew(u64),
}

/// One message of an answer.
#[derive(Default)]
pub struct Part {
    /// For a write: its timestamp, or in etcd's API its revision.
    pub position: u64,
    /// The entries or events in it.
    pub keys: usize,
}

/// It is read from the connection only as it is polled.
pub type Answer = BoxStream<'static, Result<Part>>;

/// One connection, through one way in.
#[derive(Clone)]
pub struct Caller {
    way: Way,
    wire: Wire,
}

impl Way {
    pub fn is_etcd(self) -> bool {
        matches!(self, Self::Etcd | Self::Gateway)
    }

    /// Whether its protocol can say `call`.
    pub fn has(self, call: &Call) -> bool {
        use Call::*;
        match call {
            Nested(_) => self.is_etcd(),
            DeleteRange(_) | Write(_) | Conditions(_) | Grant { .. } | Renew(_) => {
                self != Self::Http
            }
            _ => true,
        }
    }

    pub fn caller(self, node: &Node, token: Option<&str>) -> Caller {
        let address = if self.is_etcd() { node.etcd_endpoint() } else { node.endpoint() };
        let channel = Endpoint::from_shared(format!("http://{address}"))
            .expect("a valid address")
            .initial_stream_window_size(STREAM_WINDOW_BYTES)
            .initial_connection_window_size(1 << 30)
            .connect_lazy();
        Caller { way: self, wire: Credentials::default().with_token(token).over(channel) }
    }
}

/// Reads on until `keys` entries or events have come.
pub async fn read_keys(answer: &mut Answer, keys: usize) -> Result<()> {
    let mut seen = 0;
    within_patience("the keys", async {
        while seen < keys {
            seen += answer.try_next().await?.ok_or_else(|| Error::internal("it has ended"))?.keys;
        }
        assert_eq!(seen, keys, "too many keys came");
        Ok(())
    })
    .await
}

impl Caller {
    /// Makes the call and reads the whole answer, or of a watch the first event.
    pub async fn call(&self, call: Call) -> Result<Part> {
        let is_watch = matches!(call, Call::Watch(..));
        let (mut answer, mut sum) = (self.open(call).await?, Part::default());
        while !(is_watch && sum.keys > 0)
            && let Some(part) = within_patience("an answer", answer.try_next()).await?
        {
            sum = Part { position: part.position, keys: sum.keys + part.keys };
        }
        Ok(sum)
    }

    /// Returns the position of the put.
    pub async fn put(&self, key: &str, value: impl Into<Bytes>) -> Result<u64> {
        Ok(self.call(Call::Put(key.to_owned().into(), value.into())).await?.position)
    }

    /// Makes the call, and waits only for the head of its answer.
    pub async fn open(&self, call: Call) -> Result<Answer> {
        within_patience("a call", async {
            match (self.way, call) {
                (Way::Grpc | Way::Http, Call::Watch(ranges, after)) => {
                    let watches = ranges.into_iter().map(|range| self.own_watch(range, after));
                    Ok(stream::select_all(futures::future::try_join_all(watches).await?).boxed())
                }
                (Way::Grpc, call) => self.over_grpc(call).await,
                (Way::Http, call) => self.over_http(call).await,
                (Way::Etcd, call) => self.over_etcd(call).await,
                (Way::Gateway, call) => self.over_gateway(call).await,
            }
        })
        .await
    }

    /// Calls any method as a stream, so that even a single response stays unread.
    async fn grpc<Q: Message + 'static, A: Message + Default + 'static>(
        &self,
        path: &'static str,
        requests: Vec<Q>,
        read: fn(A) -> Result<Part>,
    ) -> Result<Answer> {
        let way = self.way;
        let error = move |status: Status| match way {
            Way::Grpc => Error::from_status(&status).unwrap_or_else(|| Error::internal(status)),
            _ => etcd_error(status.code(), status.message()),
        };
        let mut grpc = Grpc::new(self.wire.clone()).max_decoding_message_size(usize::MAX);
        grpc.ready().await.map_err(Error::internal)?;
        let mut request = Request::new(stream::iter(requests));
        request.set_timeout(PATIENCE);
        let call = grpc.streaming(request, path.parse().expect("a path"), ProstCodec::default());
        let responses = call.await.map_err(error)?.into_inner();
        Ok(responses.map(move |response| read(response.map_err(error)?)).boxed())
    }

    async fn http(
        &self,
        request: &str,
        headers: &[(&str, &str)],
        body: Bytes,
    ) -> Result<http::Response> {
        let response =
            http::send(self.wire.clone(), request, headers, body).await.map_err(broken)?;
        if response.status == 200 {
            return Ok(response);
        }
        let error = response.json().await.map_err(broken)?;
        Err(if self.way == Way::Http { http_error(&error) } else { gateway_error(&error) })
    }
}

fn found(keys: usize) -> Result<Part> {
    Ok(Part { position: 0, keys })
}

fn broken(error: anyhow::Error) -> Error {
    Error::internal(format!("{error:#}"))
}

fn lines(response: http::Response) -> BoxStream<'static, Result<String>> {
    let next = |mut response: http::Response| async move {
        Ok(response.line().await.map_err(broken)?.map(|line| (line, response)))
    };
    stream::try_unfold(response, next).boxed()
}

fn parse(text: &str) -> Value {
    serde_json::from_str(text).unwrap_or_else(|error| panic!("{error} in {text:.200}"))
}

fn number(json: &Value) -> u64 {
    json.as_str().and_then(|text| text.parse().ok()).unwrap_or(0)
}

fn length(json: &Value) -> usize {
    json.as_array().map_or(0, Vec::len)
}
