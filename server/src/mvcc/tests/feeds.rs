//! A feed's position and its expiry.

use std::time::Duration;

use neap_proto::{
    ErrorKind,
    v1::{Feed, feed::Expiry, mutation::Ack},
};

use super::*;
use crate::pb::{ChangeFeed, TendFeeds, change_feed};

const KEEP: Duration = Duration::from_secs(60);

/// A store with a feed of the key `fed`.
fn with_feed() -> Bench {
    let bench = Bench::new(Timestamp::from_unix_ms(1_800_000_000_000));
    bench.count_revisions();
    let (range, keep_ms) = (Some(KeyRange::key("fed")), KEEP.as_millis() as u64);
    let change = Some(change_feed::Change::Create(Feed {
        name: "feed".into(),
        range,
        keep_ms,
        ..Feed::default()
    }));
    let request_id = RequestId::new(bench.now).to_bytes().to_vec().into();
    bench.run(command::Kind::ChangeFeed(ChangeFeed { request_id, token: 0, change })).unwrap();
    bench
}

/// The feed after a few of the leader's ticks.
fn tended(bench: &Bench) -> Feed {
    let order = TendFeeds { history_start: bench.now.get(), is_short_of_space: false };
    for _ in 0..3 {
        bench.run(command::Kind::TendFeeds(order)).unwrap();
        bench.advance_watermark(bench.now);
    }
    bench.store.list_feeds().remove(0)
}

#[test]
fn a_feed_expires_by_the_age_of_its_waiting_commit_and_not_of_an_outage() {
    let mut bench = with_feed();
    bench.write((0..12_000).map(|number| put(format!("other/{number}"), "")).collect()).unwrap();
    bench.write(vec![put("other", "")]).unwrap();
    bench.now = bench.now.saturating_add(10 * KEEP);
    let waiting = bench.write(vec![put("fed", "")]).unwrap();
    let feed = tended(&bench);
    assert_eq!((feed.expiry(), feed.position + 1), (Expiry::None, waiting.get()));
    assert!(bench.store.watermark() < waiting);

    bench.now = bench.now.saturating_add(2 * KEEP);
    assert_eq!(tended(&bench).expiry(), Expiry::Keep);
    assert!(bench.store.watermark() > waiting);
}

#[test]
fn acks_that_do_not_rise_are_a_mistake_and_no_sign_of_another_consumer() {
    let bench = with_feed();
    let [first, second] = [(); 2].map(|()| bench.write(vec![put("fed", "")]).unwrap());
    let ack = |at: Timestamp| {
        Mutation::ack(Ack { feed: "feed".into(), timestamp: at.get(), ..Ack::default() })
    };
    for acks in [[first, first], [second, first]] {
        assert_eq!(bench.write(acks.map(ack).into()).unwrap_err().kind(), ErrorKind::Invalid);
    }
    bench.write(vec![ack(first)]).unwrap();
    let overtaken = bench.write(vec![ack(first), ack(second)]).unwrap_err();
    assert_eq!((overtaken.kind(), overtaken.timestamp()), (ErrorKind::Conflict, Some(first)));
}
