//! Each call in etcd's API, as gRPC and through the JSON gateway.

use base64::{Engine, prelude::BASE64_STANDARD};
use futures::StreamExt;
use neap_etcd_proto::*;
use neap_proto::{Error, ErrorKind, KeyRange, Result};
use serde_json::{Value, json};
use tonic::Code;

use super::{Answer, Call, Caller, Part, found, length, lines, number, parse};

impl Caller {
    pub(super) async fn over_etcd(&self, call: Call) -> Result<Answer> {
        const RANGE: &str = "/etcdserverpb.KV/Range";
        const PUT: &str = "/etcdserverpb.KV/Put";
        const DELETE: &str = "/etcdserverpb.KV/DeleteRange";
        fn written(header: Option<ResponseHeader>) -> Result<Part> {
            Ok(Part { position: header.expect("a header").revision as u64, keys: 0 })
        }
        let read = |range: RangeResponse| found(range.kvs.len());
        let put = |put: PutResponse| written(put.header);
        let deleted = |delete: DeleteRangeResponse| written(delete.header);
        let doing = |success| TxnRequest { success, ..Default::default() };
        let txn = match call {
            Call::Get(key) => return self.grpc(RANGE, vec![RangeRequest::key(key)], read).await,
            Call::Scan(KeyRange { start, end }) => {
                let request = RangeRequest { range_end: end, ..RangeRequest::key(start) };
                return self.grpc(RANGE, vec![request], read).await;
            }
            Call::Watch(ranges, after) => {
                let create = |KeyRange { start: key, end: range_end }| {
                    let start_revision = after as i64 + 1;
                    let create =
                        WatchCreateRequest { key, range_end, start_revision, ..Default::default() };
                    let request_union = Some(watch_request::RequestUnion::CreateRequest(create));
                    WatchRequest { request_union }
                };
                let read = |response: WatchResponse| match response.canceled {
                    true => Err(etcd_error(Code::Cancelled, &response.cancel_reason)),
                    false => found(response.events.len()),
                };
                let requests = ranges.into_iter().map(create).collect();
                return self.grpc("/etcdserverpb.Watch/Watch", requests, read).await;
            }
            Call::Put(key, value) => {
                return self.grpc(PUT, vec![PutRequest::new(key, value)], put).await;
            }
            Call::PutOnLease(key, id) => {
                let request = PutRequest { lease: id as i64, ..PutRequest::new(key, "") };
                return self.grpc(PUT, vec![request], put).await;
            }
            Call::Delete(key) => {
                let request = DeleteRangeRequest { key, ..Default::default() };
                return self.grpc(DELETE, vec![request], deleted).await;
            }
            Call::DeleteRange(KeyRange { start: key, end: range_end }) => {
                let request = DeleteRangeRequest { key, range_end, prev_kv: false };
                return self.grpc(DELETE, vec![request], deleted).await;
            }
            Call::Grant { ttl_s } => {
                let request = vec![LeaseGrantRequest { ttl: ttl_s as i64, id: 0 }];
                return self.grpc("/etcdserverpb.Lease/LeaseGrant", request, |()| found(0)).await;
            }
            Call::Renew(id) => {
                let path = "/etcdserverpb.Lease/LeaseKeepAlive";
                let request = vec![LeaseKeepAliveRequest { id: id as i64 }];
                return self.grpc(path, request, |()| found(0)).await;
            }
            Call::PutIfAbsent(key) => TxnRequest {
                compare: vec![Compare::equal(key.clone(), compare::TargetUnion::Version(0))],
                ..doing(vec![PutRequest::new(key, "").into()])
            },
            Call::Write(pairs) => {
                doing(pairs.into_iter().map(|(k, v)| PutRequest::new(k, v).into()).collect())
            }
            Call::Conditions(count) => {
                TxnRequest { compare: vec![Compare::default(); count], ..Default::default() }
            }
            Call::Nested(depth) => {
                (0..depth).fold(doing(Vec::new()), |inner, _| doing(vec![inner.into()]))
            }
        };
        self.grpc("/etcdserverpb.KV/Txn", vec![txn], |txn: TxnResponse| written(txn.header)).await
    }

    pub(super) async fn over_gateway(&self, call: Call) -> Result<Answer> {
        let text = |bytes: &[u8]| BASE64_STANDARD.encode(bytes);
        let keys =
            |keys: &KeyRange| json!({"key": text(&keys.start), "range_end": text(&keys.end)});
        let put = |key: &[u8], value: &[u8]| json!({ "key": text(key), "value": text(value) });
        let (path, body) = match call {
            Call::Get(key) => ("kv/range", json!({ "key": text(&key) }).to_string()),
            Call::Scan(range) => ("kv/range", keys(&range).to_string()),
            Call::Watch(ranges, after) => {
                let create = |range| {
                    let mut create = keys(range);
                    create["start_revision"] = (after + 1).to_string().into();
                    json!({ "create_request": create }).to_string()
                };
                ("watch", ranges.iter().map(create).collect())
            }
            Call::Put(key, value) => ("kv/put", put(&key, &value).to_string()),
            Call::PutIfAbsent(key) => {
                let compare = json!({ "key": text(&key), "version": 0 });
                let success = json!({ "request_put": put(&key, b"") });
                ("kv/txn", json!({ "compare": [compare], "success": [success] }).to_string())
            }
            Call::PutOnLease(key, id) => {
                ("kv/put", json!({ "key": text(&key), "lease": id.to_string() }).to_string())
            }
            Call::Delete(key) => ("kv/deleterange", json!({ "key": text(&key) }).to_string()),
            Call::DeleteRange(range) => ("kv/deleterange", keys(&range).to_string()),
            Call::Write(pairs) => {
                let puts = pairs.iter().map(|(k, v)| json!({ "request_put": put(k, v) }));
                ("kv/txn", json!({ "success": puts.collect::<Value>() }).to_string())
            }
            Call::Conditions(count) => {
                ("kv/txn", format!(r#"{{"compare":[{}{{}}]}}"#, "{},".repeat(count - 1)))
            }
            Call::Nested(depth) => {
                let (open, close) = (r#"{"success":[{"request_txn":"#, "}]}");
                ("kv/txn", format!("{}{{}}{}", open.repeat(depth), close.repeat(depth)))
            }
            Call::Grant { ttl_s } => ("lease/grant", json!({ "TTL": ttl_s }).to_string()),
            Call::Renew(id) => ("lease/keepalive", json!({ "ID": id.to_string() }).to_string()),
        };
        let response = self.http(&format!("POST /v3/{path}"), &[], body.into()).await?;
        let read = |line: Result<String>| {
            let line = parse(&line?);
            let message = line.get("result").unwrap_or(&line);
            match (line.get("error"), message["cancel_reason"].as_str()) {
                (Some(error), _) => Err(gateway_error(error)),
                (_, Some(reason)) => Err(etcd_error(Code::Cancelled, reason)),
                _ => Ok(Part {
                    position: number(&message["header"]["revision"]),
                    keys: length(&message["kvs"]) + length(&message["events"]),
                }),
            }
        };
        Ok(lines(response).map(read).boxed())
    }
}

/// A call's error has `code`, and a stream's has `grpc_code`.
pub(super) fn gateway_error(error: &Value) -> Error {
    let code = error["code"].as_i64().or(error["grpc_code"].as_i64()).unwrap_or(-1);
    etcd_error(Code::from_i32(code as i32), error["message"].as_str().unwrap_or_default())
}

/// etcd's API has no code for *limit*, so that reads as *invalid*.
pub(super) fn etcd_error(code: Code, message: &str) -> Error {
    let says = |words| message.contains(words);
    let kind = match code {
        _ if says("user name is empty") || says("invalid auth token") => ErrorKind::Unauthenticated,
        _ if says("permission denied") => ErrorKind::PermissionDenied,
        _ if says("too many requests") => ErrorKind::Busy,
        Code::InvalidArgument | Code::OutOfRange => ErrorKind::Invalid,
        _ => ErrorKind::Internal,
    };
    Error::new(kind, format!("{code:?}: {message}"))
}
