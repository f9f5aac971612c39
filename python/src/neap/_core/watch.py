"""Watches: the commits that write a range, in order, each whole, with no gap and no repeat.

A watch is only a position. When its stream breaks or falls silent, it opens another from there, on the next node.
"""

from __future__ import annotations

import time
from collections import deque

from neap._core import wire
from neap._core.reads import entry
from neap._core.runtime import Stream
from neap._core.transport import RETRY_PAUSE_SECONDS, Call, Node, Transport
from neap._errors import TRANSIENT
from neap._proto import kv_pb2 as kv
from neap._records import Commit, Event

# A node sends a progress mark every second.
_SILENCE_SECONDS = 3.0
_SILENCE_MAX_SECONDS = 60.0


class Watch:
    def __init__(self, transport: Transport, keys: kv.KeyRange, after: int | None, previous: bool = False) -> None:
        self._transport = transport
        self._request = kv.WatchRequest(range=keys, after=after, previous=previous)
        """Every commit up to its `after` has been received whole."""
        self._source: tuple[Node, Stream] | None = None
        self._received: deque[Commit] = deque()
        self._parts: list[Event] = []
        self._silent_seconds = 0.0
        self._silence_limit = _SILENCE_SECONDS
        self.closed = False
        transport.track(self)

    @property
    def position(self) -> int:
        return self._received[0].timestamp - 1 if self._received else self._request.after

    async def open(self) -> None:
        async def attempt(node: Node, timeout: float) -> None:
            stream = node.watches.stream(wire.WATCH.path, self._request.SerializeToString())
            try:
                first = await stream.receive(timeout)
                if first is None:
                    raise wire.NoAnswer("no answer in time")
            except BaseException:
                stream.close()
                raise
            self._source, self._parts = (node, stream), []
            self._take_in(first)

        await self._transport.run(attempt, Call(self._transport.timeout))
        if self.closed:
            self._drop_source()

    async def poll(self, timeout: float) -> Commit | None:
        """The next commit, or `None` once the time is up or the watch is closed."""
        deadline = time.monotonic() + timeout
        while not self._received and not self.closed:
            await self._receive(max(0.0, deadline - time.monotonic()))
            if time.monotonic() >= deadline:
                break
        return self._received.popleft() if self._received and not self.closed else None

    async def _receive(self, timeout: float) -> None:
        if self._source is None:
            await self.open()
            return
        (node, stream), began = self._source, time.monotonic()
        try:
            message = await stream.receive(min(timeout, max(0.0, self._silence_limit - self._silent_seconds)))
        except (wire.NoAnswer, *TRANSIENT):
            if not self.closed:
                self._transport.leave(node)
            self._drop_source()
            await self._transport.runtime.sleep(RETRY_PAUSE_SECONDS)
            return
        except Exception:
            self._drop_source()
            raise
        finally:
            self._silent_seconds += time.monotonic() - began
        if message is not None:
            self._take_in(message)
        elif self._silent_seconds >= self._silence_limit:
            # The link may be merely slow, and then a large response needs longer.
            self._silence_limit = min(_SILENCE_MAX_SECONDS, 2 * self._silence_limit)
            self._transport.leave(node)
            self._drop_source()

    def _take_in(self, message: bytes) -> None:
        response = kv.WatchResponse.FromString(message)
        for commit in response.commits:
            self._parts += [_event(event, commit.timestamp) for event in commit.events]
            if not commit.more:
                self._received.append(Commit(commit.timestamp, tuple(self._parts)))
                self._parts = []
        self._silent_seconds = 0.0
        if response.through > self._request.after:
            self._silence_limit = _SILENCE_SECONDS
        self._request.after = max(self._request.after, response.through)

    def _drop_source(self) -> None:
        source, self._source = self._source, None
        if source:
            source[1].close()

    def discard(self) -> None:
        self.closed = True
        self._drop_source()


def _event(event: kv.Event, timestamp: int) -> Event:
    return Event(
        event.key,
        entry(event.key, event, timestamp) if event.HasField("value") else None,
        entry(event.key, event.previous, event.previous.version) if event.HasField("previous") else None,
    )
