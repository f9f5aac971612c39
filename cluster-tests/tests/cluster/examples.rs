//! The examples run, and print what they promise.

use neap_cluster_tests::{Cluster, run_example};

/// Each example's name and output.
pub const EXAMPLES: [(&str, &str); 5] = [
    ("bank", "3 of 8 transfers went through: 10 left, 90 saved"),
    ("cache", "example/cache/colour = blue\nexample/cache/size = large"),
    ("election", "the leader is blue\nthe leader is green\nthere is no leader"),
    ("lock", "first wrote the report\nsecond wrote the report\nfirst was fenced off"),
    ("queue", "20 jobs done, 210 bytes counted"),
];

#[tokio::test]
async fn every_example_runs() {
    let cluster = Cluster::of(3).start().await;
    let files = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../client/examples"));
    assert_eq!(files.unwrap().count(), EXAMPLES.len(), "an example is not run here");
    for (name, printed) in EXAMPLES {
        assert_eq!(run_example(&cluster.endpoints(), name).await.success(), printed);
    }
}
