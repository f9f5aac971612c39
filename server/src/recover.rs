//! Makes a new cluster from one survivor, after a majority of the voters is lost for good.

use std::path::Path;

use neap_proto::Timestamp;

use crate::{Error, NodeId, config::split_address, raft, storage::data_dir::DataDir};

/// What a survivor holds.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Recovered {
    /// The node's id, which it keeps.
    pub node_id: NodeId,
    /// Where other nodes will reach it.
    pub peer_address: String,
    /// The term of its last log entry. Of several survivors, the highest has the most.
    pub last_term: u64,
    /// The position of its last log entry, which decides between equal terms.
    pub last_index: u64,
    /// When the last entry that it has was written.
    pub last_written: Timestamp,
}

/// Reports what the stopped node in `data_dir` holds and, if `confirmed`, makes it the only member of a
/// new cluster. Everything in its log is kept. Commits that only the lost nodes had are lost.
pub async fn recover(
    data_dir: &Path,
    peer_address: Option<String>,
    confirmed: bool,
) -> Result<Recovered, Error> {
    if let Some(address) = &peer_address {
        split_address("--peer-address", address)?;
    }
    raft::make_sole_member(DataDir::open_existing(data_dir)?, peer_address, confirmed).await
}
