//! Compares replicas: each hashes its own copy of the data at one timestamp.

use futures::future::join_all;
use neap_proto::{
    Error, KeyRange, Result, Timestamp,
    v1::{VerifyResponse, open_transaction::Kind, verify_response::Replica},
};
use tokio::time::{Instant, timeout_at};
use xxhash_rust::xxh3::Xxh3;

use super::{Caller, Node, read::ReadAt, time_left};
use crate::{NodeId, mvcc::Store, pb::call, transport::expect_reply};

impl Node {
    pub async fn verify(&self, caller: &Caller, deadline: Instant) -> Result<VerifyResponse> {
        self.latest(deadline).await?;
        let hold = self.holds.hold(Kind::Scan, caller, || self.raft.store().applied());
        let at = hold.snapshot;
        let ask = async |id: NodeId| {
            if id == self.id {
                let late = |_| Error::unavailable("it did not finish in time");
                return timeout_at(deadline, self.checksum(at, deadline)).await.map_err(late)?;
            }
            let reply =
                self.peer(id)?.data.call(call::Kind::Checksum(at.get()), time_left(deadline)).await;
            Ok(expect_reply!(reply, Checksum)?)
        };
        let ids: Vec<_> = self.raft.view().members.keys().copied().collect();
        let mut asked = Vec::new();
        for &id in &ids {
            asked.push(ask(id));
        }
        let answers = hold
            .holder
            .aborted
            .run_until_cancelled(join_all(asked))
            .await
            .ok_or_else(super::holds::aborted)?;
        let replicas = ids.iter().zip(answers).map(|(id, answer)| {
            answer.unwrap_or_else(|error| Replica {
                id: id.get(),
                error: error.to_string(),
                ..Replica::default()
            })
        });
        Ok(VerifyResponse { timestamp: at.get(), replicas: replicas.collect() })
    }

    pub(super) async fn checksum(&self, at: Timestamp, deadline: Instant) -> Result<Replica> {
        self.snapshot(ReadAt::At(at), deadline).await?;
        let (mut hash, mut keys) = (Box::new(Xxh3::new()), 0);
        let mut rest = Some(KeyRange::all());
        while let Some(range) = rest {
            let add_page = move |store: &Store| {
                let page = store.scan(&range, false, usize::MAX, at)?;
                for entry in &page.entries {
                    for number in [entry.key.len() as u64, entry.value.len() as u64, entry.version]
                    {
                        hash.update(&number.to_le_bytes());
                    }
                    hash.update(&entry.key);
                    hash.update(&entry.value);
                }
                Result::<_>::Ok((hash, keys + page.entries.len() as u64, page.remaining))
            };
            (hash, keys, rest) = self.with_engine(add_page).await?;
        }
        Ok(Replica {
            id: self.id.get(),
            checksum: format!("{:032x}", hash.digest128()),
            keys,
            error: String::new(),
        })
    }
}
