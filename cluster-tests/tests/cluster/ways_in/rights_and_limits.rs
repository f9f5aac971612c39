//! One table of calls and their verdicts, which every way in must give alike.

use std::{collections::HashMap, time::Duration};

use anyhow::Result;
use bytes::Bytes;
use neap_client::{Batch, ErrorKind, KeyRange, Rights, limits::*};
use neap_cluster_tests::{Cluster, Node};

use super::{
    caller::{Call, Call::*, WAYS},
    pairs, value,
};

/// Success, or the kind of the refusal with some words of its message.
type Verdict = Result<(), (ErrorKind, &'static str)>;

const ALLOWED: Verdict = Ok(());
const UNKNOWN: Verdict = Err((ErrorKind::Unauthenticated, ""));
const DENIED: Verdict = Err((ErrorKind::PermissionDenied, ""));

fn limit(words: &'static str) -> Verdict {
    Err((ErrorKind::Limit, words))
}

/// Who calls, what the case is, the call, and its verdict. `app/key` was written after `before`, and the token
/// `app` owns `lease`.
fn cases(before: u64, lease: u64) -> Vec<(&'static str, &'static str, Call, Verdict)> {
    let (key, app) = (|| Bytes::from("app/key"), || KeyRange::prefix("app/"));
    let wider = || KeyRange::new("app/", "app1");
    let long = |bytes| Bytes::from(format!("{:k<bytes$}", "app/"));
    let mixed = |key: Bytes, value| Write(vec![("app/fine".into(), "".into()), (key, value)]);

    let mut cases = Vec::new();
    // With the verdicts for a token that may only read, and for one that may only write.
    for (what, call, reader, writer) in [
        ("get", Get(key()), ALLOWED, DENIED),
        ("scan", Scan(app()), ALLOWED, DENIED),
        ("watch", Watch(vec![app()], before), ALLOWED, DENIED),
        ("put", Put(key(), value(1)), DENIED, ALLOWED),
        ("put if absent", PutIfAbsent("app/new".into()), DENIED, DENIED),
        ("put on a lease", PutOnLease("app/leased".into(), lease), DENIED, DENIED),
        ("renew", Renew(lease), DENIED, DENIED),
        ("write", Write(pairs("app/", 2, 1)), DENIED, ALLOWED),
        ("delete", Delete("app/new".into()), DENIED, ALLOWED),
        ("delete a range", DeleteRange(KeyRange::prefix("app/0")), DENIED, ALLOWED),
    ] {
        let verdicts = [
            ("no token", UNKNOWN),
            ("wrong", UNKNOWN),
            ("revoked", UNKNOWN),
            ("neighbour", DENIED),
            ("monitor", DENIED),
            ("reader", reader),
            ("writer", writer),
            ("app", ALLOWED),
        ];
        cases.extend(verdicts.map(|(who, verdict)| (who, what, call.clone(), verdict)));
    }
    let century_s = TTL_MAX.as_secs();
    cases.extend([
        ("reader", "grant", Grant { ttl_s: 60 }, DENIED),
        ("writer", "grant", Grant { ttl_s: 60 }, ALLOWED),
        ("app", "get before the prefix", Get("app".into()), DENIED),
        ("app", "put after the prefix", Put("app0".into(), value(1)), DENIED),
        ("app", "scan past the prefix", Scan(wider()), DENIED),
        ("app", "watch past the prefix", Watch(vec![wider()], before), DENIED),
        ("app", "delete past the prefix", DeleteRange(wider()), DENIED),
        ("app", "write one foreign key", mixed("other".into(), value(1)), DENIED),
        ("root", "the empty key", Put("".into(), value(1)), Err((ErrorKind::Invalid, "key"))),
        ("app", "put the largest", Put(long(KEY_BYTES), value(VALUE_BYTES)), ALLOWED),
        ("app", "get the largest", Get(long(KEY_BYTES)), ALLOWED),
        ("app", "put a long key", Put(long(KEY_BYTES + 1), value(1)), limit("16 KiB")),
        ("app", "get a long key", Get(long(KEY_BYTES + 1)), limit("16 KiB")),
        ("app", "delete a long key", Delete(long(KEY_BYTES + 1)), limit("16 KiB")),
        ("app", "put a long value", Put(key(), value(VALUE_BYTES + 1)), limit("2 MiB")),
        ("app", "write one long value", mixed(key(), value(VALUE_BYTES + 1)), limit("2 MiB")),
        ("app", "a large transaction", Write(pairs("app/", 8, VALUE_BYTES)), limit("MiB")),
        ("app", "a large request", Put(key(), value(REQUEST_BYTES)), limit("MiB")),
        ("root", "a million conditions", Conditions(REQUEST_ITEMS + 1), limit("")),
        ("app", "nest as deep as allowed", Nested(ETCD_TXN_DEPTH - 1), ALLOWED),
        ("app", "nest deeper", Nested(ETCD_TXN_DEPTH + 1), limit("nest")),
        ("app", "nest deeper than can be decoded", Nested(60), limit("nest")),
        ("app", "grant the longest lease", Grant { ttl_s: century_s }, ALLOWED),
        ("app", "grant a longer one", Grant { ttl_s: century_s + 1 }, limit("TTL")),
    ]);
    cases
}

async fn limits_met(node: &Node) -> f64 {
    node.metric(r#"neap_request_errors_total{kind="limit"}"#).await.unwrap_or(0.0)
}

#[tokio::test]
async fn every_way_in_gives_the_same_verdicts_and_a_refusal_writes_nothing() -> Result<()> {
    let cluster = Cluster::of(1).tokens().start().await;
    let (node, root) = (&cluster[1], cluster.client().await);
    let mut secrets = HashMap::from([
        ("root", cluster.credentials().token.clone().expect("a root token")),
        ("wrong", "neap_0123456789abcdef0123456789abcdef".into()),
    ]);
    for (name, read, write) in [
        ("app", &["app/"][..], &["app/"][..]),
        ("revoked", &["app/"], &["app/"]),
        ("neighbour", &["apple/"], &["apple/"]),
        ("reader", &["app/"], &[]),
        ("writer", &[], &["app/"]),
        ("monitor", &[], &[]),
    ] {
        let [read, write] = [read, write].map(|all| all.iter().map(|&it| it.into()).collect());
        let rights = Rights { read, write, monitor: name == "monitor", ..Rights::default() };
        secrets.insert(name, root.create_token(name, rights).await?);
    }
    root.revoke_token("revoked").await?;
    let app = cluster.credentials().with_token(Some(&secrets["app"]));
    let lease =
        app.client(&cluster.endpoints()).await.grant_lease(Duration::from_secs(3600)).await?;

    let mut wrong = Vec::new();
    for way in WAYS {
        let caller = |who| way.caller(node, secrets.get(who).map(String::as_str));
        let before = caller("root").put("before", "").await?;
        root.write(Batch::new().put("app/key", "").delete("app/leased")).await?;
        for (who, what, call, verdict) in cases(before, lease) {
            if !way.has(&call) {
                continue;
            }
            let (versions, limits) = (node.status().await?.versions, limits_met(node).await);
            let outcome = caller(who).call(call).await.map(drop);
            let is_right = match (&outcome, verdict) {
                (Ok(()), Ok(())) => true,
                (Err(error), Err((kind, words))) => {
                    // In etcd's API, only the node's metrics tell these two kinds apart.
                    let is_limit = kind == ErrorKind::Limit;
                    let shown = if is_limit && way.is_etcd() { ErrorKind::Invalid } else { kind };
                    let counted = limits_met(node).await - limits;
                    if counted != f64::from(is_limit) {
                        wrong.push(format!("{way:?}, {who}, {what}: counted {counted} limits"));
                    }
                    if node.status().await?.versions != versions {
                        wrong.push(format!("{way:?}, {who}, {what}: it wrote"));
                    }
                    error.kind() == shown && error.to_string().contains(words)
                }
                _ => false,
            };
            if !is_right {
                let outcome = outcome.map_err(|error| (error.kind(), error.to_string()));
                wrong.push(format!("{way:?}, {who}, {what}: {outcome:?}, and not {verdict:?}"));
            }
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
    Ok(())
}
