//! The probes, the metrics, the logs and the status page.

use std::{fs, path::Path};

use anyhow::{Context, Result, ensure};
use neap_client::{Client, ErrorKind, Rights};
use neap_cluster_tests::{Cluster, Outcome, wait_for};
use serde_json::Value;
use tokio::process::Command;

use crate::checks::page_in_browser;

const HOSTILE_KEY: &[u8] = b"app/</td><img src=x onerror=\"document.title='broken'\">\x1b[2J\xff";

fn monitoring_file(name: &str) -> std::path::PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../deploy/monitoring").join(name)
}

async fn conflict_on(db: &Client, key: &[u8]) -> Result<()> {
    let txn = db.begin().await?;
    txn.put(key, "loser")?;
    db.put(key, "winner").await?;
    ensure!(txn.commit().await.is_err_and(|error| error.kind() == ErrorKind::Conflict));
    Ok(())
}

#[tokio::test]
async fn readiness_follows_the_quorum_and_the_metrics_have_all_that_the_rules_use() -> Result<()> {
    let mut cluster = Cluster::of(3).start().await;
    let (leader, followers) = cluster.roles().await;
    let db = cluster.client_of(&[leader]).await;
    db.create_feed("feed", .., None).await?;
    conflict_on(&db, b"key").await?;
    let (code, metrics) = cluster[leader].http("GET", "/metrics", None).await?;
    assert_eq!(code, 200);
    for line in [
        "neap_conflicts_total 1",
        "neap_is_leader 1.0",
        "neap_keys 1.0",
        r#"neap_request_duration_seconds_count{call="Write"} 2"#,
    ] {
        assert!(metrics.lines().any(|found| found == line), "no `{line}` in\n{metrics}");
    }
    assert!(
        !metrics.contains("neap_wal_sync_duration_seconds_count 0")
            && !metrics.contains("neap_elections_total 0")
    );
    let used =
        ["prometheus/alerts.yml", "grafana/dashboards/neap.json", "../../docs/monitoring.md"]
            .map(|name| fs::read_to_string(monitoring_file(name)).unwrap());
    serde_json::from_str::<Value>(&used[1])?;
    for name in used
        .concat()
        .split(|c: char| !c.is_ascii_alphanumeric() && c != '_')
        .filter(|word| word.starts_with("neap_"))
    {
        let is_there = metrics.lines().any(|line| line.starts_with(name));
        assert!(is_there, "there is no metric {name}");
    }
    assert!(cluster[leader].metric("neap_memory_bytes").await? > 1e6);
    assert!(cluster[leader].metric(r#"neap_connections{port="peer"}"#).await? >= 2.0);
    assert_eq!(cluster[leader].http("POST", "/neap.v1.Kv/Put", None).await?.0, 405);
    assert_eq!(cluster[leader].http("GET", "/readyz", None).await?.0, 200);

    followers.iter().for_each(|&id| cluster[id].kill());
    assert_eq!(cluster[leader].http("GET", "/readyz", None).await?.0, 503);
    assert_eq!(cluster[leader].http("GET", "/livez", None).await?.0, 200);
    let (_, overview) = cluster[leader].http("GET", "/overview.json", None).await?;
    assert!(overview.contains(r#""health":"unavailable""#), "{overview}");
    Ok(())
}

#[tokio::test]
async fn top_shows_another_nodes_callers_and_only_the_keys_that_may_be_read() -> Result<()> {
    let cluster = Cluster::of(3).tokens().start().await;
    let root = cluster.client().await;
    let with_token = async |name, rights| {
        let secret = root.create_token(name, rights).await?;
        anyhow::Ok(cluster.credentials().with_token(Some(&secret)))
    };
    let everything = Rights { read: vec!["".into()], write: vec!["".into()], ..Rights::default() };
    let monitor = Rights { monitor: true, read: vec!["public/".into()], ..Rights::default() };
    let (shop, monitor) =
        (with_token("shop", everything).await?, with_token("ops", monitor).await?);
    let db = shop.client(&[cluster[1].endpoint()]).await;
    let elsewhere = [cluster[2].endpoint()];

    wait_for("top to show the conflicts", async || {
        conflict_on(&db, b"private/key").await?;
        conflict_on(&db, b"public/key").await?;
        let printed = monitor.cli(&elsewhere, &["top", "--json", "--timeout", "60s"]).await;
        assert!(!printed.success().contains("private"), "{printed:?}");
        let top: Value = serde_json::from_str(printed.success())?;
        for (table, field, name) in [("callers", "token", "shop"), ("keys", "key", "public/key")] {
            let row = top[table].as_array().into_iter().flatten().find(|row| row[field] == name);
            let counts = |row: &Value, figure| row[figure].as_u64() > Some(0);
            let figures = ["calls", "bytes", "conflicts", "waited_us"];
            ensure!(row.is_some_and(|row| figures.iter().all(|it| counts(row, *it))), "{top}");
        }
        let text = monitor.cli(&elsewhere, &["top", "--timeout", "60s"]).await;
        ensure!(text.success().contains("  shop\n") && text.stdout.contains("  public/key\n"));
        Ok(())
    })
    .await;
    assert!(cluster[1].metric(r#"neap_caller_conflicts_total{token="shop"}"#).await? >= 2.0);
    assert_eq!(shop.cli(&elsewhere, &["top"]).await.code, Some(7));
    Ok(())
}

#[tokio::test]
async fn the_pages_obey_tokens_and_a_json_log_names_slow_requests() -> Result<()> {
    let cluster = Cluster::of(1)
        .tokens()
        .flag("--log-format", "json")
        .flag("--slow-request", "0s")
        .start()
        .await;
    let (db, node) = (cluster.client().await, &cluster[1]);
    let reader = Rights { read: vec!["app/".into()], ..Rights::default() };
    let monitor = db.create_token("monitor", Rights { monitor: true, ..reader.clone() }).await?;
    let reader = db.create_token("reader", reader).await?;
    for path in ["/", "/page.js", "/page.css", "/overview.json", "/metrics", "/livez", "/readyz"] {
        let mut codes = Vec::new();
        for token in [None, Some("wrong"), Some(&reader[..]), Some(&monitor)] {
            codes.push(node.http("GET", path, token).await?.0);
        }
        assert_eq!(
            codes,
            if path.ends_with('z') { [200; 4] } else { [401, 401, 403, 200] },
            "{path}"
        );
    }
    conflict_on(&db, b"app/seen").await?;
    conflict_on(&db, b"private/unseen").await?;
    conflict_on(&db, format!("app/{}/end", "x".repeat(900)).as_bytes()).await?;
    let (_, overview) = node.http("GET", "/overview.json", Some(&monitor)).await?;
    assert!(overview.contains("x…x") && overview.contains("/end (908 bytes)"), "{overview}");
    assert!(overview.contains("app/seen") && !overview.contains("unseen"), "{overview}");

    let slow = wait_for("a slow read to be logged", async || {
        db.get(HOSTILE_KEY).await?;
        let lines =
            node.log().lines().map(serde_json::from_str).collect::<Result<Vec<Value>, _>>()?;
        lines.into_iter().find(|line| line["call"] == "Get").context("none is")
    })
    .await;
    assert_eq!((&slow["message"], &slow["token"]), (&"slow request".into(), &"root".into()));
    assert_eq!(slow["key"], neap_proto::text::quote(HOSTILE_KEY));
    Ok(())
}

#[tokio::test]
#[ignore = "needs promtool"]
async fn the_alert_rules_are_valid_and_fire_only_for_a_sick_node() {
    for arguments in [["check", "config", "prometheus.yml"], ["test", "rules", "alerts.test.yml"]] {
        Outcome::of(
            Command::new("promtool").args(arguments).current_dir(monitoring_file("prometheus")),
        )
        .await
        .success();
    }
}

#[tokio::test]
#[ignore = "needs Chromium"]
async fn the_status_page_shows_the_cluster_and_keys_as_text() -> Result<()> {
    let mut cluster = Cluster::of(3).tokens().start().await;
    let (db, (leader, followers)) = (cluster.client().await, cluster.roles().await);
    conflict_on(&db, HOSTILE_KEY).await?;
    let held = db.begin_on_server(Default::default(), None).await?;
    let down = *followers.iter().find(|&&id| id != 1).context("no follower")?;
    cluster[down].kill();
    cluster
        .wait_until_older(
            held.snapshot().context("no snapshot")?,
            std::time::Duration::from_secs(3),
        )
        .await;

    let token = cluster.credentials().token.clone().context("no root token")?;
    let url = format!("http://any:{token}@{}/", cluster[leader].endpoint());
    let page = page_in_browser(&cluster, &url, &["--virtual-time-budget=900"]).await;
    let key = neap_proto::text::print(HOSTILE_KEY).replace('<', "&lt;").replace('>', "&gt;");
    let summary = format!("2 of 3 nodes are up, and node {leader} leads.");
    for shown in [
        "<title>Neap: degraded</title>",
        &summary,
        ">unreachable<",
        ">transaction<",
        "<path d=\"M",
        &key,
    ] {
        assert!(page.contains(shown), "no `{shown}` in\n{page}");
    }
    assert!(!page.contains("<img") && !page.contains('\x1b'));
    Ok(())
}

#[test]
fn the_systemd_unit_never_gives_up() -> Result<()> {
    let unit = fs::read_to_string(monitoring_file("../neap.service"))?;
    let (general, service) = unit.split_once("[Service]").context("no service")?;
    assert!(
        general.contains("\nStartLimitIntervalSec=0\n") && service.contains("\nRestart=always\n")
    );
    Ok(())
}
