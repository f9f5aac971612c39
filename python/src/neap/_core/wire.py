"""The gRPC methods, the options of a channel, and what a failed call means."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import grpc
from google.protobuf.message import DecodeError, Message

from neap import _errors as errors
from neap._proto import error_pb2, feed_pb2, status_pb2
from neap._proto import kv_pb2 as kv
from neap._proto import lease_pb2 as lease

Response = TypeVar("Response", bound=Message)


@dataclass(frozen=True)
class Method(Generic[Response]):
    path: str
    response: type[Response]
    field: str | None = None
    """Its field in a pipeline's `Call` and `Reply`, if it may go there."""


GET = Method("/neap.v1.Kv/Get", kv.GetResponse, "get")
MULTI_GET = Method("/neap.v1.Kv/MultiGet", kv.MultiGetResponse, "multi_get")
SCAN_PAGE = Method("/neap.v1.Kv/ScanPage", kv.ScanResponse)
WRITE = Method("/neap.v1.Kv/Write", kv.WriteResponse, "write")
BEGIN = Method("/neap.v1.Kv/Begin", kv.BeginResponse)
COMMIT = Method("/neap.v1.Kv/Commit", kv.WriteResponse)
ROLLBACK = Method("/neap.v1.Kv/Rollback", kv.RollbackResponse)
ROLLBACK_LOST = Method("/neap.v1.Kv/RollbackLost", kv.RollbackResponse)
RESOLVE = Method("/neap.v1.Kv/Resolve", kv.ResolveResponse)
TAKE_SNAPSHOT = Method("/neap.v1.Kv/TakeSnapshot", kv.TakeSnapshotResponse)
PIN = Method("/neap.v1.Kv/Pin", kv.PinResponse)
WATCH = Method("/neap.v1.Kv/Watch", kv.WatchResponse)
HISTORY = Method("/neap.v1.Kv/History", kv.HistoryResponse)
GRANT = Method("/neap.v1.Leases/Grant", lease.GrantLeaseResponse)
RENEW = Method("/neap.v1.Leases/Renew", lease.RenewLeaseResponse)
REVOKE = Method("/neap.v1.Leases/Revoke", kv.WriteResponse)
LIST_LEASES = Method("/neap.v1.Leases/List", lease.ListLeasesResponse)
CREATE_FEED = Method("/neap.v1.Feeds/Create", kv.WriteResponse)
DELETE_FEED = Method("/neap.v1.Feeds/Delete", kv.WriteResponse)
LIST_FEEDS = Method("/neap.v1.Feeds/List", feed_pb2.ListFeedsResponse)
PIPELINE = "/neap.v1.BatchPipeline/Exchange"

CHANNEL_OPTIONS = [
    # A watch with previous values can pass the default of 4 MiB.
    ("grpc.max_receive_message_length", 32 << 20),
    # By default a node that is back would be left untried for up to two minutes.
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 500),
    ("grpc.dns_min_time_between_resolutions_ms", 1000),
    # Despite its name, this is how long one attempt to connect may take.
    ("grpc.min_reconnect_backoff_ms", 4000),
    ("grpc.keepalive_time_ms", 10_000),
    ("grpc.keepalive_timeout_ms", 10_000),
    ("grpc.http2.max_pings_without_data", 0),
    # Like the command line, go to the nodes directly, whatever `https_proxy` says.
    ("grpc.enable_http_proxy", 0),
    ("grpc.service_config_disable_resolution", 1),
    # Otherwise channels to one address share a connection, and watches would not have their own.
    ("grpc.use_local_subchannel_pool", 1),
]

_KINDS: dict[int, type[errors.Error]] = {
    error_pb2.ERROR_KIND_INVALID: errors.Invalid,
    error_pb2.ERROR_KIND_REUSED_REQUEST_ID: errors.Invalid,
    error_pb2.ERROR_KIND_LIMIT: errors.Limit,
    error_pb2.ERROR_KIND_CONFLICT: errors.Conflict,
    error_pb2.ERROR_KIND_EXPIRED: errors.Expired,
    error_pb2.ERROR_KIND_UNAVAILABLE: errors.Unavailable,
    error_pb2.ERROR_KIND_BUSY: errors.Busy,
    error_pb2.ERROR_KIND_STALE_REQUEST_ID: errors.StaleRequestId,
    error_pb2.ERROR_KIND_OUT_OF_SPACE: errors.OutOfSpace,
    error_pb2.ERROR_KIND_CONDITION_FAILED: errors.ConditionFailed,
    error_pb2.ERROR_KIND_UNAUTHENTICATED: errors.Unauthenticated,
    error_pb2.ERROR_KIND_PERMISSION_DENIED: errors.PermissionDenied,
}


class NoAnswer(Exception):
    """An attempt ended without a word from a node. Unless `sent` is false, it may have taken effect."""

    def __init__(self, cause: str, *, sent: bool = True) -> None:
        super().__init__(cause)
        self.sent = sent


def failure(status: Any) -> errors.Error | NoAnswer:
    """What a `grpc.RpcError` of either API means."""
    for name, value in status.trailing_metadata() or ():
        if name == "grpc-status-details-bin" and (error := _decode(value)):
            return error
    if status.code() == grpc.StatusCode.UNIMPLEMENTED:
        return NoAnswer("this is not a Neap client port, or its node is too old for this call", sent=False)
    if status.code() == grpc.StatusCode.DEADLINE_EXCEEDED:
        return NoAnswer("no answer in time")
    # Whatever listens at the address may have chosen these words.
    return NoAnswer(ascii(status.details() or status.code().name)[1:-1])


def _decode(trailer: bytes) -> errors.Error | None:
    try:
        details = status_pb2.Status.FromString(trailer).details
        found = [error_pb2.Error.FromString(d.value) for d in details if d.type_url.endswith("/neap.v1.Error")]
    except DecodeError:
        return None
    return error_of(found[0]) if found else None


def error_of(error: error_pb2.Error) -> errors.Error:
    if error.kind == error_pb2.ERROR_KIND_OUTCOME_UNKNOWN:
        return errors.OutcomeUnknown(error.message, error.request_id)
    raised = _KINDS.get(error.kind, errors.Internal)(error.message, error.key or None, error.timestamp or None)
    raised.feed = error.feed or None
    return raised
