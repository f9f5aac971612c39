"""The retry loop around a transaction."""

from __future__ import annotations

import math
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import TypeVar

from neap._core import arguments, reads
from neap._core.arguments import Duration, Isolation
from neap._core.transaction import Transaction, past_deadline
from neap._core.transport import Transport, backoff
from neap._errors import Busy, Conflict, Expired, PermissionDenied, Unavailable
from neap._proto import kv_pb2 as kv

T = TypeVar("T")

# A transaction that keeps expiring is too slow for its limits, and more runs will not help.
_EXPIRY_RETRIES = 3
_RETRY_FOR_SECONDS = 3600


async def transact(
    transport: Transport,
    body: Callable[[Transaction], Awaitable[T]],
    isolation: Isolation = "serializable",
    fence: kv.Condition | None = None,
    within: Duration | None = None,
) -> tuple[T, int]:
    """Returns what `body` returned, and the commit's timestamp."""
    begin, started = arguments.begin_request(isolation, None), time.monotonic()
    deadline = math.inf if within is None else started + arguments.seconds("deadline", within, zero=True)
    pauses, expiries = backoff(0.001, 0.5), 0
    contended: bytes | None = None
    while True:
        txn = Transaction(transport, begin, fence, deadline)
        try:
            if contended:
                # With no right to the key it goes on without a turn.
                with suppress(PermissionDenied):
                    await reads.get(txn, contended, for_update=True)
            result = await body(txn)
            return result, await txn.commit()
        except Exception as error:
            # The body may have wrapped the error, so the transaction says whether another run could do better.
            failure, is_late = txn.failure, time.monotonic() >= deadline
            # After an error about a feed, its commit has been processed, or the feed is gone.
            if failure and failure.feed:
                raise
            if is_late and isinstance(error, (Conflict, Unavailable, Busy)):
                raise past_deadline() from error
            expiries += isinstance(failure, Expired)
            if not isinstance(failure, (Conflict, Expired)):
                raise
            if is_late or expiries > _EXPIRY_RETRIES or time.monotonic() > started + _RETRY_FOR_SECONDS:
                raise
        finally:
            await txn.rollback()
        lost_on = failure.key if isinstance(failure, Conflict) else None
        # The queue paces the first retry. One that loses in its turn is up against something else.
        if contended or not lost_on:
            await transport.runtime.sleep(min(next(pauses), max(0.0, deadline - time.monotonic())))
        contended = lost_on or contended
