//! Every workload at once, under each fault once. The first three tests share the faults between them.

use neap_cluster_tests::{
    last_release,
    suite::{Fault, Needs, Run},
};

async fn pass(nodes: u64, chosen: fn(&Fault) -> bool) {
    let mut run = Run { nodes, secured: nodes == 3, ..Run::default() };
    run.faults.retain(chosen);
    println!("seed {}", run.seed);
    println!("{}", run.check().await);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn three_secured_nodes_lose_nothing_to_process_network_and_membership_faults() {
    pass(3, |fault| fault.needs == Needs::Nothing).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux")]
async fn three_secured_nodes_lose_nothing_to_sick_disks_and_changes_of_members_meanwhile() {
    pass(3, |fault| fault.needs == Needs::SickDisks || fault.name == "change-members").await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs root and libfaketime"]
async fn five_nodes_lose_nothing_to_clock_and_disk_faults() {
    pass(5, |fault| matches!(fault.needs, Needs::Volumes | Needs::FakeClocks)).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs the last release's binary"]
async fn three_nodes_of_the_last_release_are_upgraded_between_faults_and_lose_nothing() {
    let mut run = Run { upgrade_from: Some(last_release()), ..Run::default() };
    run.faults.retain(|fault| fault.needs == Needs::Nothing);
    println!("seed {}", run.seed);
    println!("{}", run.check().await);
}
