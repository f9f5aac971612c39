//! The calls of etcd's v3 API, in terms of Neap's own parts.

mod cluster;
mod draft;
mod election;
mod errors;
mod guard;
mod kv;
mod lease;
mod lock;
mod range;
mod revision;
mod selection;
mod translate;
mod watch;

use neap_etcd_proto::ResponseHeader;
use neap_proto::Timestamp;

pub(crate) use self::errors::Cause;
use crate::node::Node;

/// The release of etcd that clients are told of, as some choose their features by it.
pub(crate) const VERSION: &str = "3.5.13";

fn header(node: &Node, at: Timestamp) -> Option<ResponseHeader> {
    Some(ResponseHeader {
        cluster_id: u64::from_str_radix(node.router.cluster_id(), 16).unwrap_or(0),
        member_id: node.id.get(),
        revision: revision::of(at),
        raft_term: node.cluster.view().term,
    })
}

/// For an answer that is of no one moment.
fn header_now(node: &Node) -> Option<ResponseHeader> {
    header(node, node.replica.store().applied())
}
