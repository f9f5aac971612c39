//! Others' programs that judge Neap. Some go by their own clocks, and so they run apart from the tests that load the machine.

mod blocks;
mod python;

use neap_cluster_tests::{Cluster, Outcome, etcdctl};

#[tokio::test]
#[ignore = "needs etcdctl, and takes a minute"]
async fn etcdctl_passes_its_check_of_a_small_load() {
    let cluster = Cluster::of(3).start().await;
    let checked =
        Outcome::of(etcdctl(&cluster.etcd_endpoints()).args(["check", "perf", "--load", "s"]))
            .await;
    assert!(
        checked.stdout.trim_end().ends_with("PASS"),
        "{:?} {}",
        checked.stdout.rsplit('%').next(),
        checked.stderr
    );
}
