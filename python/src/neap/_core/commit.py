"""Commits a write exactly once, and never reports one that applied as failed.

A write keeps one request id through all of its attempts, so the cluster applies it at most once. Once an
attempt may have applied unseen, the write is *in doubt*, and a later refusal speaks for its own attempt alone.
Only a recorded outcome or `Resolve` ends the doubt. Failing those, the answer is `OutcomeUnknown`.
"""

from __future__ import annotations

from collections.abc import Awaitable
from contextlib import suppress
from typing import Union

from neap._core import wire
from neap._core.transport import Call, Transport
from neap._errors import TRANSIENT, ConditionFailed, Conflict, Error, OutcomeUnknown, StaleRequestId
from neap._proto import feed_pb2 as feed
from neap._proto import kv_pb2 as kv
from neap._proto import lease_pb2 as lease

_Once = Union[
    kv.WriteRequest, lease.GrantLeaseRequest, lease.RevokeLeaseRequest, feed.CreateFeedRequest, feed.DeleteFeedRequest
]

_ID_RENEWALS = 3


def outcome_unknown(request_id: str, cause: object) -> OutcomeUnknown:
    return OutcomeUnknown(f"the outcome of request {request_id} is unknown: {cause}", request_id)


async def resolve(transport: Transport, request_id: str) -> int | None:
    """The commit's timestamp, or `None` if it did not commit and now never will."""
    answer = await transport.call(wire.RESOLVE, kv.ResolveRequest(request_id=request_id))
    if answer.resolution == kv.ResolveResponse.RESOLUTION_COMMITTED:
        return answer.timestamp
    if answer.resolution == kv.ResolveResponse.RESOLUTION_NOT_COMMITTED:
        return None
    raise Forgotten(f"the outcome of request {request_id} is forgotten", request_id)


class Forgotten(OutcomeUnknown):
    """The request id is too old to tell. No copy of the write will apply from now on."""


async def until_known(transport: Transport, sending: Awaitable[int], request_id: str, call: Call) -> int:
    """Awaits the attempts of `call`. Any error but `OutcomeUnknown` means that the write did not apply."""
    try:
        return await sending
    except Error as error:
        # `Expired` is no proof: a node of release 0.1 says it of a write in a transaction that has committed.
        if not call.in_doubt or isinstance(error, (Conflict, ConditionFailed)):
            raise
        refusal = error
    # After a transient error the time is used up.
    if not isinstance(refusal, TRANSIENT):
        known = False
        with suppress(Error):
            timestamp, known = await resolve(transport, request_id), True
            if timestamp is not None:
                return timestamp
        if known:
            raise refusal
    raise outcome_unknown(request_id, f"one attempt went unconfirmed, and the last ended with: {refusal}")


async def apply_once(
    transport: Transport,
    method: wire.Method[kv.WriteResponse] | wire.Method[lease.GrantLeaseResponse],
    request: _Once,
    timeout: float | None = None,
) -> int:
    """Commits `request` under a new id. The id stays in `request`, for a caller who is interrupted."""
    transport.check_open()

    async def send(call: Call) -> int:
        return (await transport.call(method, request, call)).timestamp  # type: ignore[misc, no-any-return]

    renewals = 0
    while True:
        request.request_id = transport.request_ids.make()
        call = Call(timeout or transport.timeout, commits=True)
        try:
            return await until_known(transport, send(call), request.request_id, call)
        except StaleRequestId as stale:
            renewals += 1
            if stale.timestamp is None or renewals > _ID_RENEWALS:
                raise
            transport.request_ids.set_clock(stale.timestamp)
