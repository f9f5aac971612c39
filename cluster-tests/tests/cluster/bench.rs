//! `neap bench` runs every workload, checks its own results, and leaves nothing behind.

use anyhow::Result;
use neap_cluster_tests::Cluster;
use serde_json::Value;

#[tokio::test]
async fn every_workload_runs_and_touches_no_other_key() -> Result<()> {
    let cluster = Cluster::of(3).start().await;
    cluster.client().await.put("neap-bench/mine", "kept").await?;
    let before = cluster.agreed_contents().await;
    for workload in ["put", "get", "transfer", "scan", "counter", "ycsb-a", "ycsb-b", "ycsb-c"] {
        // The command ends only when each caller has finished, also with all 64 on the one counter.
        let settings =
            ["--callers=64", "--keys=200", "--duration=200ms", "--timeout=60s", "--json"];
        let report: Value = serde_json::from_str(
            cluster.cli(&[&["bench", workload][..], &settings].concat()).await.success(),
        )?;
        let number = |field: &str| report[field].as_f64().unwrap_or(-1.0);
        assert!(number("ops_per_second") > 0.0 && number("errors") == 0.0, "{report}");
        assert!(0.0 < number("p50_us") && number("p50_us") <= number("p99_us"), "{report}");
        assert_eq!(
            number("conflicts") > 0.0,
            ["transfer", "counter"].contains(&workload),
            "{report}"
        );
    }
    assert_eq!(cluster.agreed_contents().await, before);
    Ok(())
}
