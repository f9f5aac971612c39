//! Stands in for a node that has stopped, by passing its clients on to one that runs.

use tokio::{
    net::{TcpListener, TcpStream},
    task::JoinSet,
};

/// Takes connections at `address` for as long as it is polled, and joins each to the first of `targets` that answers.
pub async fn relay(address: String, targets: Vec<String>) {
    // If something else has taken the port, that is the user's doing.
    let Ok(listener) = TcpListener::bind(address).await else { return };
    let mut connections = JoinSet::new();
    while let Ok((mut caller, _)) = listener.accept().await {
        while connections.try_join_next().is_some() {}
        let targets = targets.clone();
        connections.spawn(async move {
            for target in targets {
                let Ok(mut node) = TcpStream::connect(target).await else { continue };
                caller.set_nodelay(true).and(node.set_nodelay(true)).ok();
                tokio::io::copy_bidirectional(&mut caller, &mut node).await.ok();
                return;
            }
        });
    }
}
