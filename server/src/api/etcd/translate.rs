//! Checks etcd's requests as etcd does, and turns its transactions into branches.

use bytes::Bytes;
use neap_etcd_proto::{
    Compare, PutRequest, RangeRequest, RequestOp, TxnRequest,
    compare::{CompareResult, CompareTarget, TargetUnion},
    range_request::{SortOrder, SortTarget},
    request_op::Request,
};
use neap_proto::{Error, KeyRange, buffer::Spans, check, limits, v1::Mutation};

use super::Cause;
use crate::{
    api::{ApiError, too_deep},
    mvcc::{RevisionFilter, derived},
    pb::{
        Branch, Step, Test, step,
        test::{Field, Interval},
    },
};

type Result<T> = std::result::Result<T, ApiError>;

/// The keys from `key` up to `end`. No end means that one key, and a zero byte means no bound.
pub(super) fn key_range(key: &Bytes, end: &Bytes) -> KeyRange {
    match &end[..] {
        [] => KeyRange::key(key),
        [0] => KeyRange { start: key.clone(), end: Bytes::new() },
        _ => KeyRange { start: key.clone(), end: end.max(key).clone() },
    }
}

fn checked_range(key: &Bytes, end: &Bytes) -> Result<KeyRange> {
    if key.is_empty() {
        return Err(Cause::NoKey.into());
    }
    let range = key_range(key, end);
    Ok(check::range(&range).map(|()| range)?)
}

pub(super) fn check_range(request: &RangeRequest) -> Result<()> {
    if SortOrder::try_from(request.sort_order)
        .and(SortTarget::try_from(request.sort_target))
        .is_err()
    {
        return Err(Cause::InvalidSort.into());
    }
    checked_range(&request.key, &request.range_end).map(drop)
}

pub(super) fn is_in_key_order(request: &RangeRequest) -> bool {
    request.sort_target() == SortTarget::Key
}

pub(super) fn revision_filter(request: &RangeRequest) -> RevisionFilter {
    let bounds = |least: i64, most: i64| {
        (least.max(0) as u64, if most == 0 { u64::MAX } else { most.max(0) as u64 })
    };
    RevisionFilter {
        mod_revision: bounds(request.min_mod_revision, request.max_mod_revision),
        create_revision: bounds(request.min_create_revision, request.max_create_revision),
    }
}

pub(super) fn put(request: &PutRequest) -> Result<Mutation> {
    let PutRequest { key, value, lease, ignore_value, ignore_lease, .. } = request.clone();
    match () {
        () if key.is_empty() => Err(Cause::NoKey.into()),
        () if ignore_value && !value.is_empty() => Err(Cause::ValueProvided.into()),
        () if ignore_lease && lease != 0 => Err(Cause::LeaseProvided.into()),
        () if lease == 0 => Ok(Mutation::put(key, value)),
        () => Ok(Mutation::put_with_lease(key, value, lease as u64)),
    }
}

/// Every operation, on both sides and at any depth.
pub(super) fn operations(txn: &TxnRequest) -> impl Iterator<Item = &Request> {
    fn sides(txn: &TxnRequest) -> impl Iterator<Item = &Request> {
        txn.success.iter().chain(&txn.failure).filter_map(|op| op.request.as_ref())
    }
    let mut unvisited: Vec<_> = sides(txn).collect();
    std::iter::from_fn(move || {
        let next = unvisited.pop()?;
        if let Request::RequestTxn(nested) = next {
            unvisited.extend(sides(nested));
        }
        Some(next)
    })
}

/// The transaction's tests and writes. Its reads are left to the node that answers it.
pub(super) fn txn(txn: &TxnRequest) -> Result<Branch> {
    let mut size = Size::default();
    let branch = branch(txn, 1, &mut size)?;
    check::transaction(size.operations, size.bytes)?;
    writes_of(txn).map(|_| branch)
}

#[derive(Default)]
struct Size {
    operations: usize,
    bytes: usize,
}

fn branch(txn: &TxnRequest, depth: usize, size: &mut Size) -> Result<Branch> {
    size.operations += txn.compare.len() + txn.success.len() + txn.failure.len();
    if size.operations > limits::ETCD_TXN_OPERATIONS {
        return Err(Cause::TooManyOperations.into());
    }
    if depth > limits::ETCD_TXN_DEPTH {
        return Err(too_deep().into());
    }
    let tests = txn.compare.iter().map(test).collect::<Result<Vec<_>>>()?;
    size.bytes += tests.iter().map(prost::Message::encoded_len).sum::<usize>();
    let mut steps = |ops: &[RequestOp]| {
        ops.iter().filter_map(|op| step(op, depth, size).transpose()).collect::<Result<_>>()
    };
    Ok(Branch { tests, then: steps(&txn.success)?, otherwise: steps(&txn.failure)? })
}

fn step(op: &RequestOp, depth: usize, size: &mut Size) -> Result<Option<Step>> {
    let mut step = Step::default();
    let mutation = match op.request.as_ref().ok_or(Cause::KeyNotFound)? {
        Request::RequestRange(range) => return check_range(range).map(|()| None),
        Request::RequestTxn(nested) => {
            let kind = Some(step::Kind::Branch(branch(nested, depth + 1, size)?));
            return Ok(Some(Step { kind, ..step }));
        }
        Request::RequestPut(request) => {
            (step.keeps_value, step.keeps_lease) = (request.ignore_value, request.ignore_lease);
            put(request)?
        }
        Request::RequestDeleteRange(delete) => match checked_range(&delete.key, &delete.range_end)?
        {
            _ if delete.range_end.is_empty() => Mutation::delete(delete.key.clone()),
            range => Mutation::delete_range(range),
        },
    };
    size.bytes += check::mutation(&mutation)?;
    Ok(Some(Step { kind: Some(step::Kind::Mutation(mutation)), ..step }))
}

fn test(compare: &Compare) -> Result<Test> {
    let range = checked_range(&compare.key, &compare.range_end)?;
    let unknown = |_| Error::invalid("a compare has an unknown target or result");
    let target = CompareTarget::try_from(compare.target).map_err(unknown)?;
    // An operand for another target counts as none.
    let (number, value) = match (target, compare.target_union.clone()) {
        (CompareTarget::Version, Some(TargetUnion::Version(number)))
        | (CompareTarget::Create, Some(TargetUnion::CreateRevision(number)))
        | (CompareTarget::Mod, Some(TargetUnion::ModRevision(number)))
        | (CompareTarget::Lease, Some(TargetUnion::Lease(number))) => (number, Bytes::new()),
        (CompareTarget::Value, Some(TargetUnion::Value(value))) => (0, value),
        _ => (0, Bytes::new()),
    };
    let exactly = Interval { least: number.max(0) as u64, most: number.max(0) as u64 };
    let field = match target {
        CompareTarget::Version => Field::Writes(exactly),
        CompareTarget::Create => Field::Created(derived::timestamps(exactly.least)),
        CompareTarget::Mod => Field::Version(derived::timestamps(exactly.least)),
        CompareTarget::Lease => Field::Lease(exactly),
        CompareTarget::Value => Field::Value(value),
    };
    let [less, equal, greater] = match CompareResult::try_from(compare.result).map_err(unknown)? {
        CompareResult::Less => [true, false, false],
        CompareResult::Equal => [false, true, false],
        CompareResult::Greater => [false, false, true],
        CompareResult::NotEqual => [true, false, true],
    };
    // Every field is greater than a negative number.
    let equal = if number < 0 { greater } else { equal };
    let (key, range) = match compare.range_end.is_empty() {
        true => (range.start, None),
        false => (Bytes::new(), Some(range)),
    };
    let revision =
        matches!(target, CompareTarget::Create | CompareTarget::Mod).then_some(exactly.least);
    Ok(Test { key, range, field: Some(field), less, equal, greater, revision })
}

#[derive(Default)]
struct Writes {
    put: Spans,
    deleted: Spans,
}

impl Writes {
    fn extend(&mut self, other: Self) {
        other.put.iter().for_each(|range| self.put.insert(range));
        other.deleted.iter().for_each(|range| self.deleted.insert(range));
    }
}

/// Fails if a key may be put twice, or put and deleted. So a transaction changes each key at most once.
fn writes_of(txn: &TxnRequest) -> Result<Writes> {
    let mut either = Writes::default();
    for side in [&txn.success, &txn.failure] {
        let mut so_far = Writes::default();
        for op in side {
            let mut own = Writes::default();
            match &op.request {
                Some(Request::RequestPut(put)) => own.put.insert(KeyRange::key(&put.key)),
                Some(Request::RequestDeleteRange(delete)) => {
                    own.deleted.insert(key_range(&delete.key, &delete.range_end))
                }
                Some(Request::RequestTxn(nested)) => own = writes_of(nested)?,
                _ => {}
            }
            let meet =
                |few: &Spans, many: &Spans| few.iter().any(|range| many.first_in(&range).is_some());
            if meet(&own.put, &so_far.put)
                || meet(&own.put, &so_far.deleted)
                || meet(&own.deleted, &so_far.put)
            {
                return Err(Cause::DuplicateKey.into());
            }
            so_far.extend(own);
        }
        either.extend(so_far);
    }
    Ok(either)
}
