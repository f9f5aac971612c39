//! The examples run, and print what they promise.

use neap_cluster_tests::{Cluster, Outcome, run_example, within_patience};

#[tokio::test]
async fn every_example_runs() {
    let cluster = Cluster::of(3).start().await;
    let expected = [
        ("bank", "3 of 8 transfers went through: 10 left, 90 saved"),
        ("cache", "example/cache/colour = blue\nexample/cache/size = large"),
        ("election", "the leader is blue\nthe leader is green\nthere is no leader"),
        ("lock", "first wrote the report\nsecond wrote the report\nfirst was fenced off"),
        ("queue", "20 jobs done, 210 bytes counted"),
    ];
    let files = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../client/examples"));
    assert_eq!(files.unwrap().count(), expected.len(), "an example is not run here");
    for (name, printed) in expected {
        assert_eq!(run_example(&cluster.endpoints(), name).await.success(), printed);
    }
}

#[tokio::test]
#[ignore = "needs the Python environment that `examples/python/check` makes"]
async fn the_python_example_runs_with_and_without_tls() {
    let dir = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("../examples/python");
    for builder in [Cluster::of(3), Cluster::of(1).secured()] {
        let cluster = builder.start().await;
        let (mut python, credentials) =
            (tokio::process::Command::new(dir.join(".venv/bin/python")), cluster.credentials());
        python.arg(dir.join("bank.py")).env("NEAP_ENDPOINTS", cluster.endpoints().join(","));
        python.env_remove("NEAP_TLS_CA").envs(credentials.ca.iter().map(|ca| ("NEAP_TLS_CA", ca)));
        python.envs(credentials.token.iter().map(|token| ("NEAP_TOKEN", token)));
        assert_eq!(
            within_patience("the example", Outcome::of(&mut python)).await.success(),
            "example/python/current = 60\nexample/python/savings = 40\nthe watch saw 8 transfers, each of 2 keys"
        );
    }
}
