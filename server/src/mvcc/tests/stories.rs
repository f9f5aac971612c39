//! Golden scripts about versions and collection (`server/stories`), and the cases too large for one.
//! Run with `UPDATE_GOLDENFILES=1` to rewrite the expected output.

use std::{
    error::Error,
    fmt::Write,
    sync::atomic::{AtomicBool, Ordering},
};

use neap_proto::{ErrorKind, limits, text};

use super::*;

impl goldenscript::Runner for Bench {
    fn run(&mut self, command: &goldenscript::Command) -> Result<String, Box<dyn Error>> {
        let mut args = command.consume_args();
        let at = args.lookup_parse::<u64>("at")?.map_or(self.store.applied(), Timestamp::from);
        let words: Vec<Bytes> =
            args.rest_pos().iter().map(|arg| arg.value.clone().into()).collect();
        args.reject_rest()?;
        let show = |value: Option<Bytes>| {
            value.map_or("(absent)".into(), |v| text::print(&v).into_owned())
        };
        let written = |mutation| self.write(vec![mutation]).map(|at| format!("committed at {at}"));
        let result = match (command.name.as_str(), words.as_slice()) {
            ("put", [key, value]) => written(put(key.clone(), value.clone())),
            ("del", [key]) => written(Mutation::delete(key.clone())),
            ("del", [start, end]) => written(Mutation::delete_range(KeyRange::new(start, end))),
            ("get", [key]) => self.store.get(key, at).map(|version| show(version.value)),
            ("watermark", []) => {
                self.advance_watermark(at);
                Ok(format!("watermark at {}", self.store.watermark()))
            }
            ("collect", []) => {
                let before = self.store.collected();
                self.collect();
                Ok(format!("removed {}", self.store.collected().versions - before.versions))
            }
            ("versions", []) => {
                let mut out =
                    format!("{} keys, {} versions", self.store.keys(), self.store.versions());
                for (key, timestamp, value) in self.versions() {
                    write!(out, "\n{}@{timestamp} = {}", text::print(&key), show(value))?;
                }
                Ok(out)
            }
            _ => return Err(format!("unknown command {}", command.name).into()),
        };
        Ok(result.unwrap_or_else(|error| format!("error: {error}")))
    }
}

#[test]
fn golden_scripts() {
    let scripts = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/stories")).unwrap();
    let run = |path| goldenscript::run(&mut Bench::new(Timestamp::ZERO), path).unwrap();
    assert!(scripts.map(|script| run(script.unwrap().path())).count() >= 3);
}

#[test]
fn a_range_delete_past_the_limit_writes_nothing() {
    let bench = Bench::new(Timestamp::ZERO);
    let count = limits::TXN_BYTES / limits::KEY_BYTES + 1;
    let key = |n: usize| [&n.to_be_bytes()[..], &[1; limits::KEY_BYTES - 8]].concat();
    bench.write((0..count).map(|n| put(key(n), "")).collect()).unwrap();
    let everything = Mutation::delete_range(KeyRange::new([0], []));
    let error = bench.write(vec![everything, put("other", "1")]).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Limit);
    assert_eq!((bench.store.keys(), bench.store.versions()), (count as u64, count as u64));
}

#[test]
fn reads_are_exact_or_expired_while_commits_and_collection_run() {
    let bench = Bench::new(Timestamp::ZERO);
    let keys: Vec<Bytes> = (0..40u8).map(|n| vec![n].into()).collect();
    let done = AtomicBool::new(false);
    // Odd timestamps write every key, and even ones delete them all.
    let read = |reverse: bool| {
        let mut exact = 0;
        while !done.load(Ordering::Relaxed) || exact == 0 {
            let at = bench.store.applied();
            let expected = (at.get() % 2 == 1).then(|| Bytes::from(at.to_string()));
            let scan = bench.store.scan(&PageQuery::new(KeyRange::all(), reverse, usize::MAX), at);
            match scan.and_then(|page| Ok((page, bench.store.get(&keys[7], at)?))) {
                Ok((page, version)) => {
                    let values: Vec<_> =
                        page.entries.into_iter().map(|entry| entry.value).collect();
                    assert_eq!(
                        values,
                        expected.iter().flat_map(|v| vec![v.clone(); 40]).collect::<Vec<_>>()
                    );
                    assert_eq!(version.value, expected);
                    exact += 1;
                }
                Err(error) => assert_eq!(error.kind(), ErrorKind::Expired),
            }
        }
    };
    std::thread::scope(|scope| {
        scope.spawn(|| read(false));
        scope.spawn(|| read(true));
        scope.spawn(|| {
            while !done.load(Ordering::Relaxed) {
                bench.collect();
                std::thread::yield_now();
            }
        });
        for at in 1..=200u64 {
            let mutation = |key: &Bytes| match at % 2 {
                1 => put(key.clone(), at.to_string()),
                _ => Mutation::delete(key.clone()),
            };
            let committed = bench.write(keys.iter().map(mutation).collect());
            bench.advance_watermark(committed.unwrap_or_default());
        }
        done.store(true, Ordering::Relaxed);
    });
    bench.collect();
    assert_eq!((bench.store.applied().get(), bench.versions().len()), (200, 0));
}

#[test]
fn a_reverse_scan_crosses_pages_between_keys_with_long_runs_of_ff() {
    let bench = Bench::new(Timestamp::ZERO);
    let key = |id: u8, sequence: u64| [&[id][..], &(u64::MAX - sequence).to_be_bytes()].concat();
    let keys: Vec<_> =
        (1..40).flat_map(|id| (0..30 + u64::from(id)).rev().map(move |n| key(id, n))).collect();
    let at = bench.write(keys.iter().map(|key| put(key.clone(), "")).collect()).unwrap();
    let page = bench.store.scan(&PageQuery::new(KeyRange::all(), true, usize::MAX), at).unwrap();
    assert!(page.entries.iter().rev().map(|entry| &entry.key).eq(&keys));
}

#[test]
fn one_entry_does_a_bounded_amount_of_range_deleting() {
    let bench = Bench::new(Timestamp::ZERO);
    let key =
        |group: u8, n: u16| [&[group][..], &n.to_be_bytes(), &[1; limits::KEY_BYTES - 3]].concat();
    bench
        .write((1..=3).flat_map(|group| (0..800).map(move |n| put(key(group, n), ""))).collect())
        .unwrap();
    let delete = |group: u8| vec![Mutation::delete_range(KeyRange::prefix([group]))];
    let commits: Vec<_> =
        (1..=3).map(|group| commit(RequestId::new(bench.now), delete(group), None)).collect();
    let first = bench.apply(commits.clone());
    assert_eq!(
        first.iter().map(|outcome| outcome.as_ref().err().map(|e| e.kind())).collect::<Vec<_>>(),
        [None, None, Some(ErrorKind::Busy)]
    );
    assert!(bench.run(commits[2].clone()).is_ok(), "it was not recorded, so it can be sent again");
    assert_eq!(bench.store.keys(), 0);
}
