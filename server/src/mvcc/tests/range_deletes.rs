//! The search of range deletes finds what a pass over them would.

use std::time::Duration;

use neap_proto::{Error, buffer::Spans};
use rand::{Rng, SeedableRng, rngs::StdRng};

use super::*;

fn spans(random: &mut StdRng, count: usize) -> Spans {
    let range = |_| {
        let start = random.random_range(0..400_000);
        KeyRange::new(format!("{start:06}"), format!("{:06}", start + random.random_range(1..20)))
    };
    (0..count).map(range).collect()
}

#[test]
fn the_conflict_is_with_the_first_range_whatever_has_been_summarized_or_collected() {
    let (mut random, mut bench) = (StdRng::seed_from_u64(1), Bench::new(Timestamp::ZERO));
    let (mut commits, mut conflicts) = (Vec::<(Timestamp, Spans)>::new(), 0);
    for round in 1..=600 {
        let pause = [0, 0, 0, 1, 700][random.random_range(0..5)];
        bench.now = bench.now.saturating_add(Duration::from_millis(pause));
        let count = if round % 100 == 50 { 1500 } else { [1, 1, 2, 30][random.random_range(0..4)] };
        let deleted = spans(&mut random, count);
        let at = bench.write(deleted.iter().map(Mutation::delete_range).collect()).unwrap();
        commits.push((at, deleted));
        if round == 400 {
            commits.drain(..100);
            bench.advance_watermark(commits[0].0);
            bench.collect();
        }

        let (count, from) = (random.random_range(1..12), random.random_range(0..commits.len()));
        let (read, snapshot) = (spans(&mut random, count), commits[from].0);
        let expected = commits[from + 1..].iter().find_map(|(at, deleted)| {
            Some(Error::conflict(&deleted.iter().find_map(|range| read.first_in(&range))?, *at))
        });
        conflicts += usize::from(expected.is_some());
        let found = bench.with_reader(|reader| reader.first_range_deleted(&read, snapshot));
        assert_eq!(found, expected, "in round {round}");
    }
    assert!((100..500).contains(&conflicts), "{conflicts} conflicts");
}
