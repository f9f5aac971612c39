"""Watches: the commits that write a range, in order, each whole, with no gap and no repeat.

A watch is only a position. When its stream breaks or falls silent, it opens another from there, on the next node.
"""

from __future__ import annotations

import asyncio
import threading
import time
from collections import deque

from neap._core import wire
from neap._core.reads import entry
from neap._core.runtime import Stream
from neap._core.transport import RETRY_PAUSE_SECONDS, Call, Node, Transport
from neap._errors import TRANSIENT, Invalid
from neap._proto import kv_pb2 as kv
from neap._records import Commit, Event

# A node sends a progress mark every second.
_SILENCE_SECONDS = 3.0
_SILENCE_MAX_SECONDS = 60.0
# A message that has arrived takes a moment to be handed over, even for a caller who will not wait.
_HANDOVER_SECONDS = 0.01


class Watch:
    def __init__(self, transport: Transport, keys: kv.KeyRange, after: int | None, previous: bool = False) -> None:
        self._transport = transport
        self._request = kv.WatchRequest(range=keys, after=after, previous=previous)
        """Every commit up to its `after` has been received whole."""
        self._source: tuple[Node, Stream] | None = None
        self._received: deque[Commit] = deque()
        self._parts: list[Event] = []
        self.delivered = 0
        self._reader = threading.Lock()
        self._asked_at: float | None = None
        """Since when the next message has been awaited."""
        self._silence_limit = _SILENCE_SECONDS
        self.closed = False
        transport.track(self)

    @property
    def position(self) -> int:
        return self._received[0].timestamp - 1 if self._received else max(self._request.after, self.delivered)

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
        self._transport.check_own()
        deadline = time.monotonic() + timeout
        if not self._reader.acquire(blocking=False):
            raise Invalid("the watch is being read already: give it one reader, or each reader its own watch")
        try:
            while not self._received and not self.closed:
                # Progress marks pile up between polls, so it reads on for as long as messages are there.
                if not await self._receive(deadline) and time.monotonic() >= deadline:
                    break
            if self.closed or not self._received:
                return None
            self.delivered = self._received[0].timestamp
            return self._received.popleft()
        except asyncio.CancelledError:
            raise
        except BaseException:
            # Unlike a cancellation, Ctrl-C can come between taking a message and queueing its commits.
            self._drop_source()
            raise
        finally:
            self._reader.release()

    async def _receive(self, deadline: float) -> bool:
        """Returns whether a message came on the stream that was open."""
        if self._source is None:
            await self.open()
            return False
        (node, stream), now = self._source, time.monotonic()
        self._asked_at = self._asked_at or now
        silent_at = self._asked_at + self._silence_limit
        try:
            message = await stream.receive(max(_HANDOVER_SECONDS, min(deadline, silent_at) - now))
        except (wire.NoAnswer, *TRANSIENT):
            if not self.closed:
                self._transport.leave(node)
            self._drop_source()
            await self._transport.runtime.sleep(RETRY_PAUSE_SECONDS)
            return False
        if message is not None:
            self._take_in(message)
        elif time.monotonic() >= silent_at:
            # The link may be merely slow, and then a large response needs longer.
            self._silence_limit = min(_SILENCE_MAX_SECONDS, 2 * self._silence_limit)
            self._transport.leave(node)
            self._drop_source()
        return message is not None

    def _take_in(self, message: bytes) -> None:
        """If this is interrupted the message comes again, so it passes over the commits that it has queued."""
        response = kv.WatchResponse.FromString(message)
        queued = self._received[-1].timestamp if self._received else self.delivered
        for commit in response.commits:
            if commit.timestamp <= queued:
                continue
            self._parts += [_event(event, commit.timestamp) for event in commit.events]
            if not commit.more:
                self._received.append(Commit(commit.timestamp, tuple(self._parts)))
                self._parts = []
        self._asked_at = None
        if response.through > self._request.after:
            self._silence_limit = _SILENCE_SECONDS
        self._request.after = max(self._request.after, response.through)

    def _drop_source(self) -> None:
        source, self._source = self._source, None
        if source and not self._transport.is_inherited():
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
