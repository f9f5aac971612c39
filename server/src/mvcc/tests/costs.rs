//! Cost follows the work asked. These count pages, records and bytes, never time.

use std::{sync::atomic::Ordering::Relaxed, time::Duration};

use neap_proto::{ErrorKind, buffer::Detail, limits};

use super::*;

#[derive(Clone, Copy, Debug, PartialEq)]
struct Work {
    /// Stored pages and large values that were looked at, cached or not.
    blocks: u64,
    history_records: u64,
    engine_bytes_read: u64,
    engine_writes: u64,
}

impl Bench {
    /// What `action` costs on a store that has just been opened, with nothing dirty or cached.
    fn cold_cost<T>(&mut self, action: impl FnOnce(&Self) -> T) -> (T, Work) {
        self.reopen();
        let counts = || {
            let (files, memory) = (&self.store.files, &self.memory);
            [&files.pager.visits, &files.history.records_read, &memory.bytes_read, &memory.writes]
                .map(|count| count.load(Relaxed))
        };
        let (before, result, after) = (counts(), action(self), counts());
        let [blocks, history_records, engine_bytes_read, engine_writes] =
            std::array::from_fn(|n| after[n] - before[n]);
        (result, Work { blocks, history_records, engine_bytes_read, engine_writes })
    }

    fn first(&self, prefix: &str, at: Timestamp) -> Option<Bytes> {
        let page =
            self.store.scan(&PageQuery::new(KeyRange::prefix(prefix), false, 1), at).unwrap();
        assert!(page.entries.len() == 1 || page.remaining.is_none(), "it needs another page");
        page.entries.into_iter().next().map(|entry| entry.key)
    }

    fn delete_prefix(&self, prefix: &str) -> Timestamp {
        self.write(vec![Mutation::delete_range(KeyRange::prefix(prefix))]).unwrap()
    }

    fn disk_bytes(&self) -> u64 {
        self.memory.bytes() as u64 + crate::host::disk().used_bytes(self.dir.path())
    }
}

/// A queue that has had 40,000 jobs, all within the history, and has one left.
fn drained_queue() -> Bench {
    let bench = Bench::new(Timestamp::ZERO);
    for part in 0..4 {
        bench.write((0..10_000).map(|n| put(format!("job/{part}{n:04}"), "")).collect()).unwrap();
        bench.delete_prefix("job/");
    }
    bench.write(vec![put("job/last", "")]).unwrap();
    bench
}

#[test]
fn deleted_keys_cost_nothing_to_scans_validation_or_range_deletes() {
    let mut bench = drained_queue();
    let snapshot = bench.store.applied();
    // Other consumers get on meanwhile, so the snapshot is no longer the present.
    bench.write(vec![put("job/later", ""), Mutation::delete("other".into())]).unwrap();
    bench.write(vec![Mutation::delete("job/later".into())]).unwrap();
    let (first, scan) = bench.cold_cost(|bench| bench.first("job/", snapshot));
    assert_eq!(first.unwrap(), "job/last");
    assert!(scan.blocks <= 5 && scan.history_records <= 1, "{scan:?}");

    let reads = ReadSet {
        snapshot: snapshot.get(),
        ranges: vec![KeyRange::new("job/", "job/l")],
        ..Default::default()
    };
    let take =
        commit(RequestId::new(bench.now), vec![Mutation::delete("job/last".into())], Some(reads));
    let (taken, validation) = bench.cold_cost(|bench| bench.run(take));
    assert!(
        taken.is_ok() && validation.blocks <= 24 && validation.history_records == 0,
        "{validation:?}"
    );

    let (_, emptied) = bench.cold_cost(|bench| bench.delete_prefix("job/"));
    let (_, never_used) = bench.cold_cost(|bench| bench.delete_prefix("unused/"));
    assert_eq!(emptied.blocks, never_used.blocks);
}

#[test]
fn a_count_costs_a_search_now_and_a_step_for_each_change_in_the_past() {
    let mut bench = Bench::new(Timestamp::ZERO);
    bench.switch_protocol();
    let key = |n: u32| format!("group{}/{n:05}", n / 10_000);
    let before = bench.write((0..50_000).map(|n| put(key(n), vec![0; 100])).collect()).unwrap();
    let changes =
        [Mutation::delete(key(12_345).into()), put(key(23_456), ""), put("group3/new", "")];
    let now = bench.write([&changes[..], &[put("group3/newer", "")]].concat()).unwrap();
    let query = PageQuery {
        detail: Detail::Count,
        ..PageQuery::new(KeyRange::new(key(7), key(49_000)), false, usize::MAX)
    };
    for (at, expected, most_blocks) in [(now, 48_994, 8), (before, 48_993, 20)] {
        let (page, work) = bench.cold_cost(|bench| bench.store.scan(&query, at).unwrap());
        assert_eq!((page.count(), page.remaining), (expected, None));
        assert!(work.blocks <= most_blocks && work.history_records <= 3, "{work:?}");
    }
    let (usage, work) =
        bench.cold_cost(|bench| bench.store.usage(KeyRange::all(), 0, 1, before).unwrap());
    let groups = usage.groups.iter().map(|group| (group.keys, group.bytes));
    assert_eq!(groups.collect::<Vec<_>>(), [(10_000, 10_000 * 112); 5]);
    assert!(work.blocks <= 5 * 20, "{work:?}");
}

#[test]
fn a_large_value_is_read_only_to_be_returned() {
    let mut bench = Bench::on(None, 8 << 20, Timestamp::ZERO);
    for n in 0..24 {
        bench.write(vec![put(format!("large/{n:02}"), vec![n; limits::VALUE_BYTES])]).unwrap();
        assert!(bench.store.cached_bytes() <= 8 << 20);
    }
    let (before, few_pages) = (bench.store.applied(), 64 << 10);
    let (_, overwrite) = bench.cold_cost(|bench| bench.write(vec![put("large/23", "short")]));
    let (_, delete) = bench.cold_cost(|bench| bench.delete_prefix("large/"));
    let (first, scan) = bench.cold_cost(|bench| bench.first("large/", bench.store.applied()));
    assert!(
        first.is_none()
            && [overwrite, delete, scan].iter().all(|work| work.engine_bytes_read < few_pages)
    );
    let (_, past) = bench.cold_cost(|bench| bench.first("large/", before));
    assert!(past.engine_bytes_read < limits::VALUE_BYTES as u64 + few_pages, "{past:?}");

    // Collection reads none either, and no step of removing them is long.
    bench.advance_watermark(bench.store.applied());
    let (_, collection) = bench.cold_cost(|bench| {
        while bench.store.collect_step().unwrap() {}
        bench.store.checkpoint().unwrap();
        bench.store.remove_garbage_step(|_| ()).unwrap()
    });
    assert!(
        collection.engine_bytes_read < few_pages && collection.engine_writes < 300,
        "{collection:?}"
    );
    bench.collect();
    assert!(bench.disk_bytes() < few_pages);
}

#[test]
fn a_read_in_the_past_skips_along_a_long_chain_and_the_present_never_sees_it() {
    let mut bench = Bench::new(Timestamp::ZERO);
    for thousand in 0..20 {
        let write =
            |n: u64| commit(RequestId::new(bench.now), vec![put("hot", n.to_string())], None);
        bench.apply((thousand * 1000 + 1..=thousand * 1000 + 1000).map(write).collect());
    }
    for at in [1, 2, 255, 4096, 4097, 12_345, 19_999, 20_000_u64] {
        let (version, work) = bench.cold_cost(|bench| bench.store.get(b"hot", at.into()).unwrap());
        assert_eq!(version.value.unwrap(), at.to_string());
        assert!(
            work.history_records <= (20_000 - at).min(50) && work.blocks == 1,
            "at {at}: {work:?}"
        );
    }
}

#[test]
fn collecting_overwrites_writes_nothing_for_each_version() {
    let mut bench = Bench::new(Timestamp::ZERO);
    for round in 0..20 {
        bench.write((0..1000).map(|n| put(format!("{n:03}"), vec![round; 256])).collect()).unwrap();
    }
    bench.advance_watermark(bench.store.applied());
    let (_, work) = bench.cold_cost(Bench::collect);
    assert_eq!(bench.store.versions(), 1000);
    assert!(work.engine_writes < 30, "{work:?}");
    assert!(bench.disk_bytes() < 2 << 20, "the history's files are left");
}

#[test]
fn the_space_of_long_keys_comes_back() {
    let bench = Bench::on(None, 4 << 20, Timestamp::ZERO);
    let key = |n: u16| [&[7; limits::KEY_BYTES - 2][..], &n.to_be_bytes()].concat();
    bench.write((0..600).map(|n| put(key(n), "")).collect()).unwrap();
    bench.advance_watermark(bench.write(vec![Mutation::delete_range(KeyRange::all())]).unwrap());
    bench.collect();
    assert!(bench.memory.bytes() < 4 << 10 && bench.disk_bytes() < 2 << 20);
}

#[test]
fn one_large_commit_and_a_full_scan_stay_within_the_cache() {
    const CACHE_BYTES: u64 = 1 << 20;
    let bench = Bench::on(None, CACHE_BYTES, Timestamp::ZERO);
    let scattered = |n: u32| put(n.reverse_bits().to_be_bytes().to_vec(), vec![0; 256]);
    for part in 0..4 {
        let at = bench.write((part * 5000..part * 5000 + 5000).map(scattered).collect()).unwrap();
        let mut rest = Some(KeyRange::all());
        while let Some(range) = rest {
            rest =
                bench.store.scan(&PageQuery::new(range, false, usize::MAX), at).unwrap().remaining;
            assert!(bench.store.cached_bytes() <= CACHE_BYTES + CACHE_BYTES / 16);
        }
    }
    assert!(bench.store.cached_bytes() > CACHE_BYTES / 2);
}

#[test]
fn keys_that_expire_together_take_one_commit_for_each_4096_however_many_went_before() {
    let mut bench = Bench::new(Timestamp::from_unix_ms(1_000_000));
    let expiring =
        |n: u32| Mutation::put_with_ttl(n.to_string().into(), "".into(), Duration::from_secs(1));
    bench.write((0..5 * 4096).map(expiring).collect()).unwrap();
    bench.now = bench.now.saturating_add(Duration::from_secs(2));
    for round in 1..=5 {
        let (due, search) = bench.cold_cost(|bench| bench.store.due(bench.now).unwrap());
        let (expire, more) = due.unwrap();
        assert!((expire.keys.len(), more) == (4096, round < 5) && search.blocks < 80, "{search:?}");
        bench.run(command::Kind::Expire(expire)).unwrap();
    }
    let (due, search) = bench.cold_cost(|bench| bench.store.due(bench.now).unwrap());
    assert_eq!((due, search.blocks, bench.store.keys()), (None, 0, 0));
}

#[test]
fn an_old_snapshot_is_validated_without_a_walk_of_its_range_or_of_what_came_since() {
    let mut bench = Bench::new(Timestamp::ZERO);
    let fill = |prefix: &str| (0..20_000).map(|n| put(format!("{prefix}/{n:05}"), "")).collect();
    let snapshot = bench.write(fill("read")).unwrap().get();
    bench.write(fill("since")).unwrap();
    let validate = |bench: &Bench| {
        let reads =
            ReadSet { snapshot, ranges: vec![KeyRange::prefix("read/")], ..Default::default() };
        bench.run(commit(
            RequestId::new(bench.now),
            vec![Mutation::add("sum".into(), 1)],
            Some(reads),
        ))
    };
    let (passed, work) = bench.cold_cost(validate);
    assert!(passed.is_ok() && work.blocks <= 20, "{work:?}");
    bench.write(vec![put("read/12345", "changed")]).unwrap();
    let (failed, work) = bench.cold_cost(validate);
    assert!(
        failed.is_err_and(|error| error.kind() == ErrorKind::Conflict) && work.blocks <= 20,
        "{work:?}"
    );
}

#[test]
fn a_commit_is_validated_without_a_pass_over_the_range_deletes_since_its_snapshot() {
    const RANGES: u32 = 20_000;
    // Long bounds make a pass many pages long.
    let key = |n: u32| format!("{:064}", n.wrapping_mul(7919) % (2 * RANGES));
    for ranges_in_a_commit in [RANGES, 100, 1] {
        let mut bench = Bench::new(Timestamp::ZERO);
        let snapshot = bench.write(vec![put("first", "")]).unwrap().get();
        let delete = |n| Mutation::delete_range(KeyRange::prefix(key(2 * n)));
        let deletes: Vec<_> = (0..RANGES).map(delete).collect();
        let commits = deletes.chunks(ranges_in_a_commit as usize);
        let commits = commits.map(|all| commit(RequestId::new(bench.now), all.to_vec(), None));
        let last = *bench.apply(commits.collect()).pop().unwrap().as_ref().unwrap();
        bench.reopen();

        let pages_visited = || bench.store.files.pager.visits.load(Relaxed);
        let validate = |key: String| {
            let reads = ReadSet { snapshot, keys: vec![key.into()], ranges: Vec::new() };
            let before = pages_visited();
            let error = bench.with_reader(|reader| reader.validate(&reads, &[]));
            (error.and_then(|error| error.timestamp()), pages_visited() - before)
        };
        // The first one makes the summaries.
        validate(key(1));
        // Keys that lie between the ranges pass, and one in the last range conflicts.
        for (n, conflict) in [(3, None), (RANGES + 1, None), (2 * RANGES - 2, Some(last))] {
            let (found, pages) = validate(key(n));
            assert!(found == conflict && pages < 200, "{ranges_in_a_commit}: {found:?}, {pages}");
        }
    }
}

#[test]
fn an_apply_reads_no_page_once_its_keys_have_been_read_ahead() {
    let mut bench = Bench::on(None, 8 << 20, Timestamp::ZERO);
    let key = |n: u32| Bytes::from(n.reverse_bits().to_be_bytes().to_vec());
    let fill = |keys: &[Bytes]| keys.iter().map(|key| put(key.clone(), vec![0; 256])).collect();
    let keys: Vec<_> = (0..40_000).map(key).collect();
    bench.write(fill(&keys)).unwrap();
    let (_, unprepared) = bench.cold_cost(|bench| bench.write(fill(&keys[..50])));
    assert!(unprepared.engine_bytes_read > 200 << 10, "{unprepared:?}");
    bench.cold_cost(|bench| {
        bench.write(fill(&keys[..1])).unwrap();
        bench.store.read_ahead(&keys[50..100]);
        let read = bench.memory.bytes_read.load(Relaxed);
        bench.write(fill(&keys[50..100])).unwrap();
        assert_eq!(bench.memory.bytes_read.load(Relaxed), read);
    });
}

#[test]
fn a_long_replay_makes_a_checkpoint_urgent_however_large_the_cache() {
    let bench = Bench::on(None, 1 << 40, Timestamp::ZERO);
    let value = Bytes::from(vec![0; 1000]);
    let rounds = (1..).take_while(|_| {
        bench.write((0..5000).map(|n| put(n.to_string(), value.clone())).collect()).unwrap();
        bench.store.urgency() < 0.02
    });
    assert!(rounds.count() < 3);
    bench.store.checkpoint().unwrap();
    assert_eq!(bench.store.urgency(), 0.0);
}
