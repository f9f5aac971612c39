//! A local copy of a prefix, kept current by a watch. It always equals the prefix at one timestamp.

use std::collections::BTreeMap;

use futures::TryStreamExt;
use neap_client::{Batch, Bytes, Client, ErrorKind, KeyRange, Result, Timestamp, Watch};

const PREFIX: &str = "example/cache/";

struct Cache {
    entries: BTreeMap<Bytes, Bytes>,
    watch: Watch,
}

impl Cache {
    async fn load(db: &Client) -> Result<Self> {
        let snapshot = db.snapshot().await?;
        let scan = snapshot.scan(KeyRange::prefix(PREFIX));
        let entries = scan.map_ok(|entry| (entry.key, entry.value)).try_collect().await?;
        let watch = db.watch_after(KeyRange::prefix(PREFIX), snapshot.timestamp()).await?;
        Ok(Self { entries, watch })
    }

    /// Brings the copy up to `timestamp` at least.
    async fn catch_up(&mut self, db: &Client, timestamp: Timestamp) -> Result<()> {
        while self.watch.position() < timestamp {
            match self.watch.try_next().await {
                Ok(Some(commit)) => {
                    for event in commit.events {
                        match event.value {
                            Some(value) => self.entries.insert(event.key, value),
                            None => self.entries.remove(&event.key),
                        };
                    }
                }
                Err(error) if error.kind() != ErrorKind::Expired => return Err(error),
                // It fell behind the watermark, and the commits in between are gone.
                Err(_) | Ok(None) => *self = Self::load(db).await?,
            }
        }
        Ok(())
    }
}

#[tokio::main]
async fn main() -> Result<()> {
    let endpoints = std::env::var("NEAP_ENDPOINTS").unwrap_or("127.0.0.1:7400".into());
    let db = neap_client::connect(endpoints.split(',')).await?;
    let key = |name| format!("{PREFIX}{name}");
    let reset = Batch::new().delete_range(KeyRange::prefix(PREFIX));
    db.write(reset.put(key("colour"), "red").put(key("draft"), "yes")).await?;

    let mut cache = Cache::load(&db).await?;
    db.put(key("size"), "large").await?;
    let last = db.write(Batch::new().put(key("colour"), "blue").delete(key("draft"))).await?;
    cache.catch_up(&db, last).await?;
    for (key, value) in &cache.entries {
        println!("{} = {}", key.escape_ascii(), value.escape_ascii());
    }
    Ok(())
}
