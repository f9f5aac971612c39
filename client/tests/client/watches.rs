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
