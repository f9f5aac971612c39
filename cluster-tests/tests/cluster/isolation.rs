//! The golden scripts in `cluster-tests/isolation`: what each isolation level allows and prevents.
//!
//! Every step is taken at all three levels, each on keys of its own; where they differ, the output
//! has a line for each. Every script runs twice on a real cluster, with client-held and with
//! server-held transactions, each begun on a different node. `UPDATE_GOLDENFILES=1` rewrites the output.

use std::{collections::HashMap, error::Error, fs};

use futures::TryStreamExt;
use goldenscript::Command;
use neap_client::{
    Batch, Client, ErrorKind, Isolation, KeyRange, Scan, ServerTransaction, Timestamp, Transaction,
};
use neap_cluster_tests::Cluster;
use tokio::runtime::Runtime;

const LEVELS: [Isolation; 3] =
    [Isolation::Serializable, Isolation::Snapshot, Isolation::ReadCommitted];

enum Txn {
    Client(Transaction),
    Server(ServerTransaction),
}

/// One script's run at one level.
struct Run {
    isolation: Isolation,
    server_held: bool,
    prefix: String,
    open: HashMap<String, Txn>,
    commits: HashMap<Timestamp, String>,
}

struct Runner<'a> {
    runtime: &'a Runtime,
    nodes: &'a [Client],
    runs: [Run; 3],
}

impl goldenscript::Runner for Runner<'_> {
    fn run(&mut self, command: &Command) -> Result<String, Box<dyn Error>> {
        let number: usize = command.prefix.as_ref().map_or(Ok(0), |name| name[1..].parse())?;
        let node = &self.nodes[number % self.nodes.len()];
        let results = self.runs.each_mut().map(|run| {
            self.runtime
                .block_on(run.step(node, command))
                .unwrap_or_else(|error| run.describe(&error))
        });
        let words = command.args.iter().map(|arg| match &arg.key {
            Some(key) => format!(" {key}={}", arg.value),
            None => format!(" {}", arg.value),
        });
        let step = format!("{}{}", command.name, words.collect::<String>());
        Ok(match &results {
            [a, b, c] if a == b && b == c && a.is_empty() => String::new(),
            [a, b, c] if a == b && b == c => format!("{step} -> {a}"),
            _ => LEVELS
                .iter()
                .zip(results)
                .map(|(level, result)| format!("{step} -> {result} ({level})\n"))
                .collect(),
        })
    }
}

impl Run {
    fn key(&self, name: &str) -> String {
        format!("{}{name}", self.prefix)
    }

    async fn step(&mut self, node: &Client, command: &Command) -> neap_client::Result<String> {
        let arg = command.args.first();
        let key = self.key(arg.map_or("", |arg| arg.key.as_ref().unwrap_or(&arg.value)));
        let value = arg.map_or("", |arg| &arg.value);
        let range = KeyRange::prefix(&key);
        let Some(name) = command.prefix.clone() else {
            return match command.name.as_str() {
                "put" => {
                    let puts = command
                        .args
                        .iter()
                        .map(|arg| (self.key(arg.key.as_ref().unwrap()), &arg.value));
                    node.write(
                        puts.fold(Batch::new(), |batch, (key, value)| batch.put(key, value)),
                    )
                    .await?;
                    Ok(String::new())
                }
                "scan" => self.list(node.scan(range)).await,
                other => panic!("{other} needs a transaction"),
            };
        };
        let found = |value: Option<neap_client::Bytes>| {
            value.map_or("(absent)".into(), |value| text(&value, ""))
        };
        match (command.name.as_str(), self.open.get(&name)) {
            ("begin", None) => {
                let txn = match self.server_held {
                    true => Txn::Server(node.begin_on_server(self.isolation, None).await?),
                    false => Txn::Client(node.begin_with(self.isolation).await?),
                };
                self.open.insert(name, txn);
            }
            ("get", Some(Txn::Client(txn))) => return txn.get(key).await.map(found),
            ("get", Some(Txn::Server(txn))) => return txn.get(key).await.map(found),
            ("scan", Some(Txn::Client(txn))) => return self.list(txn.scan(range)).await,
            ("scan", Some(Txn::Server(txn))) => return self.list(txn.scan(range)).await,
            ("first", Some(Txn::Client(txn))) => return self.list(txn.scan(range).limit(1)).await,
            ("first", Some(Txn::Server(txn))) => return self.list(txn.scan(range).limit(1)).await,
            ("put", Some(Txn::Client(txn))) => txn.put(key, value)?,
            ("put", Some(Txn::Server(txn))) => txn.put(key, value).await?,
            ("del", Some(Txn::Client(txn))) => txn.delete(key)?,
            ("del", Some(Txn::Server(txn))) => txn.delete(key).await?,
            ("del_prefix", Some(Txn::Client(txn))) => txn.delete_range(range)?,
            ("del_prefix", Some(Txn::Server(txn))) => txn.delete_range(range).await?,
            ("rollback", Some(_)) => match self.open.remove(&name).unwrap() {
                Txn::Client(txn) => txn.rollback(),
                Txn::Server(txn) => txn.rollback().await?,
            },
            ("commit", Some(_)) => {
                let timestamp = match self.open.remove(&name).unwrap() {
                    Txn::Client(txn) => txn.commit().await?,
                    Txn::Server(txn) => txn.commit().await?,
                };
                self.commits.entry(timestamp).or_insert(name);
                return Ok("ok".into());
            }
            (other, _) => panic!("{name} cannot {other}"),
        }
        Ok(String::new())
    }

    async fn list(&self, scan: Scan) -> neap_client::Result<String> {
        let pairs = scan.map_ok(|entry| {
            format!("{}={}", text(&entry.key, &self.prefix), text(&entry.value, ""))
        });
        Ok(format!("[{}]", pairs.try_collect::<Vec<_>>().await?.join(" ")))
    }

    fn describe(&self, error: &neap_client::Error) -> String {
        assert_eq!(error.kind(), ErrorKind::Conflict, "{error}");
        let winner = &self.commits[&error.timestamp().unwrap()];
        format!("conflict with {winner} on {}", text(error.key().unwrap(), &self.prefix))
    }
}

fn text(bytes: &[u8], prefix: &str) -> String {
    str::from_utf8(bytes).unwrap().strip_prefix(prefix).unwrap().into()
}

#[test]
fn each_level_allows_and_prevents_what_its_scripts_say() {
    let runtime = Runtime::new().unwrap();
    let cluster = runtime.block_on(Cluster::of(3).start());
    let nodes = [1, 2, 3].map(|id| runtime.block_on(cluster.client_of(&[id])));
    let scripts: Vec<_> =
        fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/isolation")).unwrap().collect();
    assert!(scripts.len() >= 10);
    for (number, script) in scripts.into_iter().enumerate() {
        let path = script.unwrap().path();
        for server_held in [false, true] {
            let runs = LEVELS.map(|isolation| Run {
                isolation,
                server_held,
                prefix: format!("{number}/{server_held}/{isolation}/"),
                open: HashMap::new(),
                commits: HashMap::new(),
            });
            goldenscript::run(&mut Runner { runtime: &runtime, nodes: &nodes, runs }, &path)
                .unwrap();
        }
    }
}
