//! Access tokens guard every call. They are made through the gateway, which goes on to gRPC.

use std::collections::BTreeSet;

use anyhow::Result;
use neap_client::Rights;
use neap_cluster_tests::Cluster;
use prost::Message;

use super::gateway::send;

#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Needs {
    Nothing,
    AnyToken,
    Write,
    ReadAndWrite,
    Everything,
    Admin,
}

/// A method, its path, a request about the keys under `app` (`YXBw`), and what that needs. Reading alone counts as
/// reading and writing.
const CALLS: &[(&str, &str, &str, Needs)] = &[
    ("Range", "kv/range", r#"{"key": "YXBw"}"#, Needs::ReadAndWrite),
    (
        "Range",
        "kv/range",
        r#"{"key": "YXBw", "range_end": "AA==", "count_only": true}"#,
        Needs::Everything,
    ),
    ("Put", "kv/put", r#"{"key": "YXBw"}"#, Needs::Write),
    ("Put", "kv/put", r#"{"key": "YXBw", "prev_kv": true}"#, Needs::ReadAndWrite),
    ("DeleteRange", "kv/deleterange", r#"{"key": "YXBw"}"#, Needs::Write),
    ("DeleteRange", "kv/deleterange", r#"{"key": "YXBw", "prev_kv": true}"#, Needs::ReadAndWrite),
    ("DeleteRange", "kv/deleterange", r#"{"key": "YXBw", "range_end": "AA=="}"#, Needs::Everything),
    ("Txn", "kv/txn", r#"{"compare": [{"key": "YXBw"}]}"#, Needs::ReadAndWrite),
    (
        "Txn",
        "kv/txn",
        r#"{"failure": [{"request_txn": {"compare": [{"key": "YXBw"}]}}]}"#,
        Needs::ReadAndWrite,
    ),
    (
        "Txn",
        "kv/txn",
        r#"{"failure": [{"request_txn": {"failure": [{"request_put": {"key": "YXBw"}}]}}]}"#,
        Needs::Write,
    ),
    ("Compact", "kv/compaction", "{}", Needs::Everything),
    ("Watch", "watch", r#"{"create_request": {"key": "YXBw"}}"#, Needs::ReadAndWrite),
    ("LeaseGrant", "lease/grant", r#"{"TTL": 60}"#, Needs::AnyToken),
    ("LeaseRevoke", "lease/revoke", "{}", Needs::AnyToken),
    ("LeaseKeepAlive", "lease/keepalive", "{}", Needs::AnyToken),
    ("LeaseTimeToLive", "lease/timetolive", "{}", Needs::AnyToken),
    ("LeaseLeases", "lease/leases", "{}", Needs::AnyToken),
    ("MemberList", "cluster/member/list", "{}", Needs::Nothing),
    ("Status", "maintenance/status", "{}", Needs::AnyToken),
    ("Alarm", "maintenance/alarm", "{}", Needs::AnyToken),
    ("Snapshot", "maintenance/snapshot", "{}", Needs::Everything),
    ("Defragment", "maintenance/defragment", "{}", Needs::Admin),
    ("Hash", "maintenance/hash", "{}", Needs::Admin),
    ("HashKV", "maintenance/hashkv", "{}", Needs::Admin),
    ("MoveLeader", "maintenance/transfer-leadership", r#"{"targetID": 1}"#, Needs::Admin),
    ("RangeStream", "kv/rangestream", r#"{"key": "YXBw"}"#, Needs::ReadAndWrite),
    ("RangeStream", "kv/rangestream", r#"{"key": "YXBw", "range_end": "AA=="}"#, Needs::Everything),
    ("Lock", "lock/lock", r#"{"name": "YXBw", "lease": 1}"#, Needs::ReadAndWrite),
    ("Unlock", "lock/unlock", r#"{"key": "YXBw"}"#, Needs::Write),
    ("Campaign", "election/campaign", r#"{"name": "YXBw", "lease": 1}"#, Needs::ReadAndWrite),
    ("Proclaim", "election/proclaim", r#"{"leader": {"key": "YXBw"}}"#, Needs::ReadAndWrite),
    ("Resign", "election/resign", r#"{"leader": {"key": "YXBw"}}"#, Needs::ReadAndWrite),
    ("Leader", "election/leader", r#"{"name": "YXBw"}"#, Needs::ReadAndWrite),
    ("Observe", "election/observe", r#"{"name": "YXBw"}"#, Needs::ReadAndWrite),
];

#[tokio::test]
async fn every_call_is_refused_to_every_token_that_lacks_its_right() -> Result<()> {
    let files = prost_types::FileDescriptorSet::decode(neap_etcd_proto::DESCRIPTOR)?.file;
    let methods = files.iter().flat_map(|file| &file.service).flat_map(|service| &service.method);
    let tried = CALLS.iter().map(|call| call.0).chain(["Authenticate"]).collect();
    assert_eq!(
        methods.map(|method| method.name()).collect::<BTreeSet<_>>(),
        tried,
        "the table must have every call"
    );

    let cluster = Cluster::of(1).tokens().start().await;
    let root = cluster.client().await;
    let mut callers = vec![
        (String::new(), Err("user name is empty")),
        (
            "Authorization: neap_0123456789abcdef0123456789abcdef\r\n".into(),
            Err("invalid auth token"),
        ),
    ];
    for (name, read, write, has) in [
        ("other", "other", "other", Needs::AnyToken),
        ("writer", "other", "app", Needs::Write),
        ("app", "app", "app", Needs::ReadAndWrite),
        ("all", "", "", Needs::Everything),
    ] {
        let rights =
            Rights { read: vec![read.into()], write: vec![write.into()], ..Rights::default() };
        let login = format!(
            r#"{{"name": "any", "password": "{}"}}"#,
            root.create_token(name, rights).await?
        );
        let granted =
            send(&cluster[1], "POST /v3/auth/authenticate", "", &login).await?.json().await?;
        callers
            .push((format!("Authorization: {}\r\n", granted["token"].as_str().unwrap()), Ok(has)));
    }
    let root_token = cluster.credentials().token.as_ref().expect("it has one");
    callers.push((format!("Authorization: {root_token}\r\n"), Ok(Needs::Admin)));
    for &(_, path, body, needs) in CALLS {
        for (header, has) in &callers {
            // Else an observer would have nothing to tell of.
            root.put("app/leader", "").await?;
            let answer = send(&cluster[1], &format!("POST /v3/{path}"), header, body)
                .await?
                .json()
                .await?
                .to_string();
            let refusals = ["user name is empty", "invalid auth token", "permission denied"];
            let expected = has
                .map_or_else(Some, |has| (has < needs).then_some(refusals[2]))
                .filter(|_| needs != Needs::Nothing);
            assert_eq!(
                refusals.into_iter().find(|words| answer.contains(words)),
                expected,
                "{path} {body}: {answer}"
            );
        }
    }

    let wrong = send(&cluster[1], "POST /v3/auth/authenticate", "", r#"{"password": "wrong"}"#)
        .await?
        .json()
        .await?;
    assert!(wrong.to_string().contains("authentication failed"), "{wrong}");
    Ok(())
}
