//! Reads a range in some other order than that of its keys. It must look at every key, and keeps the first ones.

use bytes::Bytes;
use neap_etcd_proto::{
    KeyValue, RangeRequest,
    range_request::{SortOrder, SortTarget},
};
use neap_proto::{Result, buffer::Detail};

use super::{
    pages::Pages,
    range::Found,
    room::{Room, size},
};
use crate::host::blocking_if;

/// Whether [`read`] leaves the values out, because most keys may fall past the limit. Its caller then fetches them.
pub(super) fn leaves_values_out(request: &RangeRequest) -> bool {
    request.limit > 0 && !request.keys_only && request.sort_target() != SortTarget::Value
}

pub(super) async fn read(
    mut pages: Pages,
    request: &RangeRequest,
    room: &mut Room,
) -> Result<Found> {
    let (limit, mut kvs, mut passed) =
        (std::mem::replace(&mut pages.limit, usize::MAX), Vec::new(), 0);
    if request.sort_target() == SortTarget::Value {
        pages.detail = Detail::Values;
    } else if leaves_values_out(request) {
        pages.detail = Detail::Keys;
    }
    while let Some(page) = pages.next().await? {
        passed += page.len();
        room.take(page.iter().map(size).sum())?;
        // Copies, as a part of a page would keep all of that page.
        let copy = |kv: KeyValue| {
            let [key, value] = [&kv.key, &kv.value].map(|bytes| Bytes::copy_from_slice(bytes));
            KeyValue { key, value, ..kv }
        };
        kvs.extend(page.into_iter().map(copy));
        if kvs.len() > limit.saturating_mul(2) {
            kvs = sort_and_cut(kvs, request, limit, room).await;
        }
    }
    kvs = sort_and_cut(kvs, request, limit, room).await;
    kvs.iter_mut().filter(|_| request.keys_only).for_each(|kv| kv.value.clear());
    Ok(Found { kvs, span: None, more: passed > limit, count: pages.finish().await?.1 })
}

async fn sort_and_cut(
    mut kvs: Vec<KeyValue>,
    request: &RangeRequest,
    limit: usize,
    room: &mut Room,
) -> Vec<KeyValue> {
    let (target, order) = (request.sort_target(), request.sort_order());
    let mut kvs = blocking_if(kvs.len() > 1000, move || {
        kvs.sort_by(|a, b| {
            let (a, b) = if order == SortOrder::Descend { (b, a) } else { (a, b) };
            match target {
                SortTarget::Key => a.key.cmp(&b.key),
                SortTarget::Version => a.version.cmp(&b.version),
                SortTarget::Create => a.create_revision.cmp(&b.create_revision),
                SortTarget::Mod => a.mod_revision.cmp(&b.mod_revision),
                SortTarget::Value => a.value.cmp(&b.value),
            }
        });
        kvs
    })
    .await;
    room.give_back(kvs.drain(limit.min(kvs.len())..).map(|kv| size(&kv)).sum());
    kvs
}
