//! Compares replicas: each hashes its own copy of the data at one timestamp.

use std::sync::Arc;

use futures::future;
use neap_proto::{
    Error, KeyRange, Result, Timestamp,
    buffer::PageQuery,
    v1::{VerifyResponse, open_transaction::Kind, verify_response},
};
use tokio::time::{Instant, timeout_at};
use xxhash_rust::xxh3::Xxh3;

use crate::{
    caller::Caller,
    cluster::{Router, time_left},
    kv::{ReadAt, ReadBarrier, StoreReader},
    mvcc::Store,
    pb::call,
    replica::Replica,
    snapshots::{OpenSnapshots, aborted},
    transport::Lane,
};

#[derive(derive_new::new)]
pub(crate) struct Verifier {
    replica: Arc<Replica>,
    router: Arc<Router>,
    snapshots: Arc<OpenSnapshots>,
    barrier: Arc<ReadBarrier>,
    reader: Arc<StoreReader>,
}

impl Verifier {
    pub async fn verify(&self, caller: &Caller, deadline: Instant) -> Result<VerifyResponse> {
        self.barrier.pass(deadline).await?;
        let open = self.snapshots.open(Kind::Scan, caller, || self.replica.store().applied());
        let (id, at) = (self.router.id, open.snapshot);
        let here = async {
            let late = |_| Err(Error::unavailable("it did not finish in time"));
            timeout_at(deadline, self.checksum(at, deadline)).await.unwrap_or_else(late)
        };
        let elsewhere =
            self.router.ask_others(Lane::Data, call::Kind::Checksum(at.get()), time_left(deadline));
        let asked = open.owner.aborted.run_until_cancelled(future::join(here, elsewhere));
        let (own, mut answers) = asked.await.ok_or_else(aborted)?;
        answers.push((id, own));
        answers.sort_by_key(|(id, _)| *id);
        let replicas = answers.into_iter().map(|(id, answer)| {
            answer.unwrap_or_else(|error| verify_response::Replica {
                id: id.get(),
                error: error.to_string(),
                ..verify_response::Replica::default()
            })
        });
        Ok(VerifyResponse { timestamp: at.get(), replicas: replicas.collect() })
    }

    pub async fn checksum(
        &self,
        at: Timestamp,
        deadline: Instant,
    ) -> Result<verify_response::Replica> {
        self.barrier.wait_for(ReadAt::At(at), deadline).await?;
        let (mut hash, mut keys) = (Box::new(Xxh3::new()), 0);
        let mut rest = Some(KeyRange::all());
        while let Some(range) = rest {
            let add_page = move |store: &Store| {
                let page = store.scan(&PageQuery::new(range, false, usize::MAX), at)?;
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
            (hash, keys, rest) = self.reader.with_engine(add_page).await?;
        }
        Ok(verify_response::Replica {
            id: self.router.id.get(),
            checksum: format!("{:032x}", hash.digest128()),
            keys,
            error: String::new(),
        })
    }
}
