//! Python's callers, which `python/callers.py` runs.

use std::{path::Path, process::Stdio};

use anyhow::{Context, Result, ensure};
use neap_bench::{Keys, Workload};
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader},
    process::Command,
};

use crate::Measured;

pub struct Callers<'a> {
    /// It must have the dependencies of Neap's package, and `aetcd`.
    pub interpreter: &'a Path,
    pub system: &'static str,
    pub endpoint: &'a str,
    pub workload: Workload,
    pub count: usize,
    pub value_bytes: usize,
}

impl Callers<'_> {
    pub async fn measure(self, keys: &Keys, end: impl Future<Output = ()>) -> Result<Measured> {
        let package = Path::new(env!("CARGO_MANIFEST_DIR")).join("../python");
        let workload = if self.workload == Workload::Put { "put" } else { "get" };
        let mut python = Command::new(self.interpreter)
            .arg(package.join("callers.py"))
            .args([self.system, self.endpoint, workload])
            .args([self.count, self.value_bytes].map(|number| number.to_string()))
            .env("PYTHONPATH", package.join("src"))
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .kill_on_drop(true)
            .spawn()?;
        let (mut input, output) =
            python.stdin.take().zip(python.stdout.take()).context("no pipes")?;
        let mut output = BufReader::new(output).lines();
        let mut names: Vec<_> = keys.names().collect();
        names.pop();
        input.write_all(&[&names.join(&b'\n')[..], b"\n\n"].concat()).await?;
        ensure!(output.next_line().await?.is_some(), "Python's callers could not start");
        end.await;
        drop(input);
        let report = output.next_line().await?.context("Python's callers failed")?;
        let (seconds, latencies) = report.split_once(' ').context("they made no call")?;
        let latencies_us = latencies.split(' ').map(str::parse).collect::<Result<_, _>>()?;
        python.wait().await?;
        Ok(Measured::of(latencies_us, seconds.parse()?))
    }
}
