//! `neap import --from-etcd` and `neap export --to-etcd`, against a real etcd.

use std::{process::Stdio, time::Duration};

use anyhow::{Context, Result, ensure};
use neap_client::{Batch, ErrorKind, Rights};
use neap_cluster_tests::{Cluster, Credentials, Etcd, Wire, neap, program, within_patience};
use neap_etcd_proto::{kv_client::KvClient, lease_client::LeaseClient, *};
use rustix::process::{Pid, Signal, kill_process};
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, BufReader},
    process::{Child, ChildStderr, Command},
};

use super::{Watches, everything, revision, watch_of};
use crate::checks::assert_fails;

/// An `import --follow` that has caught up. Dropping it kills it.
pub struct Following {
    child: Child,
    notes: BufReader<ChildStderr>,
}

impl Following {
    pub async fn start(cluster: &Cluster, etcd: &[String]) -> Result<Self> {
        let mut command = Command::from(neap());
        command.args([
            "import",
            "--follow",
            "--from-etcd",
            &etcd.join(","),
            "--endpoints",
            &cluster.endpoints().join(","),
        ]);
        let mut child =
            command.stdout(Stdio::null()).stderr(Stdio::piped()).kill_on_drop(true).spawn()?;
        let (mut notes, mut said) =
            (BufReader::new(child.stderr.take().context("no pipe")?), String::new());
        while !said.contains("following") {
            ensure!(within_patience("the import", notes.read_line(&mut said)).await? > 0, "{said}");
        }
        Ok(Self { child, notes })
    }

    pub async fn finish(mut self) -> Result<()> {
        kill_process(
            self.child.id().and_then(|id| Pid::from_raw(id as i32)).context("it has ended")?,
            Signal::TERM,
        )?;
        let mut said = String::new();
        within_patience("the import to end", self.notes.read_to_string(&mut said)).await?;
        ensure!(self.child.wait().await?.success(), "{said}");
        Ok(())
    }
}

fn kv(wire: &Wire) -> KvClient<Wire> {
    KvClient::new(wire.clone()).max_decoding_message_size(usize::MAX)
}

/// The revision and the keys, as of revision `at` or with 0 as of now.
async fn contents(wire: &Wire, at: i64) -> Result<(i64, Vec<KeyValue>)> {
    let all = kv(wire).range(RangeRequest { revision: at, ..everything() }).await?.into_inner();
    Ok((revision(all.header), all.kvs))
}

/// Each lease's id and TTL.
async fn leases(wire: &Wire) -> Result<Vec<(i64, i64)>> {
    let (mut client, mut all) = (LeaseClient::new(wire.clone()), Vec::new());
    for LeaseStatus { id } in client.lease_leases(LeaseLeasesRequest {}).await?.into_inner().leases
    {
        all.push((
            id,
            client
                .lease_time_to_live(LeaseTimeToLiveRequest { id, keys: false })
                .await?
                .get_ref()
                .granted_ttl,
        ));
    }
    all.sort();
    Ok(all)
}

/// Writes short and long values, overwrites, deletes and leases, in 30 revisions.
async fn write_a_history(wire: &Wire, round: i64) -> Result<()> {
    let (mut kv, mut leases) = (kv(wire), LeaseClient::new(wire.clone()));
    for id in 1..=3 {
        leases.lease_grant(LeaseGrantRequest { ttl: 600 + id, id: 10 * round + id }).await?;
    }
    for step in 0..24 {
        let put = |n: i64| PutRequest {
            lease: [0, 10 * round + 1, 10 * round + 2][n as usize % 3],
            ..PutRequest::new(format!("k/{step:02}/{n}"), format!("{round}"))
        };
        kv.txn(TxnRequest {
            success: (0..100 + round).map(|n| put(n).into()).collect(),
            ..Default::default()
        })
        .await?;
    }
    for n in 0..4 {
        kv.put(PutRequest::new(vec![0, 0xff, n], vec![round as u8; 1 << 20])).await?;
    }
    kv.delete_range(DeleteRangeRequest {
        key: "k/03".into(),
        range_end: "k/05".into(),
        prev_kv: false,
    })
    .await?;
    leases.lease_revoke(LeaseRevokeRequest { id: 10 * round + 2 }).await?;
    Ok(())
}

#[tokio::test]
#[ignore = "needs etcd 3.5, from .ci/programs"]
async fn an_import_follows_etcd_through_faults_and_keeps_revisions_versions_and_leases()
-> Result<()> {
    let (etcd, mut cluster) =
        (Etcd::start(&program("etcd"), 1).await?, Cluster::of(3).start().await);
    let (theirs, db) = (Credentials::default().wire(&etcd.endpoints()[0]), cluster.client().await);
    // Nothing listens at the first.
    let closed = neap_cluster_tests::Port::reserve();
    let endpoints = [closed.address().to_string(), format!("http://{}", etcd.endpoints()[0])];
    write_a_history(&theirs, 1).await?;
    kv(&theirs).compact(CompactionRequest { revision: 20, physical: true }).await?;

    let import = Following::start(&cluster, &endpoints).await?;
    let refused = db.with_timeout(Duration::from_secs(1)).put("early", "").await.unwrap_err();
    assert!(
        matches!(refused.kind(), ErrorKind::Unavailable | ErrorKind::OutcomeUnknown),
        "{refused}"
    );
    assert!(db.status().await?.problems.join("").contains("an import from etcd is under way"));
    write_a_history(&theirs, 2).await?;
    drop(import);
    write_a_history(&theirs, 3).await?;
    let import = Following::start(&cluster, &endpoints).await?;
    let leader = cluster.leader().await;
    cluster[leader].kill();
    write_a_history(&theirs, 4).await?;
    cluster.start_all().await;
    import.finish().await?;

    let ours = cluster[1].etcd();
    for at in [0, 20, 21, 31, 32, 75, 120] {
        assert!(contents(&ours, at).await? == contents(&theirs, at).await?, "at revision {at}");
    }
    assert_eq!(leases(&ours).await?, leases(&theirs).await?);
    let mut watch = Watches::open(
        ours.clone(),
        WatchCreateRequest { start_revision: 100, ..watch_of("k/00/0", "") },
        false,
    )
    .await?;
    assert!(watch.next().await?.created);
    db.put("k/00/0", "here").await?;
    assert_eq!(
        watch.next().await?.events[0].kv.as_ref().map(|kv| (kv.mod_revision, kv.version)),
        Some((122, 5))
    );
    assert_fails(
        cluster.cli(&["import", "--from-etcd", &endpoints[1]]).await,
        2,
        "other writes have taken",
    );
    cluster.verify().await
}

#[tokio::test]
#[ignore = "needs etcd 3.5, from .ci/programs"]
async fn an_export_keeps_leases_gives_ttls_one_and_overwrites_nothing() -> Result<()> {
    let (etcd, cluster) = (Etcd::start(&program("etcd"), 1).await?, Cluster::of(1).start().await);
    let (theirs, ours) = (Credentials::default().wire(&etcd.endpoints()[0]), cluster[1].etcd());
    let export = ["export", "--to-etcd", &etcd.endpoints()[0]];
    write_a_history(&ours, 1).await?;
    let exported = cluster.cli(&export).await;
    assert!(
        exported.success().is_empty() && exported.stderr.contains("--bump-revision 31"),
        "{exported:?}"
    );
    let plain = |(_, kvs): (_, Vec<KeyValue>)| {
        Vec::from_iter(kvs.into_iter().map(|kv| (kv.key, kv.value, kv.lease)))
    };
    assert!(plain(contents(&theirs, 0).await?) == plain(contents(&ours, 0).await?));
    assert_eq!(leases(&theirs).await?, [(11, 601), (13, 603)]);
    assert_fails(cluster.cli(&export).await, 2, "there already");

    let db = cluster.client().await;
    db.write(
        Batch::new()
            .put_with_ttl("ttl", "", Duration::from_secs(1000))
            .put("wide", vec![0; 2 << 20]),
    )
    .await?;
    cluster.cli(&[&export[..], &["--prefix", "ttl"]].concat()).await.success();
    let id = kv(&theirs).range(RangeRequest::key("ttl")).await?.get_ref().kvs[0].lease;
    assert!(matches!(leases(&theirs).await?[..], [_, _, (own, 940..=1006)] if own == id));
    assert_fails(
        cluster.cli(&[&export[..], &["--prefix", "wide"]].concat()).await,
        8,
        "--max-request-bytes",
    );
    Ok(())
}

/// Another Neap stands in for etcd, so that this needs no other program.
#[tokio::test]
async fn both_log_in_and_say_what_they_lack() -> Result<()> {
    let (source, cluster) = (
        Cluster::of(1).etcd_clients(&["root"]).start().await,
        Cluster::of(1).tokens().start().await,
    );
    write_a_history(&source[1].etcd(), 1).await?;
    let file = |name: &str| source.dir().join("certs").join(name).display().to_string();
    let (url, ca) = (format!("https://{}", source[1].etcd_endpoint()), file("ca.crt"));
    let import =
        async |more: &[&str]| cluster.cli(&[&["import", "--from-etcd", &url], more].concat()).await;
    assert_fails(import(&[]).await, 2, "needs --etcd-ca");
    assert_fails(import(&["--etcd-ca", "/dev/null"]).await, 2, "is empty");
    assert_fails(import(&["--etcd-ca", &ca]).await, 7, "user name is empty");
    let (cert, key) = (file("client-root.crt"), file("client-root.key"));
    let login = [
        "--etcd-ca",
        &ca,
        "--etcd-cert",
        &cert,
        "--etcd-key",
        &key,
        "--lease-owner",
        "app",
        "--revisions",
        "5",
    ];
    assert_fails(import(&login).await, 2, "there is no token");

    let db = cluster.client().await;
    db.create_token("app", Rights { write: vec!["".into()], ..Rights::default() }).await?;
    assert_eq!(import(&login).await.success(), "31");
    assert!(contents(&cluster[1].etcd(), 26).await? == contents(&source[1].etcd(), 26).await?);
    assert!(contents(&cluster[1].etcd(), 25).await.is_err());
    assert!(db.leases().await?.iter().map(|lease| lease.owner.as_deref()).eq([Some("app"); 2]));

    db.put("new", "").await?;
    let (secret, typed) = (std::fs::read_to_string(file("root.token"))?, file("typed"));
    std::fs::write(&typed, format!("\u{feff}{} \r\n", secret.trim()))?;
    let password = ["--etcd-ca", &ca, "--etcd-user", "root", "--etcd-password-file", &typed];
    cluster
        .cli(&[&["export", "--prefix", "new", "--to-etcd", &url], &password[..]].concat())
        .await
        .success();
    assert_eq!(source.client().await.get("new").await?.unwrap(), "");
    Ok(())
}
