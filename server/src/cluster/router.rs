//! Takes a call to another member, to the leader, or to all.

use std::{sync::Arc, time::Duration};

use futures::future::join_all;
use neap_proto::{Error, Result};
use tokio::{sync::watch, time::Instant};

use super::retry::{retry, time_left};
use crate::{
    NodeId,
    pb::call,
    raft::View,
    transport::{FromReply, Lane, Peer, Peers},
};

#[derive(derive_new::new)]
pub(crate) struct Router {
    pub id: NodeId,
    view: watch::Receiver<Arc<View>>,
    peers: Arc<Peers>,
}

/// Where the leader is.
pub(crate) enum Leader {
    Here,
    At(Arc<Peer>),
}

impl Router {
    fn view(&self) -> Arc<View> {
        self.view.borrow().clone()
    }

    pub fn cluster_id(&self) -> &str {
        self.peers.cluster_id()
    }

    pub fn others(&self) -> Vec<NodeId> {
        self.view().members.keys().copied().filter(|&id| id != self.id).collect()
    }

    pub fn peer(&self, id: NodeId) -> Result<Arc<Peer>> {
        match self.view().members.get(&id) {
            Some(member) => Ok(self.peers.get(id, &member.address)),
            None => Err(Error::unavailable(format!("node {id} is not known to be a member"))),
        }
    }

    pub fn leader(&self) -> Result<Leader> {
        match self.view().leader {
            Some(leader) if leader == self.id => Ok(Leader::Here),
            Some(leader) => self.peer(leader).map(Leader::At),
            None => Err(Error::unavailable(
                "the cluster has no leader; a majority of its nodes must be up",
            )),
        }
    }

    /// Runs `call` unless the leader changes first: the old one may never answer.
    pub async fn under_this_leader<T>(&self, call: impl Future<Output = T>) -> Option<T> {
        let mut view = self.view.clone();
        let leader = view.borrow().leader;
        tokio::select! {
            biased;
            result = call => Some(result),
            _ = view.wait_for(|view| view.leader.is_some() && view.leader != leader) => None,
        }
    }

    pub async fn ask<T: FromReply>(
        &self,
        id: NodeId,
        lane: Lane,
        call: call::Kind,
        timeout: Duration,
    ) -> Result<T> {
        Ok(self.peer(id)?.link(lane).ask(call, timeout).await?)
    }

    /// Asks every other member at once, and returns each one's answer.
    pub async fn ask_others<T: FromReply>(
        &self,
        lane: Lane,
        call: call::Kind,
        timeout: Duration,
    ) -> Vec<(NodeId, Result<T>)> {
        let call = &call;
        let ask = |id| async move { (id, self.ask(id, lane, call.clone(), timeout).await) };
        join_all(self.others().into_iter().map(ask)).await
    }

    /// Gets an answer from the leader: by `here` if that is this node, and otherwise by making `call`.
    pub async fn ask_leader<T: FromReply, F: Future<Output = Result<T>>>(
        &self,
        call: call::Kind,
        here: impl Fn() -> F,
        deadline: Instant,
    ) -> Result<T> {
        let attempt = || async {
            let ask = async {
                match self.leader()? {
                    Leader::Here => here().await,
                    Leader::At(leader) => {
                        Ok(leader.data.ask(call.clone(), time_left(deadline)).await?)
                    }
                }
            };
            self.under_this_leader(ask)
                .await
                .unwrap_or_else(|| Err(Error::unavailable("the leader has changed")))
        };
        retry(deadline, attempt).await
    }
}
