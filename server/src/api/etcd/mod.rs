//! The calls of etcd's v3 API, in terms of Neap's own parts.

mod cluster;
mod draft;
mod election;
mod errors;
mod guard;
mod kv;
mod lease;
mod lock;
mod maintenance;
mod moment;
mod pages;
mod range;
mod range_stream;
mod room;
mod snapshot;
mod sorted;
mod translate;
mod watch;

use neap_etcd_proto::ResponseHeader;

pub(crate) use self::errors::Cause;
use self::moment::Moment;
use crate::node::Node;

/// The release of etcd that clients are told of. Some choose their features by it, and kubeadm refuses an older one.
pub(crate) const VERSION: &str = "3.5.24";

fn header(node: &Node, revision: u64) -> Option<ResponseHeader> {
    Some(ResponseHeader {
        cluster_id: u64::from_str_radix(node.router.cluster_id(), 16).unwrap_or(0),
        member_id: node.id.get(),
        revision: revision as i64,
        raft_term: node.cluster.view().term,
    })
}

/// For an answer that is of no one moment.
fn header_now(node: &Node) -> Option<ResponseHeader> {
    header(node, Moment::newest(node).revision)
}
