//! Damaged log entries and snapshot streams give an error, never a panic or a wrong state.

use std::{fs, io, sync::Arc};

use neap_proto::{RequestId, Timestamp, v1::Mutation};
use proptest::{prelude::*, sample::Index};
use prost::Message;
use tempfile::TempDir;

use crate::{
    arbitrary::{damage, seeded},
    pb::{
        self, SnapshotPart,
        log_entry::Payload,
        snapshot_part::{Chunk, Header, Kind},
    },
    raft::types::{AppendRequest, Entry},
    replica::Replica,
};

const NOW: Timestamp = Timestamp::from_unix_ms(1_800_000_000_000);
const LOG_ID: pb::LogId = pb::LogId { term: 3, leader: 1, index: 7 };

fn membership() -> pb::Membership {
    let member = |id| pb::Member { id, address: format!("n{id}:7401"), instance: id };
    pb::Membership {
        voters: vec![pb::Voters { ids: vec![1, 2] }],
        members: [1, 2, 3].map(member).into(),
    }
}

fn batch() -> pb::Batch {
    let mut request_id = RequestId::new(NOW).to_bytes();
    // All that follows the time is random.
    request_id[6..].fill(0x77);
    let mutations = ["a", "b\0", "c"].map(|key| Mutation::put(key.into(), "value".into())).into();
    let commit =
        pb::Commit { request_id: request_id.to_vec().into(), mutations, ..Default::default() };
    let command =
        pb::Command { kind: Some(pb::command::Kind::Commit(commit)), idempotency_key: None };
    pb::Batch { stamp: NOW.get(), commands: vec![command] }
}

fn log_entry() -> impl Strategy<Value = pb::LogEntry> {
    prop_oneof![
        Just(None),
        Just(Some(Payload::Batch(batch().encode_to_vec().into()))),
        Just(Some(Payload::Membership(membership()))),
    ]
    .prop_map(|payload| pb::LogEntry { id: Some(LOG_ID), payload })
}

fn decode_entry(stored: &[u8]) -> io::Result<Entry> {
    pb::LogEntry::decode(stored)?.try_into()
}

proptest! {
    #![proptest_config(seeded(4096))]

    #[test]
    fn a_damaged_entry_is_refused_or_can_be_stored_and_read_again(
        entry in log_entry(),
        damage in damage(),
    ) {
        if let Ok(entry) = decode_entry(&damage.to(entry.encode_to_vec())) {
            let stored = pb::LogEntry::from(entry);
            prop_assert_eq!(&pb::LogEntry::from(decode_entry(&stored.encode_to_vec())?), &stored);
            if let Some(Payload::Batch(batch)) = stored.payload {
                pb::Batch::decode(batch).ok();
            }
        }
    }

    #[test]
    fn a_damaged_append_request_does_not_panic(entry in log_entry(), damage in damage()) {
        let request =
            pb::AppendRequest { previous: Some(LOG_ID), entries: vec![entry; 2], ..Default::default() };
        let sent = damage.to(request.encode_to_vec());
        pb::AppendRequest::decode(sent.as_slice()).map(AppendRequest::try_from).ok();
    }
}

/// A replica with some data, which receives copies of itself.
struct Receiver {
    replica: Arc<Replica>,
    manifest: pb::Manifest,
    /// One encoded [`pb::Records`] for each record.
    chunks: Vec<Vec<u8>>,
    dir: TempDir,
}

impl Receiver {
    fn new() -> Self {
        let dir = tempfile::tempdir().unwrap();
        let replica = Replica::for_tests(dir.path());
        let position = pb::Position {
            applied: Some(LOG_ID),
            membership: Some(membership()),
            ..Default::default()
        };
        replica.store().apply(&[batch()], &position.encode_to_vec().into()).unwrap();
        replica.store().checkpoint().unwrap();
        let mut export = replica.store().export();
        let records = export.next_chunk().unwrap().unwrap().records.into_iter();
        let chunks = records.map(|record| pb::Records { records: vec![record] }.encode_to_vec());
        Self { replica, manifest: export.manifest(), chunks: chunks.collect(), dir }
    }

    /// Whether it takes the stream. Either way it must leave no files behind.
    fn accepts(&self, parts: &[Vec<u8>]) -> bool {
        let parts = parts.iter().map(|part| {
            SnapshotPart::decode(part.as_slice())
                .map_err(|error| tonic::Status::internal(error.to_string()))
        });
        let receive = self.replica.receive_copy(futures::stream::iter(parts));
        let accepted = tokio::runtime::Runtime::new().unwrap().block_on(receive).is_ok();
        assert_eq!(fs::read_dir(self.dir.path()).unwrap().count(), 2, "`current` and one state");
        accepted
    }
}

/// The encoded parts of a stream whose checksums are right for whatever it holds.
fn stream(manifest: &pb::Manifest, chunks: &[Vec<u8>]) -> Vec<Vec<u8>> {
    let header =
        Header { vote: Some(pb::Vote::default()), meta: None, manifest: Some(manifest.clone()) };
    let mut kinds = vec![Kind::Header(header)];
    let mut checksum = crc32fast::Hasher::new();
    for chunk in chunks {
        checksum.update(chunk);
        let checksum = checksum.clone().finalize();
        kinds.push(Kind::Chunk(Chunk { records: chunk.clone().into(), checksum }));
    }
    checksum.update(&manifest.encode_to_vec());
    kinds.push(Kind::End(checksum.finalize()));
    kinds.into_iter().map(|kind| SnapshotPart { kind: Some(kind) }.encode_to_vec()).collect()
}

#[test]
fn a_snapshot_with_a_part_missing_repeated_or_out_of_order_is_refused() {
    let receiver = Receiver::new();
    let whole = stream(&receiver.manifest, &receiver.chunks);
    assert!(receiver.accepts(&whole));
    for at in 0..whole.len() {
        assert!(!receiver.accepts(&whole[..at]), "cut before part {at}");
        assert!(!receiver.accepts(&[&whole[..at], &whole[at + 1..]].concat()), "no part {at}");
        if at + 1 < whole.len() {
            assert!(!receiver.accepts(&[&whole[..=at], &whole[at..]].concat()), "part {at} twice");
            let mut swapped = whole.clone();
            swapped.swap(at, at + 1);
            assert!(!receiver.accepts(&swapped), "part {at} late");
        }
    }
}

#[test]
fn a_damaged_snapshot_is_refused() {
    let receiver = Receiver::new();
    let whole = stream(&receiver.manifest, &receiver.chunks);
    // Damage can fall on an unknown field or on the vote, which Raft judges; neither is state.
    let state_in = |part: &[u8]| match SnapshotPart::decode(part).ok()?.kind? {
        Kind::Header(header) => Some(Kind::Header(Header { vote: None, ..header })),
        other => Some(other),
    };
    proptest!(seeded(128), |(at: Index, damage in damage())| {
        let (mut parts, at) = (whole.clone(), at.index(whole.len()));
        parts[at] = damage.to(parts[at].clone());
        prop_assert!(!receiver.accepts(&parts) || state_in(&parts[at]) == state_in(&whole[at]));
    });
}

#[test]
fn noise_under_a_right_checksum_does_not_panic() {
    let receiver = Receiver::new();
    proptest!(seeded(128), |(at: Index, damage in damage())| {
        let (mut manifest, mut chunks) = (receiver.manifest.clone(), receiver.chunks.clone());
        match chunks.get_mut(at.index(receiver.chunks.len() + 2)) {
            Some(chunk) => *chunk = damage.to(chunk.clone()),
            None => manifest = pb::Manifest::decode(&damage.to(manifest.encode_to_vec())[..]).unwrap_or_default(),
        }
        receiver.accepts(&stream(&manifest, &chunks));
    });
    let no_key = pb::Records { records: vec![pb::Record::default()] }.encode_to_vec();
    assert!(!receiver.accepts(&stream(&receiver.manifest, &[no_key])));
}
