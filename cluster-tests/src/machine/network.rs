//! The links between nodes: a proxy for each directed pair, which needs no root.
//!
//! A cut from A to B holds A's bytes on every connection between the two, whichever opened it.
//!
//! A node that was running when another joined knows only the newcomer's recorded address, and so
//! shares one proxy to it with the others until it restarts. That proxy cannot tell its callers
//! apart, so it counts them as one more node, which is on the far side of every partition.

use std::{collections::BTreeMap, net::SocketAddr, time::Duration};

use super::proxy::{Flow, Proxy, Valve};
use crate::NodeId;

/// Stands for the callers of a node's shared proxy.
const ANYONE: NodeId = 0;

/// Cuts, delays and slows the traffic between nodes. Clients still reach every node.
#[derive(Default)]
pub struct Network {
    addresses: BTreeMap<NodeId, SocketAddr>,
    valves: BTreeMap<(NodeId, NodeId), Valve>,
    proxies: BTreeMap<(NodeId, NodeId), Proxy>,
}

impl Network {
    /// Links a node that listens at `address` with every other.
    pub(crate) fn attach(&mut self, id: NodeId, address: SocketAddr) {
        let others: Vec<_> = self.addresses.keys().copied().collect();
        self.addresses.insert(id, address);
        self.link(ANYONE, id);
        for other in others {
            self.link(other, id);
            self.link(id, other);
        }
    }

    fn link(&mut self, from: NodeId, to: NodeId) {
        let [there, back] =
            [(from, to), (to, from)].map(|way| self.valves.entry(way).or_default().clone());
        self.proxies.insert((from, to), Proxy::with_valves(self.addresses[&to], there, back));
    }

    /// Where `from` reaches `to`.
    pub(crate) fn route(&self, from: NodeId, to: NodeId) -> String {
        self.proxies[&(from, to)].endpoint()
    }

    /// Where a node with no route of its own reaches `to`.
    pub(crate) fn shared_route(&self, to: NodeId) -> String {
        self.route(ANYONE, to)
    }

    /// Holds what `from` sends to `to`. The other direction flows.
    pub fn cut_one_way(&self, from: NodeId, to: NodeId) {
        self.valves[&(from, to)].send_modify(|flow| flow.held = true);
    }

    /// Holds all traffic between two nodes.
    pub fn cut(&self, one: NodeId, other: NodeId) {
        self.cut_one_way(one, other);
        self.cut_one_way(other, one);
    }

    /// Holds all that a node sends. It still hears the others.
    pub fn mute(&self, id: NodeId) {
        self.adjust(|from, _| from == id, |flow| flow.held = true);
    }

    /// Holds all that is sent to a node. The others still hear it.
    pub fn deafen(&self, id: NodeId) {
        self.adjust(|_, to| to == id, |flow| flow.held = true);
    }

    /// Cuts a node off from every other.
    pub fn isolate(&self, id: NodeId) {
        self.mute(id);
        self.deafen(id);
    }

    /// Cuts these nodes off from the rest, but not from each other.
    pub fn partition(&self, side: &[NodeId]) {
        self.adjust(|from, to| side.contains(&from) != side.contains(&to), |flow| flow.held = true);
    }

    /// Makes what `from` sends to `to` arrive this much later.
    pub fn delay(&self, from: NodeId, to: NodeId, delay: Duration) {
        self.valves[&(from, to)].send_modify(|flow| flow.delay = delay);
    }

    /// Lets this many bytes a second through each of a node's links, in each direction.
    pub fn slow_links_of(&self, id: NodeId, bytes_per_s: u32) {
        self.adjust(|from, to| from == id || to == id, |flow| flow.bytes_per_s = Some(bytes_per_s));
    }

    /// Closes the open connections to and from a node. New ones flow.
    pub fn sever(&self, id: NodeId) {
        let is_chosen = |&(from, to): &(NodeId, NodeId)| from == id || to == id;
        self.proxies
            .iter()
            .filter(|(way, _)| is_chosen(way))
            .for_each(|(_, proxy)| proxy.drop_held());
    }

    /// Whether nothing is wrong with the link between two nodes, in either direction.
    pub fn is_sound(&self, one: NodeId, other: NodeId) -> bool {
        [(one, other), (other, one)].iter().all(|way| {
            let flow = self.valves[way].borrow();
            !flow.held && flow.delay.is_zero() && flow.bytes_per_s.is_none()
        })
    }

    /// Ends every cut, delay and slowness. What was held arrives now.
    pub fn heal(&self) {
        self.adjust(|_, _| true, |flow| *flow = Flow::default());
    }

    fn adjust(&self, chosen: impl Fn(NodeId, NodeId) -> bool, change: impl Fn(&mut Flow)) {
        for (_, valve) in self.valves.iter().filter(|((from, to), _)| chosen(*from, *to)) {
            valve.send_modify(&change);
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::{
        io::{AsyncReadExt, AsyncWriteExt},
        net::{TcpListener, TcpStream},
        time::{Instant, timeout},
    };

    use super::*;

    #[tokio::test]
    async fn a_one_way_cut_holds_one_direction_until_it_heals() -> anyhow::Result<()> {
        const MOMENT: Duration = Duration::from_millis(200);
        let listener = TcpListener::bind("127.0.0.1:0").await?;
        let mut network = Network::default();
        network.attach(1, listener.local_addr()?);
        network.attach(2, listener.local_addr()?);
        let mut one = TcpStream::connect(network.route(1, 2)).await?;
        let (mut two, _) = listener.accept().await?;

        network.cut_one_way(2, 1);
        two.write_u8(2).await?;
        one.write_u8(1).await?;
        assert_eq!(two.read_u8().await?, 1);
        assert!(timeout(MOMENT, one.read_u8()).await.is_err(), "neither the byte nor a reset");
        network.heal();
        assert_eq!(one.read_u8().await?, 2);

        network.delay(1, 2, MOMENT);
        let sent = Instant::now();
        one.write_u8(3).await?;
        assert_eq!(two.read_u8().await?, 3);
        assert!(sent.elapsed() >= MOMENT);

        network.heal();
        assert!(network.is_sound(1, 2));
        network.slow_links_of(2, 100_000);
        let (sent, mut bytes) = (Instant::now(), [0; 25_000]);
        one.write_all(&bytes).await?;
        two.read_exact(&mut bytes).await?;
        assert!(sent.elapsed() >= MOMENT && !network.is_sound(1, 2));
        Ok(())
    }
}
