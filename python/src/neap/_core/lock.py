"""Locks. Each contender puts a key under `NAME/` on its lease, and the oldest key there holds the lock.

A waiter watches only the key just before its own, so a release wakes one. A contender that goes away, at any
point, has its key removed in the background: on a live lease it would block the others for good.
"""

from __future__ import annotations

import secrets
import time
from collections.abc import Callable
from contextlib import suppress

from neap._core import arguments, reads, wire
from neap._core.arguments import Data
from neap._core.commit import Forgotten, apply_once, resolve
from neap._core.leases import Session
from neap._core.runtime import Flag
from neap._core.transport import CLEANUP_WAIT_SECONDS, RETRY_PAUSE_SECONDS, Transport
from neap._core.watch import Watch
from neap._errors import TRANSIENT, Error, Expired, LockTimeout
from neap._proto import kv_pb2 as kv
from neap._records import Entry

# How often one that waits on a watch looks at its session.
_POLL_SECONDS = 0.1


def contenders(name: Data) -> kv.KeyRange:
    return arguments.key_range(arguments.filled("the name of a lock or an election", name) + b"/")


def contends(queue: kv.KeyRange, entry: Entry) -> bool:
    """A key with a further slash belongs to a lock with a longer name."""
    return b"/" not in entry.key[len(queue.start) :]


def place(entry: Entry) -> tuple[int, bytes]:
    """Keys that one commit created go in key order."""
    return entry.created, entry.key


class Lock:
    def __init__(
        self, transport: Transport, view: reads.View, queue: kv.KeyRange, session: Session, owns_session: bool
    ) -> None:
        self._transport = transport
        self._view = view
        self._queue = queue
        self._session = session
        self._owns_session = owns_session
        self._put = kv.WriteRequest()
        self._released: Flag | None = None
        self._deleted = False
        self.key = queue.start + f"{session.lease:x}-{secrets.randbits(64):x}".encode()
        self.fence = 0

    def condition(self) -> kv.Condition:
        # With this version, a node that does not know `created` refuses the write.
        return kv.Condition(key=self.key, version=2**64 - 1, created=self.fence)

    def is_held(self) -> bool:
        return self._released is None and not self._deleted and self._session.sure_for() > 0

    async def acquire(self, value: bytes, deadline: float) -> None:
        def check() -> None:
            self._session.check()
            if time.monotonic() >= deadline:
                raise LockTimeout(f"the lock {self._queue.start[:-1]!r} was not free in time")

        def check_in_outage() -> None:
            self._session.check()
            if time.monotonic() >= deadline:
                raise  # The outage is the cause, and not another holder.

        try:
            self._put.mutations.append(arguments.put(self.key, value, None, self._session.lease))
            self.fence = await self._transport.persist(self._line_up, check_in_outage)
            while True:
                ahead, seen = await self._transport.persist(self._one_ahead, check_in_outage)
                if ahead is None and self._session.sure_for() > 0:
                    return
                check()
                if ahead is None:
                    await self._transport.runtime.sleep(RETRY_PAUSE_SECONDS)
                else:
                    await self._await_delete(ahead, seen, check)
        except BaseException:
            await self._give_up().wait(CLEANUP_WAIT_SECONDS)
            raise

    async def _line_up(self) -> int:
        """Puts its key, and returns the fence. After an unknown outcome the next call settles that first."""
        if self._put.request_id:
            with suppress(Forgotten):
                if timestamp := await resolve(self._transport, self._put.request_id):
                    return timestamp
            found = await reads.get_entry(self._view, self.key)
            if found:
                return found.created
        return await apply_once(self._transport, wire.WRITE, self._put)

    async def _one_ahead(self) -> tuple[bytes | None, int]:
        """The key just before its own in the queue, with the snapshot at which that was so."""
        scan, own = reads.Scan(self._view, self._queue, keys_only=True), (self.fence, self.key)
        places = [place(entry) for entry in await scan.collect() if contends(self._queue, entry)]
        if own not in places:
            raise Expired(f"the lock is lost: its key {self.key!r} has been deleted", self.key)
        _, ahead = max((other for other in places if other < own), default=(0, None))
        return ahead, scan.snapshot or 0

    async def _await_delete(self, key: bytes, seen: int, check: Callable[[], None]) -> None:
        """Returns once `key` has been deleted after `seen`, or sooner if the watch for that has failed."""
        watch = Watch(self._transport, arguments.one_key(key), seen)
        try:
            while not watch.closed:
                try:
                    commit = await watch.poll(_POLL_SECONDS)
                except (*TRANSIENT, Expired):
                    await self._transport.runtime.sleep(RETRY_PAUSE_SECONDS)
                    return
                if commit and any(event.entry is None for event in commit.events):
                    return
                check()
        finally:
            watch.discard()

    async def wait_lost(self, timeout: float) -> bool:
        deadline = time.monotonic() + timeout
        stop = self._transport.runtime.flag()
        # The search for a delete can hang on a node, and the session's time must be kept all the same.
        self._transport.runtime.spawn(self._notice_delete(stop))
        try:
            while self.is_held():
                if (left := deadline - time.monotonic()) <= 0:
                    return False
                await self._session.wait_lost(min(left, _POLL_SECONDS))
            return True
        finally:
            stop.set()

    async def _notice_delete(self, stop: Flag) -> None:
        def check() -> None:
            if stop.is_set():
                raise Expired("nobody waits any more")

        with suppress(Error):
            while not self._deleted:
                found = await self._transport.persist(
                    lambda: self._view.read(wire.GET, kv.GetRequest(key=self.key)), check
                )
                if found.created != self.fence:
                    self._deleted = True
                else:
                    check()
                    await self._await_delete(self.key, found.snapshot, check)

    async def proclaim(self, value: Data) -> int:
        put = arguments.put(self.key, value, None, self._session.lease)
        request = kv.WriteRequest(mutations=[put], conditions=[self.condition()])
        return await apply_once(self._transport, wire.WRITE, request)

    async def release(self) -> None:
        if not self._transport.is_inherited():
            await self._give_up().wait(self._transport.timeout)

    def _give_up(self) -> Flag:
        if self._released is None and self._owns_session:
            self._session.discard()
            self._released = self._session.finished
        elif self._released is None:
            self._released = self._transport.runtime.spawn(self._remove_key())
        return self._released

    async def _remove_key(self) -> None:
        """Goes on, whatever the error, until the key is gone or the session has ended."""
        while not self._transport.closed and not self._session.finished.is_set():
            with suppress(Error):
                if self._put.request_id and not self.fence:
                    # This keeps the put from applying after the delete.
                    with suppress(Forgotten):
                        if await resolve(self._transport, self._put.request_id) is None:
                            return
                await apply_once(self._transport, wire.WRITE, kv.WriteRequest(mutations=[arguments.delete(self.key)]))
                return
            await self._transport.runtime.sleep(RETRY_PAUSE_SECONDS)
