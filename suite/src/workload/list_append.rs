//! Transactions read a few lists and append numbers to them, each number once. Any read then shows
//! the order of all the appends before it.
//!
//! An append is a read and a put. At read-committed that may rightly lose a concurrent append, so
//! there each list has one caller that appends to it, and all read it.

use anyhow::Result;
use neap_client::Isolation::{self, ReadCommitted, Serializable, Snapshot};
use rand::Rng;

use super::Workload;
use crate::{
    check::{cycles, replay},
    traffic::{CALLERS, Caller},
};

pub const SERIALIZABLE: Workload = Workload {
    name: "append-serializable",
    transact: |caller| Box::pin(transact(caller, Serializable)),
    checks: &[|history| cycles::check(history, Serializable), replay::check],
};

pub const SNAPSHOT: Workload = Workload {
    name: "append-snapshot",
    transact: |caller| Box::pin(transact(caller, Snapshot)),
    checks: &[|history| cycles::check(history, Snapshot), replay::check],
};

pub const READ_COMMITTED: Workload = Workload {
    name: "append-read-committed",
    transact: |caller| Box::pin(transact(caller, ReadCommitted)),
    checks: &[|history| cycles::check(history, ReadCommitted), replay::check],
};

const MAX_OPERATIONS: u64 = 4;
/// Few lists are in use at a time, so that transactions meet.
const LIVE_LISTS: u64 = 16;
/// A list is retired this often, so that none grows long.
const TURNS_PER_LIST: u64 = 16;

async fn transact(caller: &mut Caller, isolation: Isolation) -> Result<()> {
    if caller.rng.random_ratio(1, 8) {
        let key = pick_list(caller, isolation, false);
        caller.plain();
        return caller.get(&key).await.map(drop);
    }
    caller.begin(isolation).await?;
    for operation in 0..caller.rng.random_range(1..=MAX_OPERATIONS) {
        let appends = caller.rng.random();
        let key = pick_list(caller, isolation, appends);
        let list = caller.get(&key).await?.unwrap_or_default();
        if appends {
            let element = caller.turn * MAX_OPERATIONS + operation;
            caller.put(&key, format!("{list} {element}").trim_start()).await?;
        }
    }
    Ok(())
}

fn pick_list(caller: &mut Caller, isolation: Isolation, to_append: bool) -> String {
    if isolation == ReadCommitted {
        let owner = if to_append { caller.id } else { caller.rng.random_range(0..CALLERS) };
        return format!("{}-{owner}", caller.turn / (TURNS_PER_LIST * CALLERS as u64));
    }
    (caller.turn / TURNS_PER_LIST + caller.rng.random_range(0..LIVE_LISTS)).to_string()
}
