//! Moves money between two accounts from several tasks at once. None is lost, and none is overdrawn.

use std::error::Error;

use futures::future::try_join_all;
use neap_client::{Batch, Client, Transaction};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

async fn balance(txn: &Transaction, account: &str) -> Result<i64> {
    let value = txn.get(account).await?.ok_or("no such account")?;
    Ok(str::from_utf8(&value)?.parse()?)
}

/// Returns whether there was enough to move.
async fn transfer(db: &Client, from: &str, to: &str, amount: i64) -> Result<bool> {
    db.transact(async |txn| {
        let available = balance(txn, from).await?;
        if available < amount {
            return Ok(false);
        }
        txn.put(from, (available - amount).to_string())?;
        // The other balance decides nothing, so it is not read, and deposits do not conflict.
        txn.add(to, amount)?;
        Ok(true)
    })
    .await
}

#[tokio::main]
async fn main() -> Result<()> {
    let endpoints = std::env::var("NEAP_ENDPOINTS").unwrap_or("127.0.0.1:7400".into());
    let db = neap_client::connect(endpoints.split(',')).await?;
    let (current, savings) = ("example/bank/current", "example/bank/savings");
    db.write(Batch::new().put(current, "100").put(savings, "0")).await?;

    let made = try_join_all((0..8).map(|_| transfer(&db, current, savings, 30))).await?;

    let txn = db.begin().await?;
    let (left, saved) = (balance(&txn, current).await?, balance(&txn, savings).await?);
    let made = made.into_iter().filter(|made| *made).count();
    println!("{made} of 8 transfers went through: {left} left, {saved} saved");
    Ok(())
}
