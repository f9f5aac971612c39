"""Sends concurrent calls to one node together, on one stream. That costs far less than a gRPC call for each.

It is only a shortcut. Until the stream is open, and whenever it cannot take a call, that call goes by itself. A stream
that is not used ends, so an idle client has no background work.
"""

from __future__ import annotations

import itertools
import math
import threading
import time

from google.protobuf.message import DecodeError

from neap._core import wire
from neap._core.runtime import Channel, Runtime, Slot
from neap._errors import Error
from neap._proto import kv_pb2 as kv
from neap._proto import pipeline_pb2 as pipeline

REQUEST_BYTES = 32 << 10
"""The largest request that goes on a pipeline. Two of them are more than a message may have."""

_MESSAGE_BYTES = 60 << 10
_MESSAGE_CALLS = 256
_CALL_OVERHEAD_BYTES = 32
# Further calls go by themselves, so that a node that hangs cannot make the queue grow.
_QUEUED_MESSAGES = 64
# A message costs as much as several calls, and short ones breed short ones: each reply brings the next call. So while
# a message has less than this share of the calls under way, it waits a moment for more.
_RIPE_SHARE = 1 / 3
_RIPENING_SECONDS = 0.001
_IDLE_SECONDS = 2.0
# After an attempt to open a stream, there is no other for this long.
_OPEN_INTERVAL_SECONDS = 2.0
_POLL_SECONDS = 0.1
_GREETING = kv.TakeSnapshotRequest(stale=True).SerializeToString()


class Pipeline:
    def __init__(self, runtime: Runtime, channel: Channel) -> None:
        self._runtime = runtime
        self._channel = channel
        self._lock = threading.Lock()
        self._session: _Session | None = None
        self._next_open = -math.inf

    async def call(self, field: str, request: bytes, timeout: float) -> bytes | None:
        """As `Channel.call`, for the request that goes in this field of a `Call`. `None` if it must go by itself."""
        session = self._session
        if session is None or session.has_ended:
            self._open()
            return None
        return await session.call(field, request, timeout) if session.is_open else None

    def _open(self) -> None:
        with self._lock:
            if (now := time.monotonic()) >= self._next_open:
                self._next_open = now + _OPEN_INTERVAL_SECONDS
                self._session = _Session(self._runtime)
                self._runtime.spawn(self._session.run(self._channel))

    def close(self) -> None:
        """Takes no more calls. The stream ends once those under way have."""
        with self._lock:
            self._next_open = math.inf
            if self._session is not None:
                self._session.stop()


class _Session:
    """One stream. Its callers, its sender and its receiver may be different threads."""

    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._lock = threading.Lock()
        self._ids = itertools.count(1)
        self._waiting: dict[int, Slot] = {}
        # A write is sent only once the node has answered this, so that a refused stream puts none in doubt.
        self._unsent = [pipeline.Calls(calls=[pipeline.Call(take_snapshot=_GREETING)])]
        self._last_message_bytes = 0
        self._sender: Slot | None = None
        self._is_stopping = False
        self.is_open = False
        self.has_ended = False

    async def call(self, field: str, request: bytes, timeout: float) -> bytes | None:
        slot, number = self._runtime.slot(), next(self._ids)
        try:
            with self._lock:
                if self._is_stopping or len(self._unsent) > _QUEUED_MESSAGES:
                    return None
                self._waiting[number] = slot
                calls = self._message_for(len(request)).calls
                setattr(calls.add(id=number, timeout_ms=_milliseconds(timeout)), field, request)
                if len(calls) == 1 or self._is_ripe():
                    self._wake_sender()
            reply = await slot.take(timeout)
        finally:
            self._waiting.pop(number, None)
        if not isinstance(reply, pipeline.Reply):
            raise wire.NoAnswer("no answer in time" if reply is None else str(reply))
        kind = reply.WhichOneof("kind")
        if kind == field:
            response: bytes = getattr(reply, field)
            return response
        if kind == "too_large":
            return None
        raise wire.error_of(reply.error) if kind == "error" else wire.NoAnswer("a reply of the wrong kind")

    def _message_for(self, request_bytes: int) -> pipeline.Calls:
        self._last_message_bytes += request_bytes + _CALL_OVERHEAD_BYTES
        is_full = self._last_message_bytes > _MESSAGE_BYTES
        if not self._unsent or is_full or len(self._unsent[-1].calls) == _MESSAGE_CALLS:
            self._unsent.append(pipeline.Calls())
            self._last_message_bytes = request_bytes + _CALL_OVERHEAD_BYTES
        return self._unsent[-1]

    def _is_ripe(self) -> bool:
        return len(self._unsent) > 1 or len(self._unsent[0].calls) >= _RIPE_SHARE * len(self._waiting)

    def _wake_sender(self) -> None:
        if self._sender is not None:
            self._sender.put(True)
            self._sender = None

    def stop(self) -> None:
        with self._lock:
            self._is_stopping = True
            self._wake_sender()

    async def _next_message(self) -> bytes | None:
        """All the calls that are waiting, as far as they fit. `None` at the end."""
        has_waited = False
        while True:
            with self._lock:
                has_calls = bool(self._unsent) and not self.has_ended
                if has_calls and (has_waited or self._is_ripe()):
                    return self._unsent.pop(0).SerializeToString()
                if self._is_stopping and not has_calls:
                    return None
                sender = self._sender = self._runtime.slot()
            await sender.take(_RIPENING_SECONDS if has_calls else _IDLE_SECONDS)
            has_waited = has_calls

    async def run(self, channel: Channel) -> None:
        """Hands out the replies until the stream ends, and then fails the calls that are left."""
        cause, stream, last_used = "the stream was closed", None, time.monotonic()
        try:
            stream = channel.exchange(wire.PIPELINE, self._next_message)
            while self._waiting or not self._is_stopping:
                if (message := await stream.receive(_POLL_SECONDS)) is not None:
                    self.is_open, last_used = True, time.monotonic()
                    for reply in pipeline.Replies.FromString(message).replies:
                        if (slot := self._waiting.pop(reply.id, None)) is not None:
                            slot.put(reply)
                elif not self._waiting and time.monotonic() - last_used > _IDLE_SECONDS:
                    self.stop()
        except (wire.NoAnswer, Error, DecodeError) as end:
            cause = str(end)
        finally:
            self.has_ended = True
            self.stop()
            for slot in list(self._waiting.values()):
                slot.put(cause)
            if stream is not None:
                stream.close()


def _milliseconds(seconds: float) -> int:
    return int(min(seconds, 3600) * 1000) or 1
