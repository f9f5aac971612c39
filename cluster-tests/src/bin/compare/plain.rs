//! Targets that make one plain call for each put and get: generated stubs, HTTP, and etcd's compare and put.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{SystemTime, UNIX_EPOCH},
};

use anyhow::{Context, Result, bail, ensure};
use base64::{Engine, prelude::BASE64_STANDARD};
use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper::{Request, client::conn::http1};
use hyper_util::rt::TokioIo;
use neap_bench::Target;
use neap_client::{RequestId, Timestamp};
use neap_cluster_tests::Wire;
use neap_etcd_proto::{
    self as etcd, Compare, RangeRequest, TxnRequest, compare::TargetUnion,
    kv_client::KvClient as EtcdKv,
};
use neap_proto::v1::{GetRequest, PutRequest, kv_client::KvClient};
use parking_lot::Mutex;
use serde_json::{Value, json};

#[derive(Clone)]
pub enum Plain {
    Stubs(Wire),
    Http(Http),
    /// etcd's JSON gateway.
    Gateway(Http),
    /// With each key's last known revision.
    CompareAndPut(Wire, Arc<Mutex<HashMap<Bytes, i64>>>),
}

/// One connection of HTTP/1.1.
#[derive(Clone)]
pub struct Http(String, Arc<tokio::sync::Mutex<http1::SendRequest<Full<Bytes>>>>);

impl Http {
    pub async fn connect(endpoint: &str) -> Result<Self> {
        let socket = tokio::net::TcpStream::connect(endpoint).await?;
        socket.set_nodelay(true)?;
        let (requests, connection) = http1::handshake(TokioIo::new(socket)).await?;
        tokio::spawn(connection);
        Ok(Self(endpoint.into(), Arc::new(requests.into())))
    }

    async fn send(&self, method: &str, path: &str, body: Bytes) -> Result<Bytes> {
        let request = Request::builder().method(method).uri(path).header("host", &self.0);
        let mut requests = self.1.lock().await;
        requests.ready().await?;
        let (head, body) =
            requests.send_request(request.body(Full::new(body))?).await?.into_parts();
        let body = body.collect().await?.to_bytes();
        ensure!(head.status.is_success(), "{}: {}", head.status, body.escape_ascii());
        Ok(body)
    }

    async fn post(&self, path: &str, body: Value) -> Result<Value> {
        Ok(serde_json::from_slice(&self.send("POST", path, body.to_string().into()).await?)?)
    }
}

fn path_of(key: &[u8]) -> String {
    format!("/v1/kv/{}", key.escape_ascii())
}

/// The revision of each key from `start` up to `end`.
pub async fn revisions(wire: Wire, start: Bytes, end: Bytes) -> Result<HashMap<Bytes, i64>> {
    let all = RangeRequest { range_end: end, keys_only: true, ..RangeRequest::key(start) };
    let found = EtcdKv::new(wire).max_decoding_message_size(usize::MAX).range(all).await?;
    Ok(found.into_inner().kvs.into_iter().map(|kv| (kv.key, kv.mod_revision)).collect())
}

async fn compare_and_put(
    wire: &Wire,
    known: &Mutex<HashMap<Bytes, i64>>,
    put: etcd::PutRequest,
) -> Result<()> {
    let mut revision = known.lock()[&put.key];
    loop {
        let txn = TxnRequest {
            compare: vec![Compare::equal(put.key.clone(), TargetUnion::ModRevision(revision))],
            success: vec![put.clone().into()],
            failure: vec![RangeRequest::key(put.key.clone()).into()],
        };
        let done = EtcdKv::new(wire.clone()).txn(txn).await?.into_inner();
        if done.succeeded {
            known.lock().insert(put.key, done.header.context("no header")?.revision);
            return Ok(());
        }
        revision = done.firsts().next().flatten().context("a key is missing")?.mod_revision;
    }
}

impl Target for Plain {
    async fn put(&self, key: &Bytes, value: &Bytes) -> Result<()> {
        match self {
            Self::Stubs(wire) => {
                let now = SystemTime::now().duration_since(UNIX_EPOCH)?.as_millis() as u64;
                let request_id = RequestId::new(Timestamp::from_unix_ms(now)).to_string();
                let (key, value) = (key.clone(), value.clone());
                let request = PutRequest { key, value, request_id, ..Default::default() };
                Ok(KvClient::new(wire.clone()).put(request).await.map(drop)?)
            }
            Self::Http(http) => http.send("PUT", &path_of(key), value.clone()).await.map(drop),
            Self::Gateway(http) => {
                let put = json!({"key": BASE64_STANDARD.encode(key), "value": BASE64_STANDARD.encode(value)});
                http.post("/v3/kv/put", put).await.map(drop)
            }
            Self::CompareAndPut(wire, known) => {
                compare_and_put(wire, known, etcd::PutRequest::new(key.clone(), value.clone()))
                    .await
            }
        }
    }

    async fn get(&self, key: &Bytes) -> Result<Option<Bytes>> {
        match self {
            Self::Stubs(wire) => {
                let request = GetRequest { key: key.clone(), ..Default::default() };
                Ok(KvClient::new(wire.clone()).get(request).await?.into_inner().value)
            }
            Self::Http(http) => http.send("GET", &path_of(key), Bytes::new()).await.map(Some),
            Self::Gateway(http) => {
                let found =
                    http.post("/v3/kv/range", json!({"key": BASE64_STANDARD.encode(key)})).await?;
                let value =
                    found["kvs"][0]["value"].as_str().map(|value| BASE64_STANDARD.decode(value));
                Ok(value.transpose()?.map(Bytes::from))
            }
            Self::CompareAndPut(..) => unmeasured(),
        }
    }

    async fn scan(&self, _: &Bytes, _: &Bytes, _: usize) -> Result<Vec<Bytes>> {
        unmeasured()
    }

    async fn update(&self, _: &[Bytes], _: fn(usize, &[u8]) -> Result<Vec<u8>>) -> Result<u64> {
        unmeasured()
    }

    async fn load(&self, _: &[(Bytes, Bytes)]) -> Result<()> {
        unmeasured()
    }

    async fn delete(&self, _: &Bytes, _: &Bytes) -> Result<()> {
        unmeasured()
    }
}

fn unmeasured<T>() -> Result<T> {
    bail!("no row measures that through plain calls")
}
