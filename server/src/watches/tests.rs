use neap_proto::{ErrorKind, KeyRange, RequestId, v1::Mutation};
use prost::Message;

use super::*;
use crate::{
    caller::Caller,
    kv::id_bytes,
    mvcc::ChangeKind::{Delete, Put},
    pb::{self, command},
};

const PLAIN: Encoding =
    Encoding { name: "plain", with_previous: false, encode: |_, event, _| event.encode_to_vec() };

struct Scene {
    watches: Arc<Watches>,
    account: Arc<Account>,
    _dir: tempfile::TempDir,
}

impl Scene {
    fn new() -> Self {
        let _dir = tempfile::tempdir().unwrap();
        let watches = Arc::new(Watches::new(Replica::for_tests(_dir.path())));
        tokio::spawn(watches.clone().run());
        Self { watches, account: Caller::for_tests().account, _dir }
    }

    async fn apply(&self, kind: command::Kind) -> Timestamp {
        let batch = pb::Batch {
            stamp: 0,
            commands: vec![pb::Command { kind: Some(kind), idempotency_key: None }],
        };
        self.watches.replica.apply(vec![batch], pb::Position::default()).await.unwrap();
        self.watches.replica.store().applied()
    }

    async fn put(&self, keys: impl Iterator<Item = String>, value_bytes: usize) -> Timestamp {
        let mutations =
            keys.map(|key| Mutation::put(key.into(), vec![7; value_bytes].into())).collect();
        let request_id = id_bytes(RequestId::new(Timestamp::ZERO));
        self.apply(command::Kind::Commit(pb::Commit {
            request_id,
            mutations,
            ..Default::default()
        }))
        .await
    }

    fn watch(&self, after: Timestamp, prefix: &str) -> Result<Watch> {
        let filter = Filter { range: KeyRange::prefix(prefix), kinds: &[Put, Delete] };
        self.watches.watch(after, filter, &self.account)
    }
}

fn numbered(prefix: &'static str, count: usize) -> impl Iterator<Item = String> {
    (0..count).map(move |n| format!("{prefix}{n:05}"))
}

async fn pages_through(watch: &mut Watch, last: Timestamp) -> Vec<Page> {
    let mut pages = Vec::new();
    while watch.through() < last {
        pages.push(watch.next_page(PLAIN).await.unwrap());
    }
    pages
}

#[tokio::test]
async fn a_page_has_whole_commits_or_one_part_of_one_and_each_key_comes_once() {
    let scene = Scene::new();
    let first = scene.put(numbered("in/", 1), 1).await;
    // It spans several segments, and the last of them has no key that is watched.
    let large = scene.put(numbered("in/", 3000).chain(numbered("out/", 3000)), 100).await;
    let last = scene.put(numbered("in/", 2), 1).await;

    let pages = pages_through(&mut scene.watch(Timestamp::ZERO, "in/").unwrap(), last).await;
    let shapes: Vec<_> = pages
        .iter()
        .map(|page| (page.commits().count(), page.events[0].0, page.is_partial()))
        .collect();
    let partial = (1, large, true);
    assert_eq!(
        shapes,
        [(1, first, false), partial, partial, partial, (1, large, false), (1, last, false)]
    );
    let key = |(_, event): &(_, Bytes)| v1::Event::decode(event.clone()).unwrap().key;
    assert!(pages[1..5].iter().flat_map(|page| &page.events).map(key).eq(numbered("in/", 3000)));

    let mut behind = scene.watch(first, "in/").unwrap();
    scene.apply(command::Kind::AdvanceWatermark(large.get())).await;
    assert_eq!(
        behind.next_page(PLAIN).await.err().map(|error| error.kind()),
        Some(ErrorKind::Expired)
    );
}

#[tokio::test]
async fn current_and_late_watches_share_one_read_and_one_encoding_of_each_change() {
    let scene = Scene::new();
    let mut watches: Vec<_> =
        (0..10).map(|_| scene.watch(Timestamp::ZERO, "in/").unwrap()).collect();
    scene.put(numbered("out/", 10_000), 1).await;
    let last = scene.put(numbered("in/", 5), 2 * QUICK_VALUE_BYTES).await;
    watches.extend((0..10).map(|_| scene.watch(Timestamp::ZERO, "in/").unwrap()));
    let read = watches.iter_mut().map(|watch| pages_through(watch, last));
    for pages in futures::future::join_all(read).await {
        assert_eq!(pages.iter().map(|page| page.events.len()).sum::<usize>(), 5);
    }
    assert_eq!((scene.watches.versions_read(), scene.watches.events_encoded()), (10_005, 5));
}
