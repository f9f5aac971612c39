//! The example runs, and prints what Python's does.

use neap_cluster_tests::{Cluster, run_example};

#[tokio::test]
async fn the_shop_runs_and_can_be_run_again() {
    let (cluster, printed) =
        (Cluster::of(3).start().await, include_str!("../../../client/examples/shop.txt"));
    for _ in 0..2 {
        assert_eq!(run_example(&cluster.endpoints(), "shop").await.success(), printed.trim_end());
    }
}
