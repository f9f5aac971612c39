//! The types of the replies between nodes. A call implies the type of its reply.
//!
//! On the wire, several types share one field for a number. Only this file knows that.

use neap_proto::{Error, Timestamp, v1};

use super::CallError;
use crate::{
    ids::{LogIndex, NodeId},
    pb::{self, reply::Kind},
};

pub(crate) trait FromReply: Sized {
    fn from_reply(reply: Kind) -> Result<Self, CallError>;
}

fn wrong_kind() -> CallError {
    CallError::Failed(Error::internal("a node sent a reply of the wrong kind"))
}

macro_rules! messages {
    ($($type:ty: $kind:ident,)*) => {$(
        impl FromReply for $type {
            fn from_reply(reply: Kind) -> Result<Self, CallError> {
                if let Kind::$kind(reply) = reply { Ok(reply) } else { Err(wrong_kind()) }
            }
        }
    )*};
}

messages! {
    pb::Activity: Activity,
    pb::Admission: Admission,
    pb::AppendReply: Append,
    pb::Outcomes: Outcomes,
    pb::ReportReply: Report,
    pb::Vote: CurrentVote,
    pb::VoteReply: Vote,
    v1::GetResponse: Get,
    v1::ListLeasesResponse: Leases,
    v1::RenewLeaseResponse: Renewed,
    v1::ListTransactionsResponse: Holders,
    v1::MultiGetResponse: MultiGet,
    v1::NodeStatus: Status,
    v1::ScanResponse: Scan,
    v1::verify_response::Replica: Checksum,
}

macro_rules! numbers {
    ($($type:ty: $encode:expr, $decode:expr;)*) => {$(
        impl From<$type> for Kind {
            fn from(reply: $type) -> Self {
                Self::Number(($encode)(reply))
            }
        }

        impl FromReply for $type {
            fn from_reply(reply: Kind) -> Result<Self, CallError> {
                if let Kind::Number(number) = reply { Ok(($decode)(number)) } else { Err(wrong_kind()) }
            }
        }
    )*};
}

numbers! {
    (): |()| 0, |_| ();
    bool: u64::from, |number| number != 0;
    LogIndex: LogIndex::get, LogIndex::from;
    NodeId: NodeId::get, NodeId::from;
    Timestamp: Timestamp::get, Timestamp::from;
}
