//! Every limit that a caller can meet. `docs/limits.md` has the same table.

use std::time::Duration;

const KIB: usize = 1024;
const MIB: usize = 1024 * KIB;

/// The longest key.
pub const KEY_BYTES: usize = 16 * KIB;
/// The longest value.
pub const VALUE_BYTES: usize = 2 * MIB;

/// The longest TTL.
pub const TTL_MAX: Duration = Duration::from_secs(100 * 365 * 24 * 60 * 60);

/// The keys and values that one transaction writes.
pub const TXN_BYTES: usize = 16 * MIB;
/// The writes of any kind, and the conditions, in one transaction.
pub const TXN_WRITES: usize = 100_000;
/// The keys that one transaction's range deletes remove. Each becomes a version, and they are
/// written in one atomic step. Their bytes are bounded by [`TXN_BYTES`].
pub const RANGE_DELETE_KEYS: usize = TXN_WRITES;
/// The keys and ranges in a read set. A larger one is widened to fewer ranges, not refused.
pub const READ_SET_SPANS: usize = 100_000;
/// The bytes in a read set. A larger one is widened to fewer ranges, not refused.
pub const READ_SET_BYTES: usize = 4 * MIB;
/// One encoded request: the largest transaction with its read set and framing.
pub const REQUEST_BYTES: usize = 24 * MIB;
/// The keys, ranges and mutations in one request. Each takes more memory decoded than on the wire.
pub const REQUEST_ITEMS: usize = 1_000_000;
/// The memory that the calls under way on one node may take. Past it the answer is *busy*.
pub const CALL_BYTES: usize = 192 * MIB;

/// One call or reply on a pipeline. Larger ones travel by themselves.
pub const PIPELINE_MESSAGE_BYTES: usize = 64 * KIB;
/// The calls in one message of a pipeline.
pub const PIPELINE_MESSAGE_CALLS: usize = 256;
/// The pipelines open on one node.
pub const OPEN_PIPELINES: usize = 1024;

/// A response stops growing once it holds this much. With one more entry of the largest size it is
/// still under gRPC's stock 4 MiB.
pub const PAGE_BYTES: usize = MIB;
/// The entries in one response.
pub const PAGE_ENTRIES: usize = 10_000;

/// How long a transaction may go unused, by default.
pub const TXN_IDLE: Duration = Duration::from_secs(10 * 60);
/// How long a transaction may stay open, by default.
pub const TXN_LIFETIME: Duration = Duration::from_secs(60 * 60);
/// The most that the lifetime can be set to.
pub const TXN_LIFETIME_MAX: Duration = Duration::from_secs(24 * 60 * 60);
/// The server-held transactions open on one node.
pub const OPEN_TXNS: usize = 10_000;
/// The bytes buffered by the server-held transactions on one node.
pub const OPEN_TXN_BYTES: usize = 128 * MIB;
/// The scan streams open on one node.
pub const OPEN_SCANS: usize = 256;
/// The bytes that one node's scan streams have read and their callers have not.
pub const UNREAD_SCAN_BYTES: usize = 96 * MIB;
/// The watches open on one node.
pub const OPEN_WATCHES: usize = 10_000;
/// The bytes that one node's watches have read and their callers have not.
pub const UNREAD_WATCH_BYTES: usize = 64 * MIB;
/// The pins on one node.
pub const PINS: usize = 10_000;
/// How long a pin lasts unless it is renewed.
pub const PIN_LEASE: Duration = Duration::from_secs(10);
/// The bytes of commits waiting on one node. Past it the answer is *busy*.
pub const COMMIT_QUEUE_BYTES: usize = 64 * MIB;

/// The leases of a cluster.
pub const LEASES: usize = 100_000;
/// The shortest TTL of a lease.
pub const LEASE_TTL_MIN: Duration = Duration::from_secs(1);
/// The keys that go with one lease. They are deleted in one commit, so their bytes are bounded by [`TXN_BYTES`].
pub const LEASE_KEYS: usize = TXN_WRITES;
/// The longest that a turn lasts.
pub const TURN: Duration = Duration::from_millis(500);
/// The calls on one node that wait for a turn. Past it a call goes on without one.
pub const TURN_WAITS: usize = 2048;

/// The feeds of a cluster.
pub const FEEDS: usize = 1000;
/// The longest name of a feed.
pub const FEED_NAME_BYTES: usize = 128;
/// The longest bound of a feed's range.
pub const FEED_BOUND_BYTES: usize = KIB;
/// How far a feed may lag, by default.
pub const FEED_KEEP: Duration = Duration::from_secs(24 * 60 * 60);
/// The most that it may be allowed to lag, unless an administrator says so.
pub const FEED_KEEP_MAX: Duration = Duration::from_secs(7 * 24 * 60 * 60);

/// The access tokens of a cluster.
pub const TOKENS: usize = 1000;
/// One access token's rights, as they are encoded.
pub const TOKEN_RIGHTS_BYTES: usize = 2 * KIB;

/// How far the watermark trails cluster time, by default.
pub const HISTORY: Duration = Duration::from_secs(10 * 60);
/// The shortest history. It gives a client-held transaction time to pin its snapshot.
pub const HISTORY_MIN: Duration = Duration::from_secs(5);

/// How far a request id's time may be behind cluster time when the id is first seen.
pub const REQUEST_ID_AGE: Duration = Duration::from_secs(2 * 60);
/// How far a request id's time may be ahead of cluster time. A server-held transaction's id carries
/// the end of its lifetime.
pub const REQUEST_ID_LEAD: Duration = Duration::from_secs(TXN_LIFETIME_MAX.as_secs() + 60 * 60);
/// The request ids whose times fall in the same 256 ms.
pub const REQUEST_IDS_PER_INSTANT: usize = 250_000;
/// How long an outcome is kept, at least.
pub const OUTCOME_RETENTION: Duration = Duration::from_secs(10 * 60);
/// How long the outcome of a request with an `Idempotency-Key` is kept, at least.
pub const IDEMPOTENCY_KEY_RETENTION: Duration = Duration::from_secs(60 * 60);

/// The compares and operations of one transaction through etcd's API.
pub const ETCD_TXN_OPERATIONS: usize = 4096;
/// How deep such transactions may be nested.
pub const ETCD_TXN_DEPTH: usize = 16;
/// A response of etcd's API that must be put together in memory, or that may end early: a range in any order but that
/// of the keys, a range with a limit, and one revision of a watch.
pub const ETCD_RESPONSE_BYTES: usize = 64 * MIB;
/// The keys and values in any one response of etcd's API. A gRPC message must be under 2 GiB.
pub const ETCD_RANGE_BYTES: usize = 2047 * MIB;
/// One request to etcd's JSON gateway.
pub const ETCD_JSON_BYTES: usize = 4 * MIB;
/// The calls of etcd's API that may wait for a lock or an election, on one node.
pub const ETCD_CONTENDERS: usize = 4096;
