//! The part of etcd's v3 API that Neap serves, with only the names and numbers that the wire needs.
//!
//! It serves Neap's own programs, and may change in any release.

#![doc(hidden)]
#![allow(missing_docs, clippy::large_enum_variant)]

pub use etcdserverpb::*;
pub use mvccpb::{Event, KeyValue, event::EventType};

mod etcdserverpb {
    tonic::include_proto!("etcdserverpb");
}

mod mvccpb {
    tonic::include_proto!("mvccpb");
}

pub mod lock {
    tonic::include_proto!("v3lockpb");
}

pub mod election {
    tonic::include_proto!("v3electionpb");
}

/// The encoded `FileDescriptorSet`. Each method has its paths in the JSON gateway as the option `gateway.path`.
pub const DESCRIPTOR: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptor.bin"));

impl From<RangeRequest> for RequestOp {
    fn from(range: RangeRequest) -> Self {
        Self { request: Some(request_op::Request::RequestRange(range)) }
    }
}

impl From<PutRequest> for RequestOp {
    fn from(put: PutRequest) -> Self {
        Self { request: Some(request_op::Request::RequestPut(put)) }
    }
}

impl From<DeleteRangeRequest> for RequestOp {
    fn from(delete: DeleteRangeRequest) -> Self {
        Self { request: Some(request_op::Request::RequestDeleteRange(delete)) }
    }
}

impl From<TxnRequest> for RequestOp {
    fn from(txn: TxnRequest) -> Self {
        Self { request: Some(request_op::Request::RequestTxn(txn)) }
    }
}

impl RangeRequest {
    pub fn key(key: impl Into<prost::bytes::Bytes>) -> Self {
        Self { key: key.into(), ..Self::default() }
    }
}

impl PutRequest {
    pub fn new(key: impl Into<prost::bytes::Bytes>, value: impl Into<prost::bytes::Bytes>) -> Self {
        Self { key: key.into(), value: value.into(), ..Self::default() }
    }
}

impl Compare {
    pub fn equal(key: impl Into<prost::bytes::Bytes>, operand: compare::TargetUnion) -> Self {
        use compare::{CompareTarget, TargetUnion};
        let target = match operand {
            TargetUnion::Version(_) => CompareTarget::Version,
            TargetUnion::CreateRevision(_) => CompareTarget::Create,
            TargetUnion::ModRevision(_) => CompareTarget::Mod,
            TargetUnion::Value(_) => CompareTarget::Value,
            TargetUnion::Lease(_) => CompareTarget::Lease,
        };
        Self {
            key: key.into(),
            target: target.into(),
            target_union: Some(operand),
            ..Self::default()
        }
    }
}

impl TxnResponse {
    /// The first key that each of its ranges found.
    pub fn firsts(&self) -> impl Iterator<Item = Option<&KeyValue>> {
        self.responses.iter().filter_map(|op| match &op.response {
            Some(response_op::Response::ResponseRange(range)) => Some(range.kvs.first()),
            _ => None,
        })
    }
}
