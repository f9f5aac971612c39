"""Keeps open snapshots and scans readable, by holding back the cluster's watermark.

One background task pins the oldest hold, which covers the others. The watermark trails cluster time by 5
seconds or more, so a fresh snapshot needs no pin in its first second. If a pin lapses, reads raise `Expired`.
"""

from __future__ import annotations

import secrets
import threading
import weakref
from contextlib import suppress

from neap._core import wire
from neap._core.transport import CLEANUP_WAIT_SECONDS, Call, Node, Transport
from neap._errors import Error, Expired
from neap._proto import kv_pb2 as kv

_RENEWAL_SECONDS = 1.0


class Hold:
    """Keeps a timestamp readable until the last reference to it is dropped."""

    def __init__(self, timestamp: int) -> None:
        self.timestamp = timestamp


class Pin:
    """One pin. It lives on the node that took the last renewal, and lapses 10 seconds after that."""

    def __init__(self, transport: Transport) -> None:
        self._transport = transport
        self._id = secrets.token_bytes(16)
        self._node: Node | None = None

    async def set(self, timestamp: int) -> None:
        request = kv.PinRequest(pin_id=self._id, timestamp=timestamp).SerializeToString()

        async def attempt(node: Node, timeout: float) -> Node:
            await node.call(wire.PIN, request, timeout)
            return node

        self._node = await self._transport.run(attempt, Call(self._transport.timeout))

    async def release(self) -> None:
        node, self._node = self._node, None
        if node and not self._transport.closed and not self._transport.is_inherited():
            with suppress(Error, wire.NoAnswer):
                request = kv.PinRequest(pin_id=self._id).SerializeToString()
                await node.call(wire.PIN, request, CLEANUP_WAIT_SECONDS)


class Pins:
    def __init__(self, transport: Transport) -> None:
        self._transport = transport
        self._lock = threading.Lock()
        self._holds: weakref.WeakSet[Hold] = weakref.WeakSet()
        self._renewing = False
        self._closed = transport.runtime.flag()
        transport.track(self)

    def hold(self, timestamp: int) -> Hold:
        hold = Hold(timestamp)
        with self._lock:
            self._holds.add(hold)
            if not self._renewing:
                self._renewing = True
                self._transport.runtime.spawn(self._renew())
        return hold

    def discard(self) -> None:
        self._closed.set()

    async def _renew(self) -> None:
        pin, pause = Pin(self._transport), _RENEWAL_SECONDS
        while not await self._closed.wait(pause):
            with self._lock:
                oldest = min((hold.timestamp for hold in self._holds), default=None)
                if oldest is None:
                    self._renewing = False
                    break
            pause = _RENEWAL_SECONDS
            try:
                await pin.set(oldest)
            except Expired:
                # That one is beyond help, and must not cost the younger ones their pin.
                with self._lock:
                    self._holds = weakref.WeakSet(hold for hold in self._holds if hold.timestamp != oldest)
                pause = 0
            except Error:
                continue
        await pin.release()
