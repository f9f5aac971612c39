//! Transactions through etcd's API and Neap's own, on the same keys. Each reads two and writes one.

use anyhow::Result;
use neap_client::Isolation;
use rand::Rng;

use super::Workload;
use crate::{check::replay, traffic::Caller};

pub const ETCD: Workload = Workload {
    name: "etcd",
    transact: |caller| Box::pin(transact(caller)),
    checks: &[replay::check],
};

const KEYS: u32 = 20;

async fn transact(caller: &mut Caller) -> Result<()> {
    match caller.rng.random_ratio(3, 4) {
        true => caller.begin_through_etcd().await?,
        false => caller.begin(Isolation::Serializable).await?,
    }
    let [read, written] = [(); 2].map(|()| caller.rng.random_range(0..KEYS).to_string());
    caller.get(&read).await?;
    caller.get(&written).await?;
    caller.put(&written, &caller.turn.to_string()).await
}
