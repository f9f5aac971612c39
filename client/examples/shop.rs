//! A small shop, with a ledger, an index, a queue and a feed. With `neap dev` running:
//! `cargo run -p neap-client --example shop`

use std::{error::Error, time::Duration};

use futures::{TryStreamExt, future::try_join_all};
use neap_client::{Client, Commit, Job, Queue, Subspace, Transaction, pack, unpack};

type Result<T = ()> = std::result::Result<T, Box<dyn Error>>;

const PRICE: i64 = 3;

fn space(name: &str) -> Subspace {
    Subspace::with_prefix("shop/").subspace((name,))
}

/// The stock, the order, its index entry, the ledger and the job change together, or not at all.
async fn buy(
    db: &Client,
    parcels: &Queue,
    (number, customer, apples): (u32, &str, i64),
) -> Result<bool> {
    db.transact(async |txn| {
        let key = space("stock").pack(("apples",));
        let stock = txn.get_for_update(&key).await?.ok_or("there are no apples")?;
        let left = str::from_utf8(&stock.value)?.parse::<i64>()? - apples;
        if left < 0 {
            return Ok(false);
        }
        txn.put(key, left.to_string())?;
        txn.put(space("orders").pack((number,)), "paid")?;
        txn.put(space("by customer").pack((customer, number)), "")?;
        txn.append(space("ledger"), pack((customer, apples * PRICE)))?;
        parcels.push_in(txn, pack((number,)))?;
        Ok(true)
    })
    .await
}

/// The order is marked in the commit that ends the job, so it is shipped once.
async fn ship(txn: &Transaction, parcels: &Queue, job: &Job) -> Result {
    txn.put(space("orders").pack(unpack::<(u32,)>(&job.payload)?), "shipped")?;
    Ok(parcels.ack_in(txn, job).await?)
}

/// The sums change in the commit that moves the feed, so each sale counts once.
async fn tally(txn: &Transaction, commit: &Commit) -> Result {
    for line in commit.events.iter().filter_map(|event| event.value.as_ref()) {
        let (customer, amount): (String, i64) = unpack(line)?;
        txn.add(space("sales").pack((customer,)), amount)?;
    }
    Ok(())
}

#[tokio::main]
async fn main() -> Result {
    let endpoints = std::env::var("NEAP_ENDPOINTS").unwrap_or("127.0.0.1:7400".into());
    let db = neap_client::connect(endpoints.split(',')).await?;
    let parcels = db.queue(space("parcels"));
    db.delete_range(&Subspace::with_prefix("shop/")).await?;
    db.put(space("stock").pack(("apples",)), "12").await?;
    db.create_feed("shop/sales", &space("ledger"), None).await?;

    let orders = [(1, "ada", 4), (2, "bob", 5), (3, "ada", 3), (4, "bob", 20)];
    let bought = try_join_all(orders.map(|order| buy(&db, &parcels, order))).await?;
    let sold = bought.into_iter().filter(|&went_through| went_through).count();
    println!("{sold} of 4 orders went through");

    while let Some(job) = parcels.take_within(Duration::ZERO).await? {
        db.transact(async |txn| ship(txn, &parcels, &job).await).await?;
    }
    let mut feed = db.feed("shop/sales").await?;
    for _ in 0..sold {
        feed.process(tally).await?;
    }
    db.delete_feed("shop/sales").await?;

    let of_ada = space("by customer").subspace(("ada",));
    for entry in db.scan(&of_ada).try_collect::<Vec<_>>().await? {
        let (number,): (u32,) = of_ada.unpack(&entry.key)?;
        let state = db.get(space("orders").pack((number,))).await?.unwrap_or_default();
        println!("order {number} of ada is {}", str::from_utf8(&state)?);
    }
    for entry in db.scan(&space("sales")).try_collect::<Vec<_>>().await? {
        let (customer,): (String,) = space("sales").unpack(&entry.key)?;
        println!("{customer} has paid {}", str::from_utf8(&entry.value)?);
    }
    Ok(())
}
