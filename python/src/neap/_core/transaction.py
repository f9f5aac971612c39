"""Server-held transactions on the short path.

A transaction begins with its first read. Its writes wait here until a read needs them, or else go with the
commit, so reading and then writing is two round trips. One that never reads is a single atomic write.

The first failure that dooms a transaction is kept, and every later call raises it. So a body that swallows an
error cannot commit half of its work.
"""

from __future__ import annotations

import math
import secrets
import time
from collections.abc import Coroutine
from contextlib import suppress
from typing import Any, TypeVar

from google.protobuf.message import Message

from neap._core import arguments, wire
from neap._core.commit import apply_once, outcome_unknown, until_known
from neap._core.pins import Hold
from neap._core.reads import ReadRequest, ReadResponse
from neap._core.runtime import Flag
from neap._core.transport import CLEANUP_WAIT_SECONDS, Call, Transport
from neap._errors import ConditionFailed, Conflict, Error, Expired, Invalid, Unavailable
from neap._proto import kv_pb2 as kv

T = TypeVar("T")

# A commit with less time than this could do little but end in doubt.
_COMMIT_MIN_SECONDS = 0.25
# A refusal of the short commit is slow to come, so it is remembered.
_LONG_COMMITS_FOR_SECONDS = 60


def past_deadline() -> Expired:
    return Expired("the transaction passed its deadline, and wrote nothing")


class Transaction:
    def __init__(
        self, transport: Transport, begin: kv.BeginRequest, fence: kv.Condition | None, deadline: float = math.inf
    ) -> None:
        if fence is not None and begin.isolation != kv.ISOLATION_SERIALIZABLE:
            raise Invalid("only a serializable transaction can be fenced")
        self._transport = transport
        self._begin = begin
        self._fence = fence
        self._deadline = deadline
        # Reads that run at once must not each begin a transaction, nor overtake the writes before them.
        self._mutex = transport.runtime.mutex()
        self._begun: kv.BeginResponse | None = None
        self._held = False
        """A node may still hold it."""
        self._released: Flag | None = None
        self._unsent: list[kv.Mutation] = []
        self._unsent_keys: set[bytes] = set()
        self._wrote = False
        self._rolled_back = False
        self._committing = False
        self._committed: int | None = None
        self.failure: Error | None = None
        self.snapshot: int | None = None
        self.can_conflict = begin.isolation != kv.ISOLATION_READ_COMMITTED

    def _timeout(self) -> float:
        """For its next call."""
        return min(self._transport.timeout, max(_COMMIT_MIN_SECONDS, self._deadline - time.monotonic()))

    def _check_open(self) -> None:
        if not self._committing and time.monotonic() >= self._deadline:
            self.fail(past_deadline())
        if self.failure:
            raise self.failure
        if self._committing:
            raise Invalid("the transaction is over: its commit has been called")

    def write(self, mutation: kv.Mutation) -> None:
        self._check_open()
        self._unsent.append(mutation)
        # No read of a key sees an append or an ack.
        if not mutation.HasField("append") and not mutation.HasField("ack"):
            self._unsent_keys.add(arguments.written_key(mutation))
        self._wrote = True

    def hold(self, snapshot: int) -> Hold | None:
        return None

    async def read(self, method: wire.Method[ReadResponse], request: ReadRequest) -> ReadResponse:
        async with self._mutex:
            self._check_open()
            try:
                if self._depends_on_unsent(request):
                    await self._send_writes()
                if self._begun is None:
                    return await self._shielded(self._read_first(method, request))
                return await self._read_in(self._begun, method, request)
            except Error as error:
                # Only a failed update is invalid because of what a key holds.
                if isinstance(error, (Conflict, Expired)) or (isinstance(error, Invalid) and error.key):
                    self.failure = self.failure or error
                raise

    def _depends_on_unsent(self, request: ReadRequest) -> bool:
        if isinstance(request, kv.ScanRequest) or b"" in self._unsent_keys:
            return bool(self._unsent)
        return not self._unsent_keys.isdisjoint([request.key] if isinstance(request, kv.GetRequest) else request.keys)

    def _call_for(self, request: ReadRequest) -> Call:
        return Call(self._timeout(), queues=isinstance(request, kv.GetRequest) and request.for_update)

    async def _shielded(self, beginning: Coroutine[Any, Any, T]) -> T:
        """Only the reply has the token to roll back with, so it is waited for even if the caller has gone."""
        try:
            return await self._transport.runtime.shield(beginning)
        except Error:
            raise
        except BaseException:
            self.fail(Invalid("the transaction was rolled back: its first call was interrupted"))
            raise

    def _adopt(self, begun: kv.BeginResponse) -> kv.BeginResponse:
        self._begun, self._held, self.snapshot = begun, True, begun.snapshot
        self._transport.track(self)
        if self.failure:
            self._release()
            raise self.failure
        return begun

    async def _begin_alone(self) -> kv.BeginResponse:
        request, call = self._new_begin(), Call(self._timeout())
        try:
            return self._adopt(await self._transport.call(wire.BEGIN, request, call))
        finally:
            self._end_lost(request, call)

    def _new_begin(self) -> kv.BeginRequest:
        request = kv.BeginRequest(id=secrets.randbits(64) or 1)
        request.MergeFrom(self._begin)
        return request

    def _end_lost(self, begin: kv.BeginRequest, call: Call) -> None:
        """An attempt whose reply was lost may have begun a transaction, which would hold back garbage collection."""
        if call.in_doubt:
            request = kv.RollbackLostRequest(id=begin.id, keep=self._begun.txn if self._begun else "")
            self._transport.runtime.spawn(self._try_call(wire.ROLLBACK_LOST, request))

    async def _ensure_begun(self) -> kv.BeginResponse:
        return self._begun or await self._shielded(self._begin_alone())

    async def _read_first(self, method: wire.Method[ReadResponse], request: ReadRequest) -> ReadResponse:
        request.begin.CopyFrom(self._new_begin())
        call = self._call_for(request)
        try:
            response = await self._transport.call(method, request, call)
            if response.HasField("begun"):
                self._adopt(response.begun)
                self.snapshot = response.snapshot
                return response
        except Invalid:
            # A node that ignores `begin` may refuse a read for update, as one outside a transaction.
            if self.failure or not (isinstance(request, kv.GetRequest) and request.for_update):
                raise
        finally:
            self._end_lost(request.begin, call)
        request.ClearField("begin")
        return await self._read_in(await self._begin_alone(), method, request)

    async def _read_in(
        self, begun: kv.BeginResponse, method: wire.Method[ReadResponse], request: ReadRequest
    ) -> ReadResponse:
        request.txn = begun.txn
        response = await self._transport.call(method, request, self._call_for(request))
        self.snapshot = response.snapshot
        return response

    def _take_unsent(self) -> list[kv.Mutation]:
        mutations, self._unsent, self._unsent_keys = self._unsent, [], set()
        return mutations

    async def _send_writes(self) -> None:
        begun = await self._ensure_begun()
        request_id = self._transport.request_ids.make()
        try:
            request = kv.WriteRequest(mutations=self._take_unsent(), txn=begun.txn, request_id=request_id)
            await self._transport.call(wire.WRITE, request, Call(self._timeout()))
        except BaseException as error:
            # The node may or may not hold the writes, so the transaction must not commit.
            interrupted = Invalid("the transaction was rolled back: a call in it was interrupted")
            self.fail(error if isinstance(error, Error) else interrupted)
            raise

    async def commit(self) -> int:
        async with self._mutex:
            if self._committed is not None:
                return self._committed
            request = kv.WriteRequest(mutations=self._take_unsent())
            try:
                self._check_open()
                self._committing = True
                self._committed = await self._commit(request)
            except Error as error:
                # A conflict has ended it on its node.
                self._held &= not isinstance(error, Conflict)
                self.fail(error)
                raise
            except BaseException:
                request_id = self._begun.request_id if self._begun else request.request_id
                if request_id:
                    self.fail(outcome_unknown(request_id, "the commit was interrupted"))
                self.fail(Invalid("the transaction was rolled back: its commit was interrupted"))
                raise
            self._held = False
            return self._committed

    async def _commit(self, request: kv.WriteRequest) -> int:
        transport = self._transport
        if self._begun is None and self._wrote and not self._begin.HasField("at"):
            request.conditions.extend([self._fence] if self._fence else [])
            return await apply_once(transport, wire.WRITE, request, self._timeout())
        begun = await self._ensure_begun()
        if self._fence:
            await self._check_fence(begun, self._fence)
        if not self._wrote:
            # What it read was consistent, whatever has become of its node since.
            await self._roll_back(begun, self._timeout())
            return self.snapshot or begun.snapshot
        request.txn, request.request_id = begun.txn, transport.request_ids.make()
        if request.mutations and time.monotonic() >= transport.short_commits_from:
            request.commit, call = True, Call(self._timeout(), commits=True, has_fallback=True)
            try:
                return await until_known(transport, self._write_and_commit(request, call), begun.request_id, call)
            except Unavailable:
                if not call.fell_back:
                    raise
            # While any member runs release 0.1, the others refuse to write and commit in one call.
            request.commit, transport.short_commits_from = False, time.monotonic() + _LONG_COMMITS_FOR_SECONDS
        if request.mutations:
            await transport.call(wire.WRITE, request, Call(self._timeout()))
        call = Call(self._timeout(), commits=True)
        return await until_known(transport, self._commit_alone(begun.txn, call), begun.request_id, call)

    async def _write_and_commit(self, request: kv.WriteRequest, call: Call) -> int:
        timestamp = (await self._transport.call(wire.WRITE, request, call)).timestamp
        # A node of release 0.1 only buffers the writes, and returns 0.
        call.has_fallback = False
        return timestamp or await self._commit_alone(request.txn, call)

    async def _commit_alone(self, token: str, call: Call) -> int:
        return (await self._transport.call(wire.COMMIT, kv.CommitRequest(txn=token), call)).timestamp

    async def _check_fence(self, begun: kv.BeginResponse, fence: kv.Condition) -> None:
        """It takes no conditions, so it reads the lock's key. A later delete of that is then a conflict."""
        found = await self._read_in(begun, wire.GET, kv.GetRequest(key=fence.key))
        if found.created != fence.created:
            raise ConditionFailed(f"the lock is not held: its key {fence.key!r} is gone", fence.key)

    async def _roll_back(self, begun: kv.BeginResponse, timeout: float | None = None) -> None:
        await self._try_call(wire.ROLLBACK, kv.RollbackRequest(txn=begun.txn), timeout)

    async def _try_call(
        self, method: wire.Method[kv.RollbackResponse], request: Message, timeout: float | None = None
    ) -> None:
        # If this fails, the transaction expires on its node.
        with suppress(Error):
            await self._transport.call(method, request, Call(timeout or self._transport.timeout))

    def _release(self) -> None:
        if self._held and self._begun:
            self._held = False
            self._released = self._transport.runtime.spawn(self._roll_back(self._begun))

    def fail(self, error: Error) -> None:
        self.failure = self.failure or error
        self._release()

    def discard(self) -> None:
        if not self._committing:
            self.fail(Invalid("the transaction was rolled back"))

    async def rollback(self) -> None:
        self._rolled_back = True
        self.discard()
        if self._released:
            await self._released.wait(CLEANUP_WAIT_SECONDS)

    async def end(self, *, failed: bool) -> None:
        """Ends a `with` block, in which the caller may have committed or rolled back already."""
        try:
            if not failed and not self._committing and not self._rolled_back:
                await self.commit()
        finally:
            await self.rollback()
