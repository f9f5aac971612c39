//! `import`: reads a file on one thread, and commits it in batches, in order.
//!
//! A regular file is read twice, so that a fault anywhere in it is found before anything is written.

mod etcd;
mod json_lines;

use std::{
    fs::File,
    io::{self, BufRead, BufReader, Cursor, Read},
    path::{Path, PathBuf},
    time::Duration,
};

use neap_client::{Batch, Bytes, Client, Timestamp, limits};
use neap_proto::{check, v1::Mutation};
use serde_json::json;
use tokio::sync::{mpsc, oneshot};

use crate::{
    failure::{Failure, Outcome},
    lines::Text,
    options::Options,
    output::{self, Output},
    progress,
};

const BATCH_KEYS: u64 = 4096;

#[derive(Clone, Debug, clap::Args)]
pub struct Args {
    /// The file, or - for standard input
    #[arg(required_unless_present = "etcd", conflicts_with = "etcd")]
    pub(super) file: Option<PathBuf>,
    /// Take etcd's output even if no key in it has a value, as with `etcdctl get --keys-only`
    #[arg(long, conflicts_with = "etcd")]
    allow_empty_values: bool,
    #[command(flatten)]
    pub(super) etcd: super::etcd::import::Args,
}

/// One key of the input.
#[derive(Debug, PartialEq)]
struct Record {
    key: Bytes,
    value: Bytes,
    expiry: Option<Expiry>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Expiry {
    At(Timestamp),
    After(Duration),
}

impl Record {
    fn check(&self) -> neap_client::Result<()> {
        let (key, value) = (self.key.clone(), self.value.clone());
        check::mutation(&match self.expiry {
            Some(Expiry::After(ttl)) => Mutation::put_with_ttl(key, value, ttl),
            _ => Mutation::put(key, value),
        })
        .map(drop)
    }
}

/// What the user should know about an input that was read whole, or else why it was not.
type Remarks = Result<Vec<String>, String>;

/// Takes each sound record in turn. False asks the reader to stop.
type Sink<'a> = &'a mut dyn FnMut(Record) -> bool;

/// Reads either format.
fn parse(source: impl BufRead, allow_empty_values: bool, sink: Sink<'_>) -> Remarks {
    let mut text = Text::new(source).map_err(|error| error.to_string())?;
    let mut start = Vec::new();
    // A fault here is met again below, where its line is known.
    let peeked = text.by_ref().take(4096).read_to_end(&mut start);
    let is_etcd = etcd::starts(&start);
    let text = Cursor::new(start).chain(Failing(peeked.err())).chain(text);
    if is_etcd {
        etcd::parse(text, allow_empty_values, sink)
    } else {
        json_lines::parse(text, sink).map(|()| Vec::new())
    }
}

/// Reads as an error, or else as nothing.
struct Failing(Option<io::Error>);

impl Read for Failing {
    fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
        self.fill_buf().map(<[u8]>::len)
    }
}

impl BufRead for Failing {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        self.0.take().map_or(Ok(&[]), Err)
    }

    fn consume(&mut self, _: usize) {}
}

/// Sends the input in batches, each with its number of keys. Those before a fault are all sent.
fn read_batches(
    path: &Path,
    allow_empty_values: bool,
    now: Timestamp,
) -> (mpsc::Receiver<(Batch, u64)>, oneshot::Receiver<Remarks>) {
    let ((sender, batches), (done, outcome)) = (mpsc::channel(1), oneshot::channel());
    let path = path.to_owned();
    // Not the runtime's thread: the runtime would wait for it, and it may wait for a pipe.
    std::thread::spawn(move || {
        let (mut batch, mut keys, mut bytes) = (Batch::new(), 0, 0);
        let mut expired = 0;
        let mut sink = |Record { key, value, expiry }| {
            expired += u64::from(matches!(expiry, Some(Expiry::At(at)) if at <= now));
            (keys, bytes) = (keys + 1, bytes + key.len() + value.len());
            let so_far = std::mem::take(&mut batch);
            batch = match expiry {
                None => so_far.put(key, value),
                Some(Expiry::At(at)) => so_far.put_until(key, value, at),
                Some(Expiry::After(ttl)) => so_far.put_with_ttl(key, value, ttl),
            };
            if keys < BATCH_KEYS && bytes < limits::PAGE_BYTES {
                return true;
            }
            bytes = 0;
            sender.blocking_send((std::mem::take(&mut batch), std::mem::take(&mut keys))).is_ok()
        };
        let mut parsed = match path.to_str() {
            Some("-") => parse(io::stdin().lock(), allow_empty_values, &mut sink),
            _ => File::open(&path).map_err(|error| error.to_string()).and_then(|file| {
                parse(BufReader::with_capacity(64 << 10, file), allow_empty_values, &mut sink)
            }),
        };
        if keys > 0 {
            sender.blocking_send((batch, keys)).ok();
        }
        if let (Ok(remarks), 1..) = (&mut parsed, expired) {
            let keys = output::count(expired, "key");
            remarks.push(format!("{keys} had expired already, and will be deleted at once"));
        }
        done.send(parsed).ok();
    });
    (batches, outcome)
}

pub async fn run(client: &Client, args: Args, options: &Options, out: &mut Output) -> Outcome {
    if let Some(endpoints) = &args.etcd.endpoints {
        return super::etcd::import::run(client, endpoints, &args.etcd, options, out).await;
    }
    let (file, allow_empty_values) = (args.file.unwrap_or_default(), args.allow_empty_values);
    let from_stdin = file == Path::new("-");
    let name = if from_stdin { "standard input".into() } else { file.display().to_string() };
    let verdict = async |outcome: oneshot::Receiver<Remarks>| {
        let parsed = outcome.await.unwrap_or_else(|_| Err("the reader stopped".into()));
        parsed.map_err(|why| Failure::usage(format!("cannot import {name}: {why}")))
    };
    let (mut total, now) = (None, client.cluster_time().await?);
    if !from_stdin && file.is_file() {
        let ((mut batches, outcome), bar) =
            (read_batches(&file, allow_empty_values, now), progress::keys("checking", None));
        while let Some((_, keys)) = batches.recv().await {
            bar.inc(keys);
        }
        verdict(outcome).await.map_err(|failure| failure.with_advice("Nothing was written."))?;
        total = Some(bar.position());
    }

    let ((mut batches, outcome), bar) =
        (read_batches(&file, allow_empty_values, now), progress::keys("importing", total));
    let (mut written, mut last) = (0, None);
    let imported = async {
        while let Some((batch, keys)) = batches.recv().await {
            last = Some(client.write(batch).await?);
            written += keys;
            bar.set_position(written);
        }
        verdict(outcome).await
    }
    .await;
    drop(bar);
    let keys = output::count(written, "key");
    let remarks = imported.map_err(|failure| match failure.exit_code() {
        crate::failure::Exit::OutcomeUnknown => failure.with_advice(format_args!(
            "The first {keys} of the input were written, and perhaps the next batch. Importing again is safe."
        )),
        _ if written == 0 => failure.with_advice("Nothing was written."),
        _ => failure.after_writing(format_args!("Written: the first {keys} of the input, and no other. Importing again is safe.")),
    })?;
    remarks.iter().for_each(output::note);
    output::note(format_args!("imported {keys}"));
    match last {
        Some(timestamp) => {
            out.result(timestamp, || json!({ "timestamp": timestamp.to_string(), "keys": written }))
        }
        None => out.json_only(json!({ "timestamp": null, "keys": 0 })),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(file: &[u8]) -> (Vec<(Bytes, Bytes)>, Remarks) {
        let mut records = Vec::new();
        let parsed = parse(file, false, &mut |record| {
            records.push((record.key, record.value));
            true
        });
        (records, parsed)
    }

    #[test]
    fn both_formats_read_the_same_however_they_were_saved() {
        let lines = "{\"key\":\"ż\",\"value\":\"b\\\"\\\\xff\\\"\"}\n\n{\"key\":\"e\",\"value\":\"\",\"version\":\"7\"}";
        let etcd = "\n{\n \"header\": {},\n \"kvs\": [{\"key\":\"xbw=\",\"value\":\"/w==\"},\n{\"key\":\"ZQ==\"}],\"count\":2}";
        let expected = [("ż".into(), Bytes::from_static(b"\xff")), ("e".into(), Bytes::new())];
        for text in [lines, etcd] {
            for text in [text.into(), format!("\u{feff}{}\r\n", text.replace('\n', "\r\n"))] {
                let little = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
                let big = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
                for file in [little, big, text.into_bytes()] {
                    assert_eq!(read(&file), (expected.to_vec(), Ok(Vec::new())), "{file:?}");
                }
            }
        }
    }

    #[test]
    fn a_bad_line_is_named_and_those_before_it_are_kept() {
        for (bad, why) in [
            (&br#"{"key":"k"}"#[..], "value"),
            (br#"{"key":"","value":"v"}"#, "empty"),
            (br#"{"key":"k","value":1}"#, "string"),
            (br#"{"key":"k","value":"v","tll":"1s"}"#, "tll"),
            (br#"{"key":"k","value":"v","ttl":"0s"}"#, "TTL"),
            (br#"{"key":"k","value":"v","ttl":"1s","expires_at":"5"}"#, "both"),
            (br#"{"key":"k","value":"v","expires_at":"1893456000"}"#, "RFC 3339"),
            (br#"{"key":"k","value":"v","expires_at":1893456000}"#, "RFC 3339"),
            (br#"{"key":"k","value":"v","expires_at":"1893456000000"}"#, "RFC 3339"),
            (br#"{"key":"k","value":"v","expires_at":"1893456000000000000"}"#, "RFC 3339"),
            (br#"{"key":"k","value":"v"#, "EOF"),
            (br#"["k","v",null,null,null]"#, "object"),
            (b"{\"key\":\"k\",\"value\":\"\xe9\"}", "UTF-8"),
        ] {
            let (records, parsed) = read(&[b"{\"key\":\"a\",\"value\":\"1\"}\n\n", bad].concat());
            let message = parsed.unwrap_err();
            assert!(message.starts_with("line 3") && message.contains(why), "{message}");
            assert_eq!(records.len(), 1);
        }
    }

    #[test]
    fn an_etcd_dump_with_no_value_is_refused_before_any_of_it_is_taken() {
        let dump = |empty: usize, last: &str| {
            format!(r#"{{"kvs":[{}{{"key":"Yg=="{last}}}]}}"#, r#"{"key":"YQ=="},"#.repeat(empty))
        };
        for empty in [0, 3, 20_000] {
            let (records, parsed) = read(dump(empty, "").as_bytes());
            assert!(records.is_empty() && parsed.unwrap_err().contains("--allow-empty-values"));
        }
        let (records, parsed) = read(dump(1, r#","value":"Yg==""#).as_bytes());
        assert_eq!(
            (records, parsed),
            (vec![("a".into(), "".into()), ("b".into(), "b".into())], Ok(vec![]))
        );
    }

    #[test]
    fn what_an_etcd_dump_lacks_is_reported() {
        let remarks =
            read(br#"{"header":{},"kvs":[{"key":"YQ==","value":"YQ==","lease":7}],"more":true,"count":2}"#)
                .1
                .unwrap();
        assert!(remarks[0].contains("lease") && remarks[1].contains("only a part"), "{remarks:?}");
        assert_eq!(read(br#"{"header":{}}"#), (Vec::new(), Ok(Vec::new())));
        assert!(read(br#"{"header":{},"kvs":[{"key":"YQ=="}"#).1.unwrap_err().contains("EOF"));
        assert!(read(br#"{"header":{},"kvs":[{"key":"!"}]}"#).1.unwrap_err().contains("entry 1"));
    }
}
