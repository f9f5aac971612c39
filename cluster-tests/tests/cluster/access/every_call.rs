//! The right that each call needs, on gRPC and HTTP, as one table.

use std::collections::BTreeSet;

use anyhow::{Context, Result};
use bytes::Bytes;
use futures::stream;
use neap_client::{ErrorKind, KeyRange, RequestId, Rights};
use neap_cluster_tests::{
    Cluster, Wire, http,
    stub::{Stub, batch, put, refusal},
};
use neap_proto::{
    Error,
    counter::Update,
    v1::{
        self, admin_client::AdminClient, batch_pipeline_client::BatchPipelineClient,
        feeds_client::FeedsClient, kv_client::KvClient, leases_client::LeasesClient,
        pipeline_client::PipelineClient,
    },
};
use prost::Message;
use serde_json::json;
use tonic::Status;

use super::on;

/// Who may make a call, beyond an administrator.
#[derive(Clone, Copy, PartialEq)]
enum Needs {
    AnyToken,
    /// A right to the keys under `app/`.
    Keys,
    /// The token that began the transaction.
    Ownership,
    Monitor,
    Admin,
}

/// Every call, as its method and then how it is varied; and every request of the HTTP API.
const CALLS: &[(&str, Needs)] = &[
    ("Kv/Get", Needs::Keys),
    ("Kv/Get in a transaction", Needs::Ownership),
    ("Kv/Get for update", Needs::Keys),
    ("Kv/Get for update in a transaction", Needs::Ownership),
    ("Kv/Get with a read set", Needs::Keys),
    ("Kv/Get that begins", Needs::Keys),
    ("Kv/MultiGet", Needs::Keys),
    ("Kv/Scan", Needs::Keys),
    ("Kv/ScanPage", Needs::Keys),
    ("Kv/ScanPage in a transaction", Needs::Ownership),
    ("Kv/Usage", Needs::Keys),
    ("Kv/Put", Needs::Keys),
    ("Kv/Put in a transaction", Needs::Ownership),
    ("Kv/Add", Needs::Keys),
    ("Kv/Delete", Needs::Keys),
    ("Kv/Delete a range", Needs::Keys),
    ("Kv/Write", Needs::Keys),
    ("Kv/Write an append", Needs::Keys),
    ("Kv/Write a max", Needs::Keys),
    ("Kv/Write an ack", Needs::Keys),
    ("Kv/Write a condition", Needs::Keys),
    ("Kv/Write a read set", Needs::Keys),
    ("Kv/Write that commits in a transaction", Needs::Ownership),
    ("Kv/Watch", Needs::Keys),
    ("Kv/History", Needs::Keys),
    ("Kv/Begin", Needs::AnyToken),
    ("Kv/Commit", Needs::Ownership),
    ("Kv/Rollback", Needs::Ownership),
    ("Kv/RollbackLost", Needs::AnyToken),
    ("Kv/Resolve", Needs::AnyToken),
    ("Kv/TakeSnapshot", Needs::AnyToken),
    ("Kv/Pin", Needs::AnyToken),
    ("Leases/Grant", Needs::AnyToken),
    ("Leases/Renew", Needs::AnyToken),
    ("Leases/Revoke", Needs::AnyToken),
    ("Leases/List", Needs::AnyToken),
    ("Feeds/Create", Needs::Keys),
    ("Feeds/Create under a shared name", Needs::Keys),
    ("Feeds/List", Needs::AnyToken),
    ("Feeds/List one", Needs::Keys),
    ("Feeds/Delete", Needs::Keys),
    ("Pipeline/Exchange a get", Needs::Keys),
    ("Pipeline/Exchange a multi-get", Needs::Keys),
    ("Pipeline/Exchange a scan", Needs::Keys),
    ("Pipeline/Exchange a write", Needs::Keys),
    ("BatchPipeline/Exchange a get", Needs::Keys),
    ("BatchPipeline/Exchange a scan", Needs::Keys),
    ("BatchPipeline/Exchange a write", Needs::Keys),
    ("Admin/Status", Needs::Monitor),
    ("Admin/Activity", Needs::Monitor),
    ("Admin/ListTransactions", Needs::Monitor),
    ("Admin/AbortTransaction", Needs::Admin),
    ("Admin/Collect", Needs::Admin),
    ("Admin/Configure", Needs::Admin),
    ("Admin/ChangeMembers", Needs::Admin),
    ("Admin/Verify", Needs::Admin),
    ("Admin/Restore", Needs::Admin),
    ("Admin/CreateToken", Needs::Admin),
    ("Admin/ListTokens", Needs::Admin),
    ("Admin/RevokeToken", Needs::Admin),
    ("GET /v1/kv/KEY", Needs::Keys),
    ("GET /v1/kv/KEY?txn=TXN", Needs::Ownership),
    ("HEAD /v1/kv/KEY", Needs::Keys),
    ("PUT /v1/kv/KEY", Needs::Keys),
    ("PUT /v1/kv/KEY?txn=TXN", Needs::Ownership),
    ("DELETE /v1/kv/KEY", Needs::Keys),
    ("DELETE /v1/kv/KEY?txn=TXN", Needs::Ownership),
    ("GET /v1/kv?prefix=KEY", Needs::Keys),
    ("GET /v1/kv?prefix=KEY&txn=TXN", Needs::Ownership),
    ("GET /v1/watch?prefix=KEY", Needs::Keys),
    ("GET /v1/watch?key=KEY", Needs::Keys),
    ("POST /v1/txn", Needs::AnyToken),
    ("POST /v1/txn/TXN/commit", Needs::Ownership),
    ("POST /v1/txn/TXN/rollback", Needs::Ownership),
    ("DELETE /v1/kv?prefix=KEY", Needs::Keys),
    ("POST /v1/get", Needs::Keys),
    ("POST /v1/get?txn=TXN", Needs::Ownership),
    ("POST /v1/batch", Needs::Keys),
    ("POST /v1/batch?txn=TXN", Needs::Ownership),
    ("GET /v1/leases", Needs::AnyToken),
    ("POST /v1/leases?ttl=1s", Needs::AnyToken),
    ("POST /v1/leases/LEASE/renew", Needs::AnyToken),
    ("DELETE /v1/leases/LEASE", Needs::AnyToken),
    ("PUT /v1/feeds/FEED?prefix=KEY", Needs::Keys),
    ("GET /v1/feeds", Needs::AnyToken),
    ("GET /v1/feeds/FEED", Needs::Keys),
    ("GET /v1/feeds/FEED/read", Needs::Keys),
    ("POST /v1/feeds/FEED/ack?timestamp=1", Needs::Keys),
    ("DELETE /v1/feeds/FEED", Needs::Keys),
    ("GET /v1/openapi.json", Needs::AnyToken),
];

async fn over_http(request: &str, wire: Wire, txn: &str) -> Result<(), Status> {
    let key = if request.contains("TXN") { "shared/key" } else { "app/key" };
    let body = match request {
        _ if request.starts_with("POST /v1/get") => json!({ "keys": [key] }),
        _ if request.starts_with("POST /v1/batch") => {
            json!({ "writes": [{ "type": "delete", "key": key }] })
        }
        _ => json!({}),
    };
    let request = request
        .replace("KEY", key)
        .replace("TXN", txn)
        .replace("LEASE", "1")
        .replace("FEED", "app%2Ffeed");
    let kind =
        match http::send(wire, &request, &[], body.to_string()).await.expect("an answer").status {
            200 | 404 => return Ok(()),
            409 => ErrorKind::Conflict,
            410 => ErrorKind::Expired,
            401 => ErrorKind::Unauthenticated,
            403 => ErrorKind::PermissionDenied,
            other => panic!("{request} got {other}"),
        };
    Err(Error::new(kind, "").into())
}

/// Each method with each path, as the OpenAPI document lists them.
async fn http_routes(wire: Wire) -> Result<Vec<String>> {
    let document = http::send(wire, "GET /v1/openapi.json", &[], "").await?.json().await?;
    let mut routes = Vec::new();
    for (path, methods) in document["paths"].as_object().context("no paths")? {
        let part = |part: &str| {
            part.strip_prefix('{')
                .map_or(part.into(), |name| name.trim_end_matches('}').to_uppercase())
        };
        let path = path.split('/').map(part).collect::<Vec<String>>().join("/");
        let methods = methods.as_object().context("no methods")?.keys();
        routes.extend(methods.map(|method| format!("{} {path}", method.to_uppercase())));
    }
    Ok(routes)
}

pub async fn piped(wire: Wire, kind: v1::call::Kind) -> Result<(), Status> {
    let call = v1::Call { kind: Some(kind), ..Default::default() };
    let mut replies = PipelineClient::new(wire).exchange(stream::iter([call])).await?.into_inner();
    failure_in(replies.message().await?)
}

async fn batched(wire: Wire, kind: v1::call::Kind) -> Result<(), Status> {
    let calls = v1::Calls { calls: vec![v1::Call { kind: Some(kind), ..Default::default() }] };
    let mut replies =
        BatchPipelineClient::new(wire).exchange(stream::iter([calls])).await?.into_inner();
    failure_in(replies.message().await?.and_then(|mut message| message.replies.pop()))
}

fn failure_in(reply: Option<v1::Reply>) -> Result<(), Status> {
    match reply {
        Some(v1::Reply { kind: Some(v1::reply::Kind::Error(error)), .. }) => {
            Err(Error::from(error).into())
        }
        reply => reply.map(drop).ok_or_else(|| Status::unknown("no reply")),
    }
}

async fn make(
    call: &str,
    wire: Wire,
    txn: &str,
    now: v1::TakeSnapshotResponse,
) -> Result<(), Status> {
    use v1::{call::Kind, delete_request::Keys};
    let (mut kv, mut admin) = (KvClient::new(wire.clone()), AdminClient::new(wire.clone()));
    let (mut leases, mut feeds) = (LeasesClient::new(wire.clone()), FeedsClient::new(wire.clone()));
    let inside = call.ends_with("transaction").then(|| txn.to_owned());
    // In a transaction the key is one that every token may use, so that only its owner matters.
    let key = Bytes::from(if inside.is_some() { "shared/key" } else { "app/key" });
    let get = v1::GetRequest { key: key.clone(), txn: inside.clone(), ..Default::default() };
    let multi_get =
        v1::MultiGetRequest { keys: vec!["shared/key".into(), key.clone()], ..Default::default() };
    let scan = v1::ScanRequest {
        keys: Some(v1::scan_request::Keys::Prefix(key.clone())),
        txn: inside.clone(),
        ..Default::default()
    };
    let (shared, write) =
        (batch([put("shared/key", "")]), batch([put("shared/key", ""), put(&key, "1")]));
    let delete = |keys| v1::DeleteRequest { keys: Some(keys), ..Default::default() };
    match call.trim_end_matches(" in a transaction") {
        "Kv/Get" => kv.get(get).await.map(drop),
        _ if call.contains(" /v1/") => over_http(call, wire, txn).await,
        "Kv/Get that begins" => {
            kv.get(v1::GetRequest { begin: Some(Default::default()), ..get }).await.map(drop)
        }
        "Kv/Write that commits" => {
            kv.write(v1::WriteRequest { txn: inside, commit: true, ..shared }).await.map(drop)
        }
        "Kv/Get for update" => {
            let turn_id = inside.is_none().into();
            kv.get(v1::GetRequest { for_update: true, turn_id, ..get }).await.map(drop)
        }
        "Kv/Get with a read set" => {
            let (at, snapshot) = (Some(now.snapshot), now.snapshot);
            let reads = Some(v1::ReadSet { snapshot, keys: vec![key], ranges: Vec::new() });
            let key = "shared/key".into();
            kv.get(v1::GetRequest { key, for_update: true, turn_id: 1, at, reads, ..get })
                .await
                .map(drop)
        }
        "Leases/Grant" => leases
            .grant(v1::GrantLeaseRequest { ttl_ms: 1000, ..Default::default() })
            .await
            .map(drop),
        "Leases/Renew" => leases.renew(v1::RenewLeaseRequest { id: 1 }).await.map(drop),
        "Leases/Revoke" => {
            leases.revoke(v1::RevokeLeaseRequest { id: 1, ..Default::default() }).await.map(drop)
        }
        "Leases/List" => leases.list(v1::ListLeasesRequest::default()).await.map(drop),
        "Feeds/Create" | "Feeds/Create under a shared name" => {
            let name = if call == "Feeds/Create" { "app/feed" } else { "shared/feed" }.into();
            let range = Some(KeyRange::prefix(key));
            feeds
                .create(v1::CreateFeedRequest { name, range, ..Default::default() })
                .await
                .map(drop)
        }
        "Feeds/List" => feeds.list(v1::ListFeedsRequest::default()).await.map(drop),
        "Feeds/List one" => feeds
            .list(v1::ListFeedsRequest { name: "shared/feed".into(), for_backup_at: None })
            .await
            .map(drop),
        "Feeds/Delete" => feeds
            .delete(v1::DeleteFeedRequest { name: "app/feed".into(), ..Default::default() })
            .await
            .map(drop),
        "Kv/Write an append" => {
            kv.write(batch([v1::Mutation::append(key, "".into())])).await.map(drop)
        }
        "Kv/Write a max" => kv.write(batch([Update::Max(1).to_mutation(key)])).await.map(drop),
        "Kv/Write an ack" => {
            let ack =
                v1::mutation::Ack { feed: "app/feed".into(), timestamp: 1, ..Default::default() };
            kv.write(batch([v1::Mutation::ack(ack)])).await.map(drop)
        }
        "Kv/RollbackLost" => kv.rollback_lost(v1::RollbackLostRequest::default()).await.map(drop),
        "Kv/MultiGet" => kv.multi_get(multi_get).await.map(drop),
        "Kv/Scan" => kv.scan(scan).await.map(drop),
        "Kv/ScanPage" => kv.scan_page(scan).await.map(drop),
        "Kv/Usage" => {
            kv.usage(v1::UsageRequest { prefix: key, ..Default::default() }).await.map(drop)
        }
        "Kv/Put" => kv
            .put(v1::PutRequest { key, value: "1".into(), txn: inside, ..Default::default() })
            .await
            .map(drop),
        "Kv/Add" => kv.add(v1::AddRequest { key, ..Default::default() }).await.map(drop),
        "Kv/Delete" => kv.delete(delete(Keys::Key(key))).await.map(drop),
        "Kv/Delete a range" => kv.delete(delete(Keys::Prefix("app/".into()))).await.map(drop),
        "Kv/Write" => kv.write(write).await.map(drop),
        "Kv/Write a condition" => kv
            .write(v1::WriteRequest {
                conditions: vec![v1::Condition { key, version: 0, created: 0 }],
                ..shared
            })
            .await
            .map(drop),
        "Kv/Write a read set" => {
            let reads = Some(v1::ReadSet {
                snapshot: now.snapshot,
                keys: Vec::new(),
                ranges: vec![KeyRange::prefix("app/")],
            });
            kv.write(v1::WriteRequest { reads, ..shared }).await.map(drop)
        }
        "Kv/Watch" => kv
            .watch(v1::WatchRequest {
                keys: Some(v1::watch_request::Keys::Prefix(key)),
                ..Default::default()
            })
            .await
            .map(drop),
        "Kv/History" => kv.history(v1::HistoryRequest { key, before: None }).await.map(drop),
        "Kv/Begin" => kv.begin(v1::BeginRequest::default()).await.map(drop),
        "Kv/Commit" => kv.commit(v1::CommitRequest { txn: txn.into() }).await.map(drop),
        "Kv/Rollback" => kv.rollback(v1::RollbackRequest { txn: txn.into() }).await.map(drop),
        "Kv/Resolve" => kv
            .resolve(v1::ResolveRequest {
                request_id: RequestId::new(now.cluster_time.into()).to_string(),
            })
            .await
            .map(drop),
        "Kv/TakeSnapshot" => {
            kv.take_snapshot(v1::TakeSnapshotRequest { stale: true }).await.map(drop)
        }
        "Kv/Pin" => {
            kv.pin(v1::PinRequest { pin_id: vec![7; 16].into(), timestamp: None }).await.map(drop)
        }
        "Pipeline/Exchange a get" => piped(wire, Kind::Get(get)).await,
        "Pipeline/Exchange a multi-get" => piped(wire, Kind::MultiGet(multi_get)).await,
        "Pipeline/Exchange a scan" => piped(wire, Kind::ScanPage(scan)).await,
        "Pipeline/Exchange a write" => piped(wire, Kind::Write(write)).await,
        "BatchPipeline/Exchange a get" => batched(wire, Kind::Get(get)).await,
        "BatchPipeline/Exchange a scan" => batched(wire, Kind::ScanPage(scan)).await,
        "BatchPipeline/Exchange a write" => {
            let request_id = neap_client::RequestId::new(now.cluster_time.into()).to_string();
            batched(wire, Kind::Write(v1::WriteRequest { request_id, ..write })).await
        }
        "Admin/Status" => admin.status(v1::StatusRequest { local: true }).await.map(drop),
        "Admin/Activity" => admin.activity(v1::ActivityRequest {}).await.map(drop),
        "Admin/ListTransactions" => {
            admin.list_transactions(v1::ListTransactionsRequest {}).await.map(drop)
        }
        "Admin/AbortTransaction" => {
            admin.abort_transaction(v1::AbortTransactionRequest::default()).await.map(drop)
        }
        "Admin/Collect" => admin.collect(v1::CollectRequest {}).await.map(drop),
        "Admin/Configure" => admin.configure(v1::ConfigureRequest::default()).await.map(drop),
        "Admin/ChangeMembers" => {
            admin.change_members(v1::ChangeMembersRequest::default()).await.map(drop)
        }
        "Admin/Verify" => admin.verify(v1::VerifyRequest {}).await.map(drop),
        "Admin/Restore" => admin.restore(v1::RestoreRequest::default()).await.map(drop),
        "Admin/CreateToken" => {
            admin.create_token(v1::CreateTokenRequest::default()).await.map(drop)
        }
        "Admin/ListTokens" => admin.list_tokens(v1::ListTokensRequest {}).await.map(drop),
        "Admin/RevokeToken" => {
            admin.revoke_token(v1::RevokeTokenRequest::default()).await.map(drop)
        }
        other => panic!("{other} is in the table, and is not made here"),
    }
}

#[tokio::test]
async fn every_call_is_refused_to_every_token_that_lacks_its_right() -> Result<()> {
    let files = prost_types::FileDescriptorSet::decode(v1::DESCRIPTOR)?.file;
    let methods = |service: &prost_types::ServiceDescriptorProto| {
        service
            .method
            .iter()
            .map(|method| format!("{}/{}", service.name(), method.name()))
            .collect::<Vec<_>>()
    };
    let cluster = Cluster::of(3).secured().start().await;
    let calls = files.iter().flat_map(|file| &file.service).flat_map(methods);
    let served: BTreeSet<_> = calls.chain(http_routes(cluster[1].channel()).await?).collect();
    let unvaried = |call: &str| {
        call.split(if call.contains(" /v1/") { '?' } else { ' ' }).next().map(String::from)
    };
    let tried = CALLS.iter().filter_map(|(call, _)| unvaried(call)).collect();
    assert_eq!(served, tried, "the table must have every call");

    let (root, (leader, followers)) = (cluster.client().await, cluster.roles().await);
    let with_shared = |prefix: &'static str| {
        let prefixes = vec![prefix.into(), "shared/".into()];
        Rights { read: prefixes.clone(), write: prefixes, ..Rights::default() }
    };
    let app = root.create_token("app", with_shared("app/")).await?;
    let other = root.create_token("other", with_shared("apple/")).await?;
    let monitor = root.create_token("monitor", Rights { monitor: true, ..on("shared/") }).await?;
    let admin = root.create_token("admin", Rights { admin: true, ..Rights::default() }).await?;
    let revoked = root.create_token("revoked", Rights { admin: true, ..Rights::default() }).await?;
    root.revoke_token("revoked").await?;
    cluster.agreed_contents().await;

    // The transactions live on one follower and are called through the other, so every call is forwarded.
    let wire = |token: Option<&str>, node| {
        cluster.credentials().with_token(token).wire(&cluster[node].endpoint())
    };
    let callers = [
        ("no token", None, None),
        ("a wrong one", Some("neap_0123456789abcdef0123456789abcdef"), None),
        ("a revoked one", Some(&revoked[..]), None),
        ("another prefix", Some(&other), Some(&[][..])),
        ("a monitor", Some(&monitor), Some(&[Needs::Monitor])),
        ("an administrator", Some(&admin), Some(&[Needs::Keys, Needs::Monitor, Needs::Admin])),
        ("the owner", Some(&app), Some(&[Needs::Keys, Needs::Ownership])),
    ]
    .map(|(who, token, has)| (who, wire(token, followers[0]), has));
    let mut owner = Stub::new(wire(Some(&app), followers[1]));
    for &(call, needs) in CALLS {
        let (txn, now) = (owner.begin_txn().await?.txn, cluster[leader].kv().now().await?);
        for (who, wire, has) in &callers {
            let expected = match has {
                None => Some(ErrorKind::Unauthenticated),
                Some(has) if needs != Needs::AnyToken && !has.contains(&needs) => {
                    Some(ErrorKind::PermissionDenied)
                }
                Some(_) => None,
            };
            let failure = make(call, wire.clone(), &txn, now)
                .await
                .err()
                .map(|status| refusal::<()>(Err(status)).kind());
            // Some are empty, and some lose to the caller before: both come after the check.
            let past_the_check =
                [ErrorKind::Invalid, ErrorKind::Conflict, ErrorKind::ConditionFailed];
            let may_name_nothing =
                ["lease", "feed", "an ack"].iter().any(|what| call.to_lowercase().contains(what));
            let names_nothing = |kind| kind == ErrorKind::Expired && may_name_nothing;
            assert_eq!(
                failure.filter(|&kind| !past_the_check.contains(&kind) && !names_nothing(kind)),
                expected,
                "{call} by {who}"
            );
        }
    }
    Ok(())
}
