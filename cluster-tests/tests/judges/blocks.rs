//! FoundationDB's package judges the Rust client's tuples, and schemathesis the HTTP API.

use std::{fs, time::Duration};

use anyhow::{Context, Result, ensure};
use neap_client::{
    Versionstamp, pack,
    tuple::{Element, Uuid},
    unpack,
};
use neap_cluster_tests::Cluster;
use rand::{Rng, SeedableRng, rngs::StdRng, seq::IndexedRandom};
use tokio::process::Command;

use crate::python::{install, run};

/// Packs the tuple on each line of a file. The package's tuple code names one class of the part that needs its C library.
const PACKER: &str = "
import struct, sys, types, uuid, fdb.tuple
from fdb.tuple import SingleFloat, Versionstamp
fdb.impl = types.SimpleNamespace(Value=types.SimpleNamespace)
for line in open(sys.argv[1]):
    print(fdb.tuple.pack(eval(line)).hex())
";

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// An element as the client would be given it, and as Python source.
fn element(rng: &mut StdRng, depth: u32) -> (Element<'static>, String) {
    /// Goes through a Rust type's own packing.
    fn typed(value: impl neap_client::tuple::TuplePack) -> Element<'static> {
        unpack::<(Element,)>(&pack((value,))).expect("it reads back").0.into_owned()
    }
    let literal = |bytes: &[u8]| format!("bytes.fromhex('{}')", hex(bytes));
    let (length, sign) = (rng.random_range(0..6), *[-1, 1].choose(rng).expect("there are two"));
    let number = match rng.random() {
        true => sign * (256_i128.pow(rng.random_range(0..15)) + rng.random_range(-2..=2)),
        false => rng.random::<i128>() >> rng.random_range(0..128),
    };
    match rng.random_range(0..10) {
        0 => (Element::Nil, "None".into()),
        1 => (Element::Bool(sign > 0), format!("{sign} > 0")),
        2 => {
            let bytes: Vec<_> =
                (0..length).map(|_| b"\0\0\x01\x05a\xff"[rng.random_range(0..6)]).collect();
            (typed(&bytes), literal(&bytes))
        }
        3 => {
            let text: String =
                (0..length).map(|_| ['\0', 'a', 'é', '🐢'][rng.random_range(0..4)]).collect();
            (typed(&text), format!("{}.decode()", literal(text.as_bytes())))
        }
        4 => (i64::try_from(number).map_or_else(|_| typed(number), typed), number.to_string()),
        5 => {
            let float = [0.0, -0.0, f64::INFINITY, f64::from_bits(rng.random())][length % 4];
            (typed(float), format!("struct.unpack('>d', {})[0]", literal(&float.to_be_bytes())))
        }
        6 => {
            (typed(f32::from(number as i16) / 64.0), format!("SingleFloat({} / 64)", number as i16))
        }
        7 => (typed(Uuid::from_u128(number as u128)), format!("uuid.UUID(int={})", number as u128)),
        8 => {
            let (timestamp, place) = (rng.random::<u64>() >> 1, rng.random::<u32>());
            let source =
                format!("Versionstamp.from_bytes(struct.pack('>QI', {timestamp}, {place}))");
            (typed(Versionstamp { timestamp: timestamp.into(), place }), source)
        }
        _ => {
            let (elements, source) = tuple(rng, depth + 1);
            (Element::Tuple(elements), source)
        }
    }
}

fn tuple(rng: &mut StdRng, depth: u32) -> (Vec<Element<'static>>, String) {
    let length = if depth < 4 { rng.random_range(0..5) } else { 0 };
    let (elements, sources): (Vec<_>, Vec<_>) = (0..length).map(|_| element(rng, depth)).unzip();
    (
        elements,
        format!("({})", sources.iter().map(|source| format!("{source},")).collect::<String>()),
    )
}

#[tokio::test]
#[ignore = "needs Python, and installs from PyPI"]
async fn random_tuples_agree_byte_for_byte_with_foundationdbs() -> Result<()> {
    let (python, mut rng) = (install("foundationdb==8.0.0").await?, StdRng::seed_from_u64(1));
    let (tuples, sources): (Vec<_>, Vec<_>) = (0..20_000).map(|_| tuple(&mut rng, 0)).unzip();
    let file = python.path().join("tuples");
    fs::write(&file, sources.join("\n"))?;
    let packed =
        run(Command::new(python.path().join("bin/python")).args(["-c", PACKER]).arg(file)).await?;
    ensure!(
        packed.code == Some(0) && packed.stdout.lines().count() == tuples.len(),
        "{}",
        packed.stderr
    );
    for ((tuple, source), theirs) in tuples.iter().zip(sources).zip(packed.stdout.lines()) {
        assert_eq!(hex(&pack(tuple)), theirs, "{source}");
        assert_eq!(unpack::<Vec<Element>>(&pack(tuple))?, *tuple, "{source}");
    }
    Ok(())
}

/// Takes over the job that Rust has taken, and leaves one that it has taken itself.
const WORKER: &str = "
import neap
with neap.connect() as db:
    jobs = db.queue('jobs', hide_for=0)
    job = jobs.take(timeout=0)
    jobs.ack(job)
    jobs.push(b'%d %s' % (job.attempt, job.payload))
    jobs.take(timeout=0)
";

#[tokio::test]
#[ignore = "needs Python, and installs from PyPI"]
async fn rust_and_python_work_off_one_queue() -> Result<()> {
    let (python, cluster) = tokio::join!(install("grpcio protobuf"), Cluster::of(1).start());
    let (python, db) = (python?, cluster.client().await);
    let jobs = db.queue("jobs").hide_for(Duration::ZERO);
    jobs.push("from Rust").await?;
    jobs.take().await?;
    let mut worker = Command::new(python.path().join("bin/python"));
    worker.args(["-B", "-c", WORKER]).env("NEAP_ENDPOINTS", cluster[1].endpoint());
    run(worker.env("PYTHONPATH", concat!(env!("CARGO_MANIFEST_DIR"), "/../python/src")))
        .await?
        .success();
    let job = jobs.take_within(Duration::ZERO).await?.context("there is no job")?;
    jobs.ack(&job).await?;
    assert_eq!((job.payload, job.attempt, db.count(..).await?), ("2 from Rust".into(), 2, 0));
    Ok(())
}

#[tokio::test]
#[ignore = "needs Python, and installs from PyPI"]
async fn schemathesis_finds_nothing() -> Result<()> {
    let (python, cluster) = tokio::join!(install("schemathesis==4.32.5"), Cluster::of(1).start());
    let (python, url) = (python?, format!("http://{}/v1/openapi.json", cluster[1].endpoint()));
    let mut fuzzer = Command::new(python.path().join("bin/schemathesis"));
    fuzzer
        .args(["run", &url, "--checks", "all", "--seed", "1", "--max-examples", "50"])
        .current_dir(python.path());
    // These two answer with streams that never end.
    fuzzer.args(["--exclude-operation-id", "watch", "--exclude-operation-id", "read_feed"]);
    fuzzer.env(
        "SCHEMATHESIS_HOOKS",
        concat!(env!("CARGO_MANIFEST_DIR"), "/../python/fuzzing_hooks.py"),
    );
    let outcome = run(fuzzer.env("PYTHONDONTWRITEBYTECODE", "1")).await?;
    ensure!(outcome.code == Some(0), "{}{}", outcome.stdout, outcome.stderr);
    Ok(())
}
