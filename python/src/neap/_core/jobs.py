"""A job queue. Its layout, which the Rust client shares, is in the manual's page on building blocks.

Workers that all took the first job would conflict. So a worker picks at random among the first few, and widens that
*spread* when it loses one. When there are fewer jobs than that, the workers take turns.
"""

from __future__ import annotations

import math
import random
import time
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from neap._core import arguments, reads, wire
from neap._core.arguments import Data, Duration
from neap._core.commit import apply_once
from neap._core.transact import transact
from neap._core.transaction import Transaction
from neap._core.transport import Transport
from neap._core.watch import Watch
from neap._errors import ConditionFailed, Conflict, Error, Expired, Invalid
from neap._proto import kv_pb2 as kv
from neap._records import Job
from neap._tuples import Subspace, Versionstamp, pack, unpack

_SPREAD_MAX = 192
# An idle cluster's newest timestamp is at most about this far behind its clock.
_TICK = 1000 << 16
_POLL_SECONDS = 0.1


class _Slot(NamedTuple):
    """What a key of "due" says."""

    due: int
    """When the job can be taken."""
    id: Versionstamp
    attempts: int


class _Front(NamedTuple):
    """The first jobs of the queue."""

    ready: list[_Slot]
    snapshot: int
    next_due: float
    """When the first of the others can be taken."""


class Queue:
    def __init__(
        self, transport: Transport, view: reads.View, name: str | Subspace, hide_for: Duration, max_attempts: int
    ) -> None:
        self._transport = transport
        self._view = view
        self._space = name if isinstance(name, Subspace) else Subspace((name,))
        self._due = self._space.subspace(("due",))
        self._hide_for = arguments.seconds("hide_for", hide_for, zero=True)
        self._max_attempts = arguments.integer("max_attempts", max_attempts, 1)
        self._spread = 1.0
        self.dead_letters = self._space.subspace(("dead",))

    def push_of(self, payload: Data) -> kv.Mutation:
        return arguments.append(self._due, payload)

    async def push(self, payload: Data) -> Versionstamp:
        return Versionstamp(
            await apply_once(self._transport, wire.WRITE, kv.WriteRequest(mutations=[self.push_of(payload)]))
        )

    async def count(self) -> int:
        return await reads.Scan(self._view, arguments.key_range(self._due)).count()

    async def take(self, timeout: float) -> Job | None:
        deadline = time.monotonic() + timeout
        while True:
            spread = round(self._spread)
            front = await self._front(self._view, spread)
            if not front.ready:
                if not await self._await_job(front, deadline):
                    return None
                continue
            txn = Transaction(self._transport, kv.BeginRequest(), None)
            try:
                if len(front.ready) < spread:
                    await reads.get(txn, self._space.pack(("turn",)), for_update=True)
                    front = await self._front(txn, 1)
                if front.ready and (job := await self._claim(txn, random.SystemRandom().choice(front.ready))):
                    return job
            except Conflict:
                self._widen()
            except Expired:
                # The node that held the transaction is gone.
                continue
            finally:
                await txn.rollback()

    def _widen(self) -> None:
        self._spread = min(_SPREAD_MAX, 4 * self._spread)

    async def _claim(self, txn: Transaction, slot: _Slot) -> Job | None:
        key = self._key(slot)
        if (payload := await reads.get(txn, key)) is None:
            self._widen()
            return None
        txn.write(arguments.delete(key))
        job, is_dead = Job(slot.id, payload, slot.attempts + 1, 0), slot.attempts >= self._max_attempts
        if is_dead:
            txn.write(arguments.delete(self._claim_key(job.id)))
            txn.write(arguments.put(self.dead_letters.pack((job.id,)), payload, None, None))
        else:
            self._hide(txn, job, self._hide_for)
        taken = await txn.commit()
        # So the spread settles where about one attempt in twenty is lost.
        self._spread = max(1, self._spread * 15 / 16)
        return None if is_dead else replace(job, taken=taken)

    async def _front(self, view: reads.View, count: int) -> _Front:
        scan = reads.Scan(view, arguments.key_range(self._due), count, keys_only=True, peek=True)
        slots, now = [self._slot(entry.key) for entry in await scan.collect()], scan.snapshot or 0
        hidden = (slot.due for slot in slots if slot.due > now)
        return _Front([slot for slot in slots if slot.due <= now], now, min(hidden, default=math.inf))

    async def _await_job(self, front: _Front, deadline: float) -> bool:
        """Returns whether a job may be there to take. The watch's position tells the time."""
        watch, next_due = Watch(self._transport, arguments.key_range(self._due), front.snapshot), front.next_due
        try:
            with suppress(Expired):
                while watch.position < next_due and not watch.closed:
                    if (left := deadline - time.monotonic()) <= 0:
                        return False
                    if commit := await watch.poll(min(left, _POLL_SECONDS)):
                        next_due = min([next_due, *(self._slot(put.key).due for put in commit.events if put.entry)])
            return True
        finally:
            watch.discard()

    async def ack(self, job: Job) -> None:
        await transact(self._transport, lambda txn: self.ack_in(txn, job))

    async def ack_in(self, txn: Transaction, job: Job) -> None:
        txn.write(arguments.delete(self._key(await self._claimed(txn, job))))
        txn.write(arguments.delete(self._claim_key(job.id)))

    async def extend(self, job: Job, hide_for: Duration) -> None:
        seconds = arguments.seconds("hide_for", hide_for, zero=True)

        async def body(txn: Transaction) -> None:
            txn.write(arguments.delete(self._key(await self._claimed(txn, job))))
            self._hide(txn, job, seconds)

        await transact(self._transport, body)

    def _hide(self, txn: Transaction, job: Job, seconds: float) -> None:
        # The local clock only refines the cluster's, so a wrong one cannot hide a job for much longer.
        snapshot = txn.snapshot or 0
        now = min(max(self._transport.request_ids.now_ms() << 16, snapshot), snapshot + _TICK)
        due = now + (math.ceil(seconds * 1000) << 16) if seconds else snapshot
        txn.write(arguments.put(self._key(_Slot(due, job.id, job.attempt)), job.payload, None, None))
        txn.write(arguments.put(self._claim_key(job.id), pack((Versionstamp(due), job.attempt)), None, None))

    async def _claimed(self, txn: Transaction, job: Job) -> _Slot:
        """Where `job` is hidden, if the claim on it is still this attempt's. If not, the transaction fails."""
        if not isinstance(job, Job):
            raise TypeError(f"job must be a Job, not {type(job).__name__}")
        if not txn.can_conflict:
            raise Invalid("a job cannot be acknowledged in a read-committed transaction")
        key = self._claim_key(job.id)
        claim = await reads.get(txn, key)
        until, attempt = unpack(claim) if claim else (None, None)
        if until and attempt == job.attempt:
            return _Slot(until.timestamp, job.id, job.attempt)
        fate = "taken again" if claim else "acknowledged or given up"
        error: Error = ConditionFailed(f"attempt {job.attempt} of job {job.id} is over: the job has been {fate}", key)
        if (txn.snapshot or 0) < job.taken:
            error = Invalid("the transaction cannot see the job: take the job before its first read")
        txn.fail(error)
        raise error

    def _claim_key(self, job_id: Versionstamp) -> bytes:
        return self._space.pack(("taken", job_id))

    def _key(self, slot: _Slot) -> bytes:
        return self._due.pack((Versionstamp(slot.due), slot.id, slot.attempts) if slot.attempts else (slot.id,))

    def _slot(self, key: bytes) -> _Slot:
        elements = self._due.unpack(key)
        kinds = [type(element) for element in elements]
        if kinds == [Versionstamp]:
            return _Slot(elements[0].timestamp, elements[0], 0)
        if kinds == [Versionstamp, Versionstamp, int] and not elements[0].place and elements[2] > 0:
            return _Slot(elements[0].timestamp, elements[1], elements[2])
        raise Invalid(f"key {key[:120]!r} is in a queue, and is not laid out as a job's")
