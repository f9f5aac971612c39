"""Carries calls to the cluster, with failover. Every call goes through the one loop in `Transport.run`.

Calls go to the current node until it fails one, and then to the next. An attempt gets only part of the call's
time, so that a node that hangs leaves time for the others. The loop resends freely, so every request must be
safe to repeat; writes are, by their request ids.
"""

from __future__ import annotations

import itertools
import math
import os
import random
import threading
import time
import weakref
from collections.abc import Awaitable, Callable, Iterator
from typing import Protocol, TypeVar

from google.protobuf.message import DecodeError, Message

from neap._core import pipeline, wire
from neap._core.request_ids import RequestIds
from neap._core.runtime import Runtime
from neap._core.settings import Settings
from neap._errors import TRANSIENT, Error, Internal, Invalid, OutcomeUnknown, Unavailable
from neap._proto import kv_pb2 as kv

T = TypeVar("T")

RETRY_PAUSE_SECONDS = 0.05
CLEANUP_WAIT_SECONDS = 1.0
"""How long a caller who has failed, or was interrupted, waits for cleanup. It then goes on in the background."""

_FIRST_ATTEMPT_MAX_SECONDS = 2.0
# A retry with less time than this could do little but put a write in doubt.
_RETRY_MIN_SECONDS = 0.1
# A pessimistic rate at which a cluster takes in and commits a large request.
_SLOW_BYTES_PER_SECOND = 2e6
_PROBE = kv.TakeSnapshotRequest(stale=True).SerializeToString()


def backoff(first: float, longest: float) -> Iterator[float]:
    """Pauses that grow exponentially, with jitter so that callers who collided drift apart."""
    ceiling = first
    while True:
        yield random.SystemRandom().uniform(0, ceiling)
        ceiling = min(longest, 2 * ceiling)


def _must_go_alone(request: Message) -> bool:
    """A node refuses `begin` on a pipeline, and only a call of its own can be cancelled while it waits for a turn."""
    if isinstance(request, kv.GetRequest):
        return request.for_update or request.HasField("begin")
    return isinstance(request, kv.MultiGetRequest) and request.HasField("begin")


class Resource(Protocol):
    def discard(self) -> object:
        """Begins to release what it holds in the cluster, without waiting."""


class Call:
    """The time that one call has, and what its attempts have shown so far."""

    def __init__(
        self, timeout: float, *, commits: bool = False, queues: bool = False, has_fallback: bool = False
    ) -> None:
        self._deadline = time.monotonic() + timeout
        self.commits = commits
        self.attempt_seconds = timeout / 2 if queues else min(_FIRST_ATTEMPT_MAX_SECONDS, timeout / 4)
        self.in_doubt = False
        """Some attempt may have taken effect without saying so."""
        self.has_fallback = has_fallback
        """The caller has another way, so it wants a node's `Unavailable` at once, unless the call is in doubt."""
        self.fell_back = False

    def time_left(self) -> float:
        return max(0.0, self._deadline - time.monotonic())


class Node:
    def __init__(self, runtime: Runtime, endpoint: str, settings: Settings) -> None:
        self.endpoint = endpoint
        self.calls = runtime.channel(endpoint, settings)
        # Watches have their own connection, so that their data never stands in front of a reply.
        self.watches = runtime.channel(endpoint, settings)
        self.pipeline = pipeline.Pipeline(runtime, self.calls)
        self.answering = False
        # One item for each small call that is under way. Appending and popping need no lock.
        self._small_calls: list[None] = []

    async def _call_small(self, field: str, path: str, request: bytes, timeout: float) -> bytes:
        """A call that has no company goes by itself, which is quicker for it."""
        self._small_calls.append(None)
        try:
            reply = await self.pipeline.call(field, request, timeout) if len(self._small_calls) > 1 else None
            return await self.calls.call(path, request, timeout) if reply is None else reply
        finally:
            self._small_calls.pop()

    async def call(
        self, method: wire.Method[wire.Response], request: bytes, timeout: float, field: str | None = None
    ) -> wire.Response:
        """With `field`, it may go on the pipeline."""
        try:
            if field is None:
                reply = await self.calls.call(method.path, request, timeout)
            else:
                reply = await self._call_small(field, method.path, request, timeout)
            response = method.response.FromString(reply)
        except DecodeError:
            raise wire.NoAnswer("the reply is not one of Neap's") from None
        except wire.NoAnswer:
            self.answering = False
            raise
        self.answering = True
        return response

    async def probe(self, timeout: float) -> kv.TakeSnapshotResponse | Error:
        """Finds out whether the node is there, with no quorum and with no write put in doubt."""
        try:
            return await self.call(wire.TAKE_SNAPSHOT, _PROBE, timeout)
        except wire.NoAnswer as silence:
            raise wire.NoAnswer(str(silence), sent=False) from None
        except Error as refusal:
            return refusal


class Transport:
    def __init__(self, runtime: Runtime, settings: Settings) -> None:
        self.runtime = runtime
        self.timeout = settings.timeout
        self.request_ids = RequestIds()
        self.nodes = [Node(runtime, endpoint, settings) for endpoint in settings.endpoints]
        self.closed = False
        self.short_commits_from = -math.inf
        """Until this monotonic time, transactions send their last writes and their commit apart."""
        self._current = 0
        self._process = os.getpid()
        self._lock = threading.Lock()
        self._resources: weakref.WeakSet[Resource] = weakref.WeakSet()

    async def call(
        self, method: wire.Method[wire.Response], request: Message, call: Call | None = None
    ) -> wire.Response:
        call = call or Call(self.timeout)
        encoded, commits = request.SerializeToString(), call.commits
        call.attempt_seconds += len(encoded) / _SLOW_BYTES_PER_SECOND
        field = method.field if len(encoded) <= pipeline.REQUEST_BYTES and not _must_go_alone(request) else None

        async def attempt(node: Node, timeout: float) -> wire.Response:
            # gRPC does not tell whether a failed call was sent. A probe keeps a dead node from raising doubt.
            if commits and not node.answering:
                began = time.monotonic()
                await node.probe(timeout)
                timeout = max(_RETRY_MIN_SECONDS, timeout - (time.monotonic() - began))
            return await node.call(method, encoded, timeout, field)

        return await self.run(attempt, call)

    async def run(self, attempt: Callable[[Node, float], Awaitable[T]], call: Call) -> T:
        """Makes attempts until a node gives an answer that no retry would change, or time is up."""
        count, index = len(self.nodes), self._current
        pauses = backoff(0.02, 0.2)
        last_answer: Error | None = None
        silent: dict[str, str] = {}
        for attempts in itertools.count(1):
            self.check_open()
            node, began, left = self.nodes[index], time.monotonic(), call.time_left()
            timeout = left if count == 1 else min(left, call.attempt_seconds)
            try:
                response = await attempt(node, timeout)
            except wire.NoAnswer as silence:
                call.in_doubt |= silence.sent
                silent[node.endpoint] = str(silence)
            except Error as error:
                call.in_doubt |= type(error) in (OutcomeUnknown, Internal)
                call.fell_back = call.has_fallback and not call.in_doubt and isinstance(error, Unavailable)
                if call.fell_back or not isinstance(error, TRANSIENT):
                    raise
                last_answer = error
            except BaseException:
                # An attempt that is interrupted may take effect all the same.
                call.in_doubt = True
                raise
            else:
                if attempts > 1:
                    self._current = index
                return response
            if time.monotonic() - began > timeout / 2:
                # The cluster may be merely slow, and equally short attempts would never finish.
                call.attempt_seconds *= 2
            self.leave(node)
            index = (index + 1) % count
            if attempts % count == 0:
                pause = next(pauses)
                if call.time_left() < pause + _RETRY_MIN_SECONDS:
                    break
                await self.runtime.sleep(pause)
            elif call.time_left() < min(_RETRY_MIN_SECONDS, call.attempt_seconds):
                break
        causes = "; ".join(f"{endpoint}: {cause}" for endpoint, cause in silent.items())
        raise last_answer or Unavailable(f"no node answered ({causes})")

    async def persist(self, attempt: Callable[[], Awaitable[T]], check: Callable[[], object]) -> T:
        """Tries again for as long as the cluster is out of reach, or until `check` raises."""
        while True:
            try:
                return await attempt()
            except TRANSIENT:
                check()
            await self.runtime.sleep(RETRY_PAUSE_SECONDS)

    def leave(self, node: Node) -> None:
        """Has later calls go elsewhere. Many calls fail on one node together; only the first moves the others."""
        current = self._current
        if self.nodes[current] is node:
            self._current = (current + 1) % len(self.nodes)

    def is_inherited(self) -> bool:
        """Whether this process is a fork of the one that connected. All that the client holds is then the parent's."""
        return os.getpid() != self._process

    def check_own(self) -> None:
        if self.is_inherited():
            raise Invalid("the client is from before this process's fork, and belongs to the parent: connect again")

    def check_open(self) -> None:
        self.check_own()
        if self.closed:
            raise Invalid("the client is closed")

    def track(self, resource: Resource) -> None:
        """Has `close` release the resource, if it is still there by then."""
        with self._lock:
            self._resources.add(resource)

    async def close(self) -> None:
        if self.closed or self.is_inherited():
            return
        try:
            for node in self.nodes:
                node.pipeline.close()
            with self._lock:
                resources = list(self._resources)
            for resource in resources:
                resource.discard()
            await self.runtime.join(self.timeout)
        finally:
            self.closed = True
            for node in self.nodes:
                await node.calls.close()
                await node.watches.close()
        # With its channels closed, work that is left fails at once.
        await self.runtime.join(self.timeout)
