//! Measures what Kubernetes asks of its store, on Neap and on etcd 3.5 in the same run. Each has three nodes.
//!
//! ```sh
//! .ci/programs
//! cargo build --release --workspace --bins
//! target/release/kubernetes lists
//! target/release/kubernetes api-server
//! ```

mod api_server;
mod lists;

use std::{ops::Range, time::Duration};

use anyhow::Result;
use clap::Parser;
use futures::{StreamExt, TryStreamExt, stream};
use neap_cluster_tests::{Cluster, Credentials, Etcd, Node, Wire, program};
use neap_etcd_proto::{PutRequest, TxnRequest, kv_client::KvClient};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// The most that etcd takes in one transaction.
const TXN_KEYS: usize = 128;

#[derive(Parser)]
enum Command {
    /// Page through keys with counts, as the API server does
    Lists(lists::Args),
    /// Start a real API server on many objects, and update them
    ApiServer(api_server::Args),
}

/// A cluster of three.
enum Store {
    Neap(Box<Cluster>),
    Etcd(Etcd),
}

impl Store {
    const NAMES: [&str; 2] = ["Neap", "etcd"];

    async fn start(name: &str, cache: Option<&str>) -> Result<Self> {
        if name == "etcd" {
            return Etcd::start(&program("etcd"), 3).await.map(Self::Etcd);
        }
        let builder = Cluster::of(3).default_timeouts().flag("--engine", "sled");
        Ok(Self::Neap(
            cache
                .into_iter()
                .fold(builder, |builder, size| builder.flag("--cache", size))
                .start()
                .await
                .into(),
        ))
    }

    fn endpoints(&self) -> Vec<String> {
        match self {
            Self::Neap(cluster) => cluster.etcd_endpoints(),
            Self::Etcd(etcd) => etcd.endpoints(),
        }
    }

    fn pids(&self) -> Vec<u32> {
        match self {
            Self::Neap(cluster) => cluster.up().map(Node::pid).collect(),
            Self::Etcd(etcd) => etcd.pids(),
        }
    }

    /// A client of the leader.
    async fn kv(&self) -> Result<KvClient<Wire>> {
        let leader = match self {
            Self::Neap(cluster) => cluster[cluster.leader().await].etcd_endpoint(),
            Self::Etcd(etcd) => etcd.leader().await?,
        };
        Ok(KvClient::new(Credentials::default().wire(&leader))
            .max_decoding_message_size(usize::MAX))
    }

    /// Puts a key for each number.
    async fn load(&self, numbers: Range<usize>, put: impl Fn(usize) -> PutRequest) -> Result<()> {
        let kv = &self.kv().await?;
        let txns = stream::iter(numbers).map(|n| put(n).into()).chunks(TXN_KEYS);
        let commit = |success| async {
            kv.clone().txn(TxnRequest { success, ..TxnRequest::default() }).await.map(drop)
        };
        Ok(txns.map(commit).buffered(4).try_collect().await?)
    }
}

/// In milliseconds: the time that this share of `times` stay within.
fn percentile_ms(times: &mut [Duration], share: f64) -> f64 {
    times.sort();
    times[((times.len() - 1) as f64 * share) as usize].as_secs_f64() * 1000.0
}

/// Prints a table that has a column for each store, and etcd's figure as a multiple of Neap's.
fn print_table([neap, etcd]: [Vec<(String, f64)>; 2]) {
    println!("| | Neap | etcd | etcd / Neap |\n| --- | --- | --- | --- |");
    for ((name, ours), (_, theirs)) in neap.into_iter().zip(etcd) {
        println!("| {name} | {ours:.2} | {theirs:.2} | {:.1} |", theirs / ours);
    }
}

#[tokio::main]
async fn main() -> Result<()> {
    let (command, mut columns) = (Command::parse(), [Vec::new(), Vec::new()]);
    for (name, column) in Store::NAMES.into_iter().zip(&mut columns) {
        *column = match &command {
            Command::Lists(args) => lists::measure(name, args).await?,
            Command::ApiServer(args) => api_server::measure(name, args).await?,
        };
        eprintln!("{name}: {column:?}");
    }
    print_table(columns);
    Ok(())
}
