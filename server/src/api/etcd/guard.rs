//! What each of etcd's requests needs the right to do.

use bytes::Bytes;
use neap_etcd_proto::{self as etcd, request_op::Request};
use neap_proto::{
    KeyRange, Result,
    v1::{ChangeMembersRequest, change_members_request::Change},
};

use super::translate::{key_range, operations};
use crate::{
    admin::Method,
    api::{audit, guard::Guarded},
    caller::Access,
};

fn read(access: &Access, key: &Bytes, end: &Bytes) -> Result<()> {
    if end.is_empty() { access.read(key) } else { access.read_range(&key_range(key, end)) }
}

macro_rules! guarded {
    ($($request:ident $(. $key:ident)?: $method:ident $(+ $administers:ident)?, $authorize:expr $(, $audit:path)?;)*) => {$(
        impl Guarded for etcd::$request {
            const METHOD: Method = Method::$method;
            $(const $administers: bool = true;)?

            fn authorize(&self, access: &Access) -> Result<()> {
                let authorize: fn(&Access, &Self) -> Result<()> = $authorize;
                authorize(access, self)
            }

            $(fn first_key(&self) -> Option<&Bytes> {
                Some(&self.$key)
            })?

            $(fn audit(&self) -> Option<String> {
                $audit(self)
            })?
        }
    )*};
}

guarded! {
    RangeRequest.key: Get, |access, range| read(access, &range.key, &range.range_end), audit_range;
    PutRequest.key: Write, |access, put| {
        access.write(&put.key)?;
        if put.prev_kv { access.read(&put.key) } else { Ok(()) }
    };
    DeleteRangeRequest.key: Write, |access, delete| {
        access.write_range(&key_range(&delete.key, &delete.range_end))?;
        if delete.prev_kv { read(access, &delete.key, &delete.range_end) } else { Ok(()) }
    };
    TxnRequest: Write, txn;
    WatchCreateRequest.key: Watch, |access, watch| read(access, &watch.key, &watch.range_end);
    CompactionRequest: Collect, |access, _| access.write_range(&KeyRange::all());
    LeaseGrantRequest: GrantLease, |access, _| access.write_some();
    LeaseRevokeRequest: RevokeLease, |_, _| Ok(());
    LeaseKeepAliveRequest: RenewLease, |_, _| Ok(());
    LeaseTimeToLiveRequest: ListLeases, |_, _| Ok(());
    LeaseLeasesRequest: ListLeases, |_, _| Ok(());
    SnapshotRequest: Scan, |access, _| access.read_range(&KeyRange::all()), audit_snapshot;
    DefragmentRequest: Collect + ADMINISTERS, |access, _| access.admin();
    HashRequest: Verify + ADMINISTERS, |access, _| access.admin();
    HashKvRequest: Verify + ADMINISTERS, |access, _| access.admin();
    MoveLeaderRequest: ChangeMembers + ADMINISTERS, |access, _| access.admin(), audit_move;
    // Clients need these to find their way.
    MemberListRequest: Status, |_, _| Ok(());
    StatusRequest: Status, |_, _| Ok(());
    AlarmRequest: Status, |_, _| Ok(());
    AuthenticateRequest: Login, |_, _| Ok(());
}

fn audit_range(range: &etcd::RangeRequest) -> Option<String> {
    let is_every_key = range.key[..] == [0] && range.range_end[..] == [0];
    audit::read_all(
        is_every_key && !range.keys_only && !range.count_only,
        range.limit.max(0) as u64,
    )
}

fn audit_snapshot(_: &etcd::SnapshotRequest) -> Option<String> {
    audit::read_all(true, 0)
}

fn audit_move(request: &etcd::MoveLeaderRequest) -> Option<String> {
    let change = Some(Change::TransferLeader(request.target_id));
    audit::change_members(&ChangeMembersRequest { change })
}

/// Both sides count, whichever is taken.
fn txn(access: &Access, txn: &etcd::TxnRequest) -> Result<()> {
    let compares = |txn: &etcd::TxnRequest| {
        txn.compare.iter().try_for_each(|compare| read(access, &compare.key, &compare.range_end))
    };
    compares(txn)?;
    operations(txn).try_for_each(|operation| match operation {
        Request::RequestRange(range) => range.authorize(access),
        Request::RequestPut(put) => put.authorize(access),
        Request::RequestDeleteRange(delete) => delete.authorize(access),
        Request::RequestTxn(nested) => compares(nested),
    })
}
