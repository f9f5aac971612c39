//! What each request needs the right to do. A request that is not listed here cannot be served.

use bytes::Bytes;
use neap_proto::{
    KeyRange, Result, append,
    v1::{
        self,
        mutation::{Add, Bound, Kind},
        scan_request, watch_request,
    },
};

use super::audit;
use crate::{admin::Method, caller::Access, kv::ToRange, txn::Handle};

pub(super) trait Guarded: prost::Message {
    const METHOD: Method;
    /// Whether it changes the cluster, or its tokens, by some way other than a commit.
    const ADMINISTERS: bool = false;

    fn authorize(&self, access: &Access) -> Result<()>;

    /// The first key that it names, for the log.
    fn first_key(&self) -> Option<&Bytes> {
        None
    }

    /// The keys that it names and `access` may not read, which an error may therefore name too. `None` if the
    /// node that holds its transaction sees to that.
    fn unreadable_keys(&self, _access: &Access) -> Option<Vec<Bytes>> {
        Some(Vec::new())
    }

    /// What it asks to do, if that belongs in the [audit] log.
    fn audit(&self) -> Option<String> {
        None
    }
}

fn owns(access: &Access, txn: &str) -> Result<()> {
    access.own(txn.parse::<Handle>()?.owner)
}

fn owns_if_any(access: &Access, txn: &Option<String>) -> Result<()> {
    txn.as_deref().map_or(Ok(()), |txn| owns(access, txn))
}

fn may_read_all(access: &Access, reads: &Option<v1::ReadSet>) -> Result<()> {
    let Some(reads) = reads else { return Ok(()) };
    reads.keys.iter().try_for_each(|key| access.read(key))?;
    reads.ranges.iter().try_for_each(|range| access.read_span(range))
}

impl Guarded for v1::GetRequest {
    const METHOD: Method = Method::Get;

    fn authorize(&self, access: &Access) -> Result<()> {
        owns_if_any(access, &self.txn).and_then(|()| access.read(&self.key))?;
        // A turn delays those who write the key.
        if self.for_update {
            access.write(&self.key)?;
        }
        may_read_all(access, &self.reads)
    }

    fn first_key(&self) -> Option<&Bytes> {
        Some(&self.key)
    }
}

impl Guarded for v1::MultiGetRequest {
    const METHOD: Method = Method::MultiGet;

    fn authorize(&self, access: &Access) -> Result<()> {
        owns_if_any(access, &self.txn)?;
        self.keys.iter().try_for_each(|key| access.read(key))
    }

    fn first_key(&self) -> Option<&Bytes> {
        self.keys.first()
    }
}

impl Guarded for v1::ScanRequest {
    const METHOD: Method = Method::Scan;

    fn authorize(&self, access: &Access) -> Result<()> {
        owns_if_any(access, &self.txn)?;
        access.read_range(&self.to_range())
    }

    fn first_key(&self) -> Option<&Bytes> {
        self.keys.as_ref().map(
            |(scan_request::Keys::Range(KeyRange { start, .. })
             | scan_request::Keys::Prefix(start))| start,
        )
    }

    fn audit(&self) -> Option<String> {
        audit::scan(self)
    }
}

impl Guarded for v1::WatchRequest {
    const METHOD: Method = Method::Watch;

    fn authorize(&self, access: &Access) -> Result<()> {
        match &self.keys {
            Some(watch_request::Keys::Key(key)) => access.read(key),
            _ => access.read_range(&self.to_range()),
        }
    }
}

impl Guarded for v1::WriteRequest {
    const METHOD: Method = Method::Write;

    /// Whether a commit succeeds tells about the keys in its conditions and its read set.
    fn authorize(&self, access: &Access) -> Result<()> {
        owns_if_any(access, &self.txn)?;
        for kind in self.mutations.iter().filter_map(|mutation| mutation.kind.as_ref()) {
            match kind {
                Kind::Put(v1::mutation::Put { key, .. }) | Kind::Delete(key) => {
                    access.write(key)?
                }
                // Which updates fail would tell about the value.
                Kind::Add(Add { key, .. })
                | Kind::Min(Bound { key, .. })
                | Kind::Max(Bound { key, .. }) => {
                    access.write(key).and_then(|()| access.read(key))?
                }
                Kind::Append(new) => access.write_range(&append::range(&new.prefix))?,
                Kind::Ack(ack) => access.change_feed(&ack.feed)?,
                Kind::DeleteRange(range) => access.write_range(range)?,
            }
        }
        self.conditions.iter().try_for_each(|condition| access.read(&condition.key))?;
        may_read_all(access, &self.reads)
    }

    fn first_key(&self) -> Option<&Bytes> {
        named_key(self.mutations.first()?)
    }

    fn unreadable_keys(&self, access: &Access) -> Option<Vec<Bytes>> {
        let named = self.mutations.iter().filter_map(named_key);
        (!self.commit).then(|| named.filter(|key| !access.can_read(key)).cloned().collect())
    }
}

fn named_key(mutation: &v1::Mutation) -> Option<&Bytes> {
    match mutation.kind.as_ref()? {
        Kind::DeleteRange(range) => Some(&range.start),
        Kind::Append(new) => Some(&new.prefix),
        _ => mutation.key(),
    }
}

impl Guarded for v1::CommitRequest {
    const METHOD: Method = Method::Commit;

    fn authorize(&self, access: &Access) -> Result<()> {
        owns(access, &self.txn)
    }

    fn unreadable_keys(&self, _: &Access) -> Option<Vec<Bytes>> {
        None
    }
}

macro_rules! guards {
    ($($request:ident: $method:ident, $administers:literal, |$access:pat_param, $this:pat_param| $rule:expr $(, $audit:path)?;)*) => {$(
        impl Guarded for v1::$request {
            const METHOD: Method = Method::$method;
            const ADMINISTERS: bool = $administers;

            fn authorize(&self, $access: &Access) -> Result<()> {
                let $this = self;
                $rule
            }

            $(fn audit(&self) -> Option<String> {
                $audit(self)
            })?
        }
    )*};
}

guards! {
    HistoryRequest: History, false, |access, request| access.read(&request.key);
    UsageRequest: Scan, false, |access, request| access.read_range(&KeyRange::prefix(&request.prefix));
    BeginRequest: Begin, false, |_, _| Ok(());
    RollbackRequest: Rollback, false, |access, request| owns(access, &request.txn);
    RollbackLostRequest: Rollback, false, |_, _| Ok(());
    ResolveRequest: Resolve, false, |_, _| Ok(());
    TakeSnapshotRequest: TakeSnapshot, false, |_, _| Ok(());
    PinRequest: Pin, false, |_, _| Ok(());
    GrantLeaseRequest: GrantLease, false, |access, _| access.write_some();
    RenewLeaseRequest: RenewLease, false, |_, _| Ok(());
    RevokeLeaseRequest: RevokeLease, false, |_, _| Ok(());
    ListLeasesRequest: ListLeases, false, |_, _| Ok(());
    CreateFeedRequest: CreateFeed, false, |access, request| {
        access.change_feed(&request.name).and_then(|()| access.read_range(&request.range.clone().unwrap_or_default()))
    }, audit::create_feed;
    DeleteFeedRequest: DeleteFeed, false, |access, request| access.change_feed(&request.name), audit::delete_feed;
    ListFeedsRequest: ListFeeds, false, |_, _| Ok(());
    StatusRequest: Status, false, |access, _| access.monitor();
    ActivityRequest: Status, false, |access, _| access.monitor();
    ListTransactionsRequest: ListTransactions, false, |access, _| access.monitor();
    AbortTransactionRequest: AbortTransaction, true, |access, _| access.admin(), audit::abort_transaction;
    CollectRequest: Collect, true, |access, _| access.admin();
    ConfigureRequest: Configure, true, |access, _| access.admin(), audit::configure;
    ChangeMembersRequest: ChangeMembers, true, |access, _| access.admin(), audit::change_members;
    VerifyRequest: Verify, true, |access, _| access.admin();
    RestoreRequest: Restore, true, |access, _| access.admin(), audit::restore;
    CreateTokenRequest: CreateToken, true, |access, _| access.admin(), audit::create_token;
    ListTokensRequest: ListTokens, true, |access, _| access.admin();
    RevokeTokenRequest: RevokeToken, true, |access, _| access.admin(), audit::revoke_token;
}
