//! The log says who changed what, and who was refused.

use anyhow::Result;
use neap_client::Rights;
use neap_cluster_tests::Cluster;
use serde_json::Value;

#[tokio::test]
async fn changes_are_logged_with_their_token_and_refusals_are_throttled() -> Result<()> {
    let cluster = Cluster::of(1).tokens().flag("--log-format", "json").start().await;
    let secret = cluster
        .client()
        .await
        .create_token("ops", Rights { admin: true, ..Rights::default() })
        .await?;
    let ops = cluster.credentials().with_token(Some(&secret));
    let backup = cluster.dir().join("empty.neap").display().to_string();
    let mut reader = String::new();
    for line in [
        "config history 1h",
        "member add 2 127.0.0.1:1",
        "member remove 2",
        &format!("backup {backup}"),
        &format!("restore {backup}"),
        "token create old --monitor",
        "token revoke old",
        "token create reader --read app/",
    ] {
        let words: Vec<_> = line.split(' ').chain(["--timeout", "60s"]).collect();
        reader = ops.cli(&cluster.endpoints(), &words).await.success().into();
    }
    cluster.cli(&["export"]).await.success();
    let reader = ops.with_token(Some(&reader)).client(&cluster.endpoints()).await;
    for _ in 0..200 {
        assert!(reader.get("private").await.is_err());
    }

    let log = cluster[1].log();
    let lines: Vec<Value> = log.lines().map(serde_json::from_str).collect::<Result<_, _>>()?;
    let saying = |words: &'static str| {
        lines.iter().filter(move |line| {
            line["message"].as_str().is_some_and(|message| message.contains(words))
        })
    };
    for (words, token) in [
        (r#"create token "ops" (admin)"#, "root"),
        ("set history to 1h", "ops"),
        (r#"add node 2 at "127.0.0.1:1""#, "ops"),
        ("remove node 2", "ops"),
        ("audit: back up or export every key", "ops"),
        ("audit: back up or export every key", "root"),
        ("begin restoring", "ops"),
        ("finish restoring 0 keys", "ops"),
        (r#"revoke token "old""#, "ops"),
        ("refused access", "reader"),
    ] {
        let is_theirs = |line: &Value| {
            line["token"] == token
                && line["from"].as_str().is_some_and(|from| from.starts_with("127."))
        };
        assert!(saying(words).any(is_theirs), "no `{words}` by {token} in\n{log}");
    }
    assert!(saying("refused access").count() < 100 && !log.contains(&secret));
    Ok(())
}
