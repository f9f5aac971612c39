"""Reads and follows who holds a lock, or leads an election."""

from __future__ import annotations

import math
from collections.abc import Iterable

from neap._core import reads
from neap._core.lock import contends, place
from neap._core.transport import Transport
from neap._core.watch import Watch
from neap._errors import Expired
from neap._proto import kv_pb2 as kv
from neap._records import Entry


def _first_in(queue: kv.KeyRange, entries: Iterable[Entry]) -> Entry | None:
    return min((entry for entry in entries if contends(queue, entry)), key=place, default=None)


async def leader(view: reads.View, queue: kv.KeyRange) -> Entry | None:
    return _first_in(queue, await reads.Scan(view, queue).collect())


class Observer:
    def __init__(self, transport: Transport, view: reads.View, queue: kv.KeyRange) -> None:
        self._transport = transport
        self._view = view
        self._queue = queue
        self._candidates: dict[bytes, Entry] = {}
        self._watch: Watch | None = None
        self._told: list[Entry | None] = []
        self.closed = False
        transport.track(self)

    async def next(self) -> Entry | None:
        """The present leader first, and then each change. What it returns once it is closed means nothing."""
        while not self.closed:
            try:
                await self._advance()
            except Expired:
                self._watch = None
                continue
            leading = _first_in(self._queue, self._candidates.values())
            if self._told != [leading]:
                self._told = [leading]
                return leading
        return None

    async def _advance(self) -> None:
        if self._watch is None:
            scan = reads.Scan(self._view, self._queue)
            self._candidates = {entry.key: entry for entry in await scan.collect()}
            self._watch = Watch(self._transport, self._queue, scan.snapshot)
        elif commit := await self._watch.poll(math.inf):
            for event in commit.events:
                if event.entry:
                    self._candidates[event.key] = event.entry
                else:
                    self._candidates.pop(event.key, None)
        else:
            self.closed = True

    def discard(self) -> None:
        self.closed = True
        if self._watch:
            self._watch.discard()
