//! Deletes the keys whose TTL has run out, on the leader and by cluster time.

use std::{sync::Arc, time::Duration};

use tokio::time::{sleep, timeout};

use super::proposer::Proposer;
use crate::{cluster::ClusterTime, host::blocking, pb::command, raft::Cluster, replica::Replica};

const SEARCH_INTERVAL: Duration = Duration::from_millis(100);
const PROPOSAL_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(derive_new::new)]
pub(crate) struct Expiry {
    cluster: Arc<Cluster>,
    replica: Arc<Replica>,
    time: Arc<ClusterTime>,
    proposer: Arc<Proposer>,
}

impl Expiry {
    pub async fn run(self: Arc<Self>) -> crate::Error {
        let mut view = self.cluster.watch_view();
        loop {
            sleep(SEARCH_INTERVAL).await;
            view.wait_for(|view| view.is_leader()).await.map(drop).ok();
            while let Some(now) = self.time.if_known() {
                let store = self.replica.store();
                let (expire, more) = match blocking(move || store.due(now)).await {
                    Ok(Some(due)) => due,
                    Ok(None) => break,
                    Err(error) => {
                        return crate::Error::fault(format!(
                            "cannot search for expired keys: {error}"
                        ));
                    }
                };
                // After a failure the next search finds the same keys.
                let proposed = self.proposer.propose_internal(vec![command::Kind::Expire(expire)]);
                if !matches!(timeout(PROPOSAL_TIMEOUT, proposed).await, Ok(Ok(()))) || !more {
                    break;
                }
            }
        }
    }
}
