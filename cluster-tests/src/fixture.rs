//! What a release stored, kept so that every later one can be shown to open it.
//!
//! `fixtures/format-N` has a data directory for each engine, and a backup. They are made once, by the
//! `fixtures` program, and never changed.

use std::{
    fs::File,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::Result;
use bytes::Bytes;
use neap_client::{Batch, Client, KeyRange, Rights, Timestamp};
use neap_etcd_proto::{Compare, PutRequest, TxnRequest, compare::TargetUnion, kv_client::KvClient};
use neap_proto::v1::CreateTokenRequest;

use crate::{Cluster, ENGINES};

/// The secret of the token `reader`, which may read the keys under `kept/`.
pub const READER_SECRET: &str = "a-secret-that-guards-only-these-fixtures";
/// In the year 2200.
const EXPIRY: Timestamp = Timestamp::from_unix_ms(7_258_118_400_000);

const STACKED_KEYS: u32 = 3000;

pub fn root() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures")
}

/// The version of the fixture in the directory `format`.
pub fn number(format: &Path) -> u32 {
    format
        .to_string_lossy()
        .rsplit('-')
        .next()
        .and_then(|number| number.parse().ok())
        .expect("it is format-N")
}

type Contents = Vec<(Bytes, Bytes, Option<Timestamp>)>;

/// Every key of the fixture in the directory `format`, with its value and expiry.
pub fn contents(format: &Path) -> Contents {
    let has_stacks = number(format) >= 3;
    let stacked = (0..STACKED_KEYS).filter(|n| has_stacks && n % 70 != 0);
    let stacked = stacked.map(|n| (stacked_key(n), vec![u8::from(n % 10 == 0); 700].into(), None));
    first_contents().into_iter().chain(stacked).collect()
}

fn stacked_key(number: u32) -> Bytes {
    format!("stacked/{number:04}").into()
}

/// Writes enough keys for a tree of three levels, and then changes that wait in its stacks.
async fn write_stacks(db: &Client) -> Result<()> {
    for (step, byte) in [(1, 0), (10, 1)] {
        let keys = (0..STACKED_KEYS).step_by(step).map(stacked_key);
        db.write(keys.fold(Batch::new(), |batch, key| batch.put(key, [byte; 700]))).await?;
    }
    let keys = (0..STACKED_KEYS).step_by(70).map(stacked_key);
    Ok(db.write(keys.fold(Batch::new(), Batch::delete)).await.map(drop)?)
}

/// What every format's fixture has.
fn first_contents() -> Contents {
    let mut all: Vec<(&[u8], Vec<u8>, _)> = vec![
        (b"\0\xff binary", (0..=255).collect(), None),
        (b"kept/counter", b"3".into(), None),
        (b"kept/empty", Vec::new(), None),
        (b"kept/expiring", b"later".into(), Some(EXPIRY)),
        (b"kept/large", (0..2 << 20).map(|at| (at % 251) as u8).collect(), None),
        (b"kept/only in the log", b"last".into(), None),
    ];
    all.sort();
    all.into_iter().map(|(key, value, expiry)| (Bytes::from(key), value.into(), expiry)).collect()
}

/// From format 2 on, this key is on a lease with this TTL.
pub const LEASED: (&str, Duration) = ("kept/empty", Duration::from_secs(86_400));

/// From format 3 on, this feed has the last commit waiting, and the backup has it as expired.
pub const FEED: &str = "kept";

/// Fills `dir`, which must not exist, with what this release stores.
pub async fn make(dir: &Path) -> Result<()> {
    std::fs::create_dir(dir)?;
    for engine in ENGINES {
        let builder = Cluster::of(1).tokens().flag("--engine", engine).flag("--history", "36500d");
        let mut cluster =
            builder.flag("--log-retain", "64KiB").flag("--cache", "4MiB").start().await;
        let db = cluster.client().await;
        let rights = Some(Rights { read: vec!["kept/".into()], ..Rights::default() });
        cluster[1]
            .admin()
            .create_token(CreateTokenRequest {
                name: "reader".into(),
                rights,
                secret: READER_SECRET.into(),
                ..Default::default()
            })
            .await?;
        for _ in 0..3 {
            db.add("kept/counter", 1).await?;
        }
        // Enough that fjall writes a table, and that the log is trimmed.
        for n in 0..9 {
            db.put(format!("deleted/{n}"), vec![0; 2 << 20]).await?;
        }
        db.delete_range(KeyRange::prefix("deleted/")).await?;
        write_stacks(&db).await?;
        let mut written = first_contents();
        let (last_key, last_value, _) = written.pop().expect("there are keys");
        for (key, value, expiry) in written.into_iter().filter(|(key, ..)| key != "kept/counter") {
            db.write(match expiry {
                Some(at) => Batch::new().put_until(key, value, at),
                None if key == LEASED.0 => {
                    Batch::new().put_with_lease(key, value, db.grant_lease(LEASED.1).await?)
                }
                None => Batch::new().put(key, value),
            })
            .await?;
        }
        cluster.wait_until_older(db.cluster_time().await?, Duration::from_secs(3)).await;
        db.create_feed(FEED, KeyRange::key(&last_key), Some(Duration::from_secs(36_500 * 86_400)))
            .await?;
        // Through etcd's API, so that the log has a commit with branches.
        let last = TxnRequest {
            compare: vec![Compare::equal(last_key.clone(), TargetUnion::Version(0))],
            success: vec![PutRequest::new(last_key.clone(), last_value).into()],
            failure: vec![PutRequest::new(last_key, "the wrong branch").into()],
        };
        KvClient::new(cluster[1].etcd()).txn(last).await?;
        db.snapshot().await?.backup(dir.join("backup.neap"), |_| ()).await?;
        cluster.kill_all();

        let file = zstd::Encoder::new(File::create(dir.join(format!("{engine}.tar.zst")))?, 15)?;
        let mut archive = tar::Builder::new(file);
        archive.mode(tar::HeaderMode::Deterministic);
        archive.append_dir_all(".", cluster[1].data_dir())?;
        archive.into_inner()?.finish()?;
    }
    Ok(())
}

/// Unpacks a data directory to `to`.
pub fn unpack(archive: &Path, to: &Path) -> Result<()> {
    Ok(tar::Archive::new(zstd::Decoder::new(File::open(archive)?)?).unpack(to)?)
}
