//! A watch that loses its node goes on from another.

use futures::StreamExt;
use neap_client::ErrorKind;
use neap_proto::v1::{Commit, Event, WatchResponse};

use crate::mock::cluster;

fn part(timestamp: u64, key: &'static str, more: bool) -> WatchResponse {
    let events = vec![Event { key: key.into(), ..Event::default() }];
    WatchResponse {
        commits: vec![Commit { timestamp, events, more }],
        through: timestamp - u64::from(more),
    }
}

#[tokio::test]
async fn a_commit_that_is_cut_between_its_parts_arrives_whole_and_once() {
    let (db, [first, second]) = cluster().await;
    let mark = |through| WatchResponse { commits: Vec::new(), through };
    first.state().watches.push_back(vec![mark(5), part(6, "a", false), part(9, "b", true)]);
    second.state().watches.push_back(vec![
        mark(8),
        part(9, "b", true),
        part(9, "c", false),
        mark(12),
    ]);

    let mut watch = db.watch(..).await.unwrap();
    assert_eq!(watch.position(), 5.into());
    for (timestamp, keys) in [(6, &["a"][..]), (9, &["b", "c"]), (12, &[])] {
        let commit = watch.next().await.unwrap().unwrap();
        assert_eq!(commit.timestamp, timestamp.into());
        assert!(commit.events.iter().map(|event| &event.key).eq(keys), "{commit:?}");
    }
    assert_eq!(watch.next().await.unwrap().unwrap_err().kind(), ErrorKind::Expired);
    assert!(watch.next().await.is_none());
    assert_eq!(first.state().watched_after, [None, Some(12)]);
    assert_eq!(second.state().watched_after, [Some(8)]);
}

#[tokio::test]
async fn a_watch_that_is_not_polled_keeps_no_pile_of_progress_marks() {
    const MARKS: u64 = 20_000;
    let (db, [node]) = cluster().await;
    let marks = (1..=MARKS).map(|through| WatchResponse { commits: Vec::new(), through });
    node.state().watches.push_back(marks.chain([part(MARKS + 1, "a", false)]).collect());
    let mut watch = db.watch(..).await.unwrap();
    let mut delivered = 0;
    while watch.next().await.unwrap().unwrap().events.is_empty() {
        delivered += 1;
        tokio::time::sleep(std::time::Duration::from_millis(1)).await;
    }
    assert!(delivered < MARKS / 2, "{delivered}");
    assert_eq!(watch.position().get(), MARKS + 1);
}
