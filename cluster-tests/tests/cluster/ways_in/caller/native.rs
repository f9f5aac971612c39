//! Each call in Neap's own gRPC and HTTP APIs.

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use neap_cluster_tests::{http, stub::batch};
use neap_proto::{Error, ErrorKind, KeyRange, Result, v1};
use serde_json::Value;

use super::{Answer, Call, Caller, Part, Way, broken, found, length, lines, number, parse};

impl Caller {
    pub(super) async fn own_watch(&self, range: KeyRange, after: u64) -> Result<Answer> {
        if self.way == Way::Grpc {
            let keys = Some(v1::watch_request::Keys::Range(range));
            let request = v1::WatchRequest { keys, after: Some(after), previous: false };
            let read = |page: v1::WatchResponse| {
                found(page.commits.iter().map(|commit| commit.events.len()).sum())
            };
            return self.grpc("/neap.v1.Kv/Watch", vec![request], read).await;
        }
        let request = format!("GET /v1/watch?{}&after={after}", query(&range));
        let lines = lines(self.http(&request, &[], Bytes::new()).await?);
        let events = lines.try_filter_map(async |line| {
            let Some(data) = line.strip_prefix("data: ").map(parse) else { return Ok(None) };
            match data["events"].as_array() {
                Some(events) => found(events.len()).map(Some),
                None => Err(http_error(&data)),
            }
        });
        Ok(events.boxed())
    }

    pub(super) async fn over_grpc(&self, call: Call) -> Result<Answer> {
        use v1::Mutation;
        let write = match call {
            Call::Get(key) => {
                let request = v1::GetRequest { key, ..Default::default() };
                let read = |got: v1::GetResponse| found(got.value.iter().len());
                return self.grpc("/neap.v1.Kv/Get", vec![request], read).await;
            }
            Call::Scan(range) => {
                let keys = Some(v1::scan_request::Keys::Range(range));
                let request = v1::ScanRequest { keys, ..Default::default() };
                let read = |page: v1::ScanResponse| found(page.entries.len());
                return self.grpc("/neap.v1.Kv/Scan", vec![request], read).await;
            }
            Call::Grant { ttl_s } => {
                let request = v1::GrantLeaseRequest { ttl_ms: ttl_s * 1000, ..Default::default() };
                return self.grpc("/neap.v1.Leases/Grant", vec![request], |()| found(0)).await;
            }
            Call::Renew(id) => {
                let request = v1::RenewLeaseRequest { id };
                return self.grpc("/neap.v1.Leases/Renew", vec![request], |()| found(0)).await;
            }
            Call::Put(key, value) => batch([Mutation::put(key, value)]),
            Call::PutIfAbsent(key) => v1::WriteRequest {
                conditions: vec![v1::Condition { key: key.clone(), ..Default::default() }],
                ..batch([Mutation::put(key, Bytes::new())])
            },
            Call::PutOnLease(key, id) => batch([Mutation::put_with_lease(key, Bytes::new(), id)]),
            Call::Delete(key) => batch([Mutation::delete(key)]),
            Call::DeleteRange(range) => batch([Mutation::delete_range(range)]),
            Call::Write(pairs) => batch(pairs.into_iter().map(|(k, v)| Mutation::put(k, v))),
            Call::Conditions(count) => {
                v1::WriteRequest { conditions: vec![Default::default(); count], ..batch([]) }
            }
            Call::Watch(..) | Call::Nested(_) => unreachable!(),
        };
        let read = |done: v1::WriteResponse| Ok(Part { position: done.timestamp, keys: 0 });
        self.grpc("/neap.v1.Kv/Write", vec![write], read).await
    }

    pub(super) async fn over_http(&self, call: Call) -> Result<Answer> {
        let on = |method: &str, key: &[u8]| format!("{method} /v1/kv/{}", percent(key));
        let (request, headers, body) = match call {
            Call::Get(key) => {
                let response = self.http(&on("GET", &key), &[], Bytes::new()).await?;
                let read = async { response.bytes().await.map_err(broken).and(found(1)) };
                return Ok(stream::once(read).boxed());
            }
            Call::Scan(range) => return self.pages(format!("/v1/kv?{}", query(&range))).await,
            Call::Put(key, value) => (on("PUT", &key), &[][..], value),
            Call::PutIfAbsent(key) => (on("PUT", &key), &[("if-none-match", "*")][..], "".into()),
            Call::PutOnLease(key, id) => {
                (format!("{}?lease={id}", on("PUT", &key)), &[][..], "".into())
            }
            Call::Delete(key) => (on("DELETE", &key), &[][..], "".into()),
            _ => unreachable!(),
        };
        let done = self.http(&request, headers, body).await?.json().await.map_err(broken)?;
        Ok(stream::iter([Ok(Part { position: number(&done["timestamp"]), keys: 0 })]).boxed())
    }

    /// Asks for each page of a scan when the one before has been read.
    async fn pages(&self, path: String) -> Result<Answer> {
        let first = self.http(&format!("GET {path}"), &[], Bytes::new()).await?;
        let next = |(caller, response): (Self, Option<http::Response>)| async move {
            let Some(response) = response else { return Ok(None) };
            let page = response.json().await.map_err(broken)?;
            let next = match page["next"].as_str() {
                Some(path) => Some(caller.http(&format!("GET {path}"), &[], Bytes::new()).await?),
                None => None,
            };
            Ok(Some((found(length(&page["entries"]))?, (caller, next))))
        };
        Ok(stream::try_unfold((self.clone(), Some(first)), next).boxed())
    }
}

fn percent(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("%{byte:02x}")).collect()
}

fn query(range: &KeyRange) -> String {
    format!("from={}&to={}", percent(&range.start), percent(&range.end))
}

pub(super) fn http_error(error: &Value) -> Error {
    let kind = match error["kind"].as_str() {
        Some("invalid") => ErrorKind::Invalid,
        Some("limit") => ErrorKind::Limit,
        Some("busy") => ErrorKind::Busy,
        Some("unauthenticated") => ErrorKind::Unauthenticated,
        Some("permission_denied") => ErrorKind::PermissionDenied,
        _ => ErrorKind::Internal,
    };
    Error::new(kind, error.to_string())
}
