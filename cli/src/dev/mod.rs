//! `neap dev`: a local cluster of real processes, for trying Neap and for tests.

mod layout;
mod node;
mod relay;

use std::{
    io::{self, IsTerminal},
    path::PathBuf,
    sync::Arc,
    time::Duration,
};

use tokio::{
    signal::unix::{SignalKind, signal},
    sync::Notify,
    task::JoinSet,
};

use self::{layout::Layout, node::Node};
use crate::{
    failure::{Failure, Outcome},
    options::Options,
    output, shell,
};

const START_TIMEOUT: Duration = Duration::from_secs(60);
const POLL_INTERVAL: Duration = Duration::from_millis(50);

#[derive(clap::Args)]
pub struct Args {
    /// How many nodes to run [default: 3, or as many as the data directory has]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=9))]
    nodes: Option<u16>,
    /// Where the nodes keep their data and logs
    #[arg(long, value_name = "DIR", default_value = "neap-dev")]
    data_dir: PathBuf,
    /// The storage engine of new nodes: sled or fjall [default: sled]
    #[arg(long, env = "NEAP_ENGINE")]
    engine: Option<neap_server::EngineKind>,
    /// The first node's client port. Each node takes two ports, counting up from here
    #[arg(long, default_value_t = 7400, value_parser = clap::value_parser!(u16).range(1..))]
    port: u16,
    /// Also serve etcd's v3 API, from this port up: one for each node
    #[arg(long, value_name = "PORT", value_parser = clap::value_parser!(u16).range(1..))]
    etcd_port: Option<u16>,
}

/// Dropping it stops the nodes.
struct Cluster {
    nodes: Vec<Node>,
}

pub fn run(args: Args, options: Options) -> Outcome {
    let runtime = crate::runtime()?;
    let (layout, restart) = (Layout::prepare(args)?, Arc::new(Notify::new()));
    if io::stdin().is_terminal() && io::stdout().is_terminal() {
        let cluster = runtime.block_on(Cluster::start(&layout))?;
        let options =
            Options { endpoints: Some(layout.endpoints()), txn: None, tls_ca: None, ..options };
        let asked = restart.clone();
        let supervisor = runtime.spawn(async move {
            cluster.supervise(&layout, &asked, "Type `restart` to start it again.", true).await
        });
        let outcome = shell::run(&runtime, options, Some(&|| restart.notify_one()));
        supervisor.abort();
        runtime.block_on(supervisor).ok();
        return outcome;
    }
    runtime.block_on(async {
        let listen = |kind| {
            signal(kind).map_err(|error| Failure::other(format!("cannot catch signals: {error}")))
        };
        let mut interrupt = listen(SignalKind::interrupt())?;
        let mut terminate = listen(SignalKind::terminate())?;
        let (mut user, asked) = (listen(SignalKind::user_defined1())?, restart.clone());
        tokio::spawn(async move {
            while user.recv().await.is_some() {
                asked.notify_one();
            }
        });
        let offer = format!("To start it again, run: kill -USR1 {}", std::process::id());
        tokio::select! {
            outcome = async { Cluster::start(&layout).await?.supervise(&layout, &restart, &offer, false).await } => outcome,
            _ = interrupt.recv() => Ok(()),
            _ = terminate.recv() => Ok(()),
        }
    })
}

impl Cluster {
    /// Returns once every node serves.
    async fn start(layout: &Layout) -> Outcome<Self> {
        let mut cluster = Self { nodes: Vec::new() };
        for id in layout.ids() {
            cluster.nodes.push(Node::spawn(layout, id)?);
        }
        tokio::select! {
            biased;
            failure = cluster.first_exit() => return Err(failure),
            () = all_serve(layout) => {}
            () = tokio::time::sleep(START_TIMEOUT) => return Err(Failure::other(format!(
                "the cluster did not form within {} seconds; see the logs in {}",
                START_TIMEOUT.as_secs(),
                layout.dir().display()
            ))),
        }
        for node in &cluster.nodes {
            output::note(node);
        }
        output::note(format_args!("The cluster is ready: NEAP_ENDPOINTS={}", layout.endpoints()));
        output::note(format_args!("Its status page is at http://{}/", layout.client_address(1)));
        Ok(cluster)
    }

    /// Reports each node that stops, with the `offer` to have it started again when `restart` is notified. The
    /// rest carry on, since killing one is a way to try Neap. Without a shell, it ends when the last has stopped.
    async fn supervise(
        mut self,
        layout: &Layout,
        restart: &Notify,
        offer: &str,
        has_shell: bool,
    ) -> Outcome {
        // Clients go to the first node unless they are told otherwise.
        let mut stand_in = JoinSet::new();
        while has_shell || !self.nodes.is_empty() {
            tokio::select! {
                failure = self.first_exit() => {
                    // At a prompt, the cursor is not at the start of its line.
                    output::note(format_args!("{}{failure}", if has_shell { "\n" } else { "" }));
                    if has_shell || !self.nodes.is_empty() {
                        output::note(offer);
                    }
                    if stand_in.is_empty() && !self.nodes.is_empty() && !self.runs(1) {
                        let others = layout.ids().skip(1).map(|id| layout.client_address(id));
                        stand_in.spawn(relay::relay(layout.client_address(1), others.collect()));
                        output::note(format_args!("Until then {} leads to another node.", layout.client_address(1)));
                    }
                }
                () = restart.notified() => {
                    stand_in.shutdown().await;
                    self.start_stopped(layout);
                }
            }
        }
        Err(Failure::other("every node has stopped"))
    }

    fn runs(&self, id: u16) -> bool {
        self.nodes.iter().any(|node| node.id == id)
    }

    fn start_stopped(&mut self, layout: &Layout) {
        let stopped: Vec<_> = layout.ids().filter(|&id| !self.runs(id)).collect();
        if stopped.is_empty() {
            output::note("every node is running");
        }
        for id in stopped {
            match Node::spawn(layout, id) {
                Ok(node) => {
                    output::note(format_args!("started {node}"));
                    self.nodes.push(node);
                }
                Err(failure) => failure.report(),
            }
        }
    }

    /// Waits for a node to stop, forgets it, and says why it stopped.
    async fn first_exit(&mut self) -> Failure {
        loop {
            let mut nodes = self.nodes.iter_mut().enumerate();
            if let Some((index, failure)) = nodes.find_map(|(i, node)| Some((i, node.exited()?))) {
                self.nodes.remove(index);
                return failure;
            }
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        // Tell them all before waiting for any, so that they stop together.
        self.nodes.iter_mut().for_each(Node::ask_to_stop);
    }
}

async fn all_serve(layout: &Layout) {
    for id in layout.ids() {
        let serves =
            || async { neap_client::connect([layout.client_address(id)]).await?.snapshot().await };
        while serves().await.is_err() {
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    }
}
