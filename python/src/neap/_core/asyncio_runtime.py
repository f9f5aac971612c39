"""The runtime of asyncio, on `grpc.aio`. Background work is a task."""

from __future__ import annotations

import asyncio
import math
import time
import weakref
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine
from typing import Any, TypeVar

import grpc
import grpc.aio

from neap._core import forks, wire
from neap._core.runtime import metadata
from neap._core.settings import Settings

T = TypeVar("T")


async def _is_done(future: asyncio.Future[Any], timeout: float) -> bool:
    """Neither the timeout nor a cancellation of the caller cancels `future`."""
    if not future.done():
        await asyncio.wait([future], timeout=None if timeout == math.inf else timeout)
    return future.done()


class _Flag:
    def __init__(self) -> None:
        self._set: asyncio.Future[None] = asyncio.get_running_loop().create_future()

    def set(self) -> None:
        if not self._set.done():
            self._set.set_result(None)

    def is_set(self) -> bool:
        return self._set.done()

    async def wait(self, timeout: float) -> bool:
        return await _is_done(self._set, timeout)


class _Slot:
    __slots__ = ("_value",)

    def __init__(self) -> None:
        self._value: asyncio.Future[object] = asyncio.get_running_loop().create_future()

    def put(self, value: object) -> None:
        if not self._value.done():
            self._value.set_result(value)

    async def take(self, timeout: float) -> object:
        timer = self._value.get_loop().call_later(timeout, self.put, None)
        try:
            return await self._value
        finally:
            timer.cancel()


class _Stream:
    """A read is a task of its own, since cancelling one would cancel the whole call."""

    def __init__(self, runtime: AsyncioRuntime, call: Any) -> None:
        self._runtime = runtime
        self._call = call
        self._reading: asyncio.Task[bytes | Exception] | None = None

    async def _read(self) -> bytes | Exception:
        try:
            message = await self._call.read()
        except grpc.RpcError as status:
            return wire.failure(status)
        except asyncio.CancelledError:
            return wire.NoAnswer("the stream was closed")
        return message if isinstance(message, bytes) else wire.NoAnswer("the stream has ended")

    async def receive(self, timeout: float) -> bytes | None:
        reading = self._reading = self._reading or self._runtime.start(self._read())
        if not await _is_done(reading, timeout):
            return None
        self._reading = None
        answer = reading.result()
        if isinstance(answer, Exception):
            raise answer
        return answer

    def close(self) -> None:
        self._call.cancel()


class _Channel:
    def __init__(self, runtime: AsyncioRuntime, endpoint: str, settings: Settings) -> None:
        self._runtime = runtime
        self._metadata = metadata(settings)
        self._closed = False
        if settings.ca_pem is None:
            self._channel = grpc.aio.insecure_channel(f"dns:///{endpoint}", wire.CHANNEL_OPTIONS)
        else:
            credentials = grpc.ssl_channel_credentials(settings.ca_pem)
            self._channel = grpc.aio.secure_channel(f"dns:///{endpoint}", credentials, wire.CHANNEL_OPTIONS)
        # gRPC's thread runs until its last channel is freed, closed or not.
        weakref.finalize(self._channel, forks.AIO_CHANNELS.end, forks.AIO_CHANNELS.begin())

    async def call(self, path: str, request: bytes, timeout: float) -> bytes:
        try:
            method: Any = self._channel.unary_unary(path)
            response: bytes = await method(request, timeout=timeout, metadata=self._metadata)
        except grpc.RpcError as status:
            raise wire.failure(status) from None
        except (asyncio.CancelledError, grpc.aio.UsageError):
            # Closing a channel cancels its calls, but nobody has cancelled their callers.
            if self._closed:
                raise wire.NoAnswer("the client is closed") from None
            raise
        return response

    def stream(self, path: str, request: bytes) -> _Stream:
        method: Any = self._channel.unary_stream(path)
        return _Stream(self._runtime, method(request, metadata=self._metadata))

    def exchange(self, path: str, next_request: Callable[[], Awaitable[bytes | None]]) -> _Stream:
        async def requests() -> AsyncIterator[bytes]:
            while (request := await next_request()) is not None:
                yield request

        try:
            method: Any = self._channel.stream_stream(path)
            return _Stream(self._runtime, method(requests(), metadata=self._metadata))
        except grpc.aio.UsageError as closed:
            raise wire.NoAnswer(str(closed)) from None

    async def close(self) -> None:
        self._closed = True
        await self._channel.close(None)


class AsyncioRuntime:
    def __init__(self) -> None:
        forks.check_grpc_works(aio=True)
        self._tasks: set[asyncio.Task[Any]] = set()

    def channel(self, endpoint: str, settings: Settings) -> _Channel:
        return _Channel(self, endpoint, settings)

    def flag(self) -> _Flag:
        return _Flag()

    def slot(self) -> _Slot:
        return _Slot()

    def mutex(self) -> asyncio.Lock:
        return asyncio.Lock()

    async def sleep(self, seconds: float) -> None:
        await asyncio.sleep(seconds)

    def start(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        task = asyncio.create_task(work, name="neap")
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task

    def spawn(self, work: Coroutine[Any, Any, None]) -> _Flag:
        ended = _Flag()
        self.start(work).add_done_callback(lambda _: ended.set())
        return ended

    async def shield(self, work: Coroutine[Any, Any, T]) -> T:
        task = self.start(work)
        # If the caller has gone, asyncio would log the error as one that nobody retrieved.
        task.add_done_callback(lambda _: task.cancelled() or task.exception())
        await _is_done(task, math.inf)
        return task.result()

    async def join(self, timeout: float) -> None:
        deadline = time.monotonic() + timeout
        while self._tasks and (left := deadline - time.monotonic()) > 0:
            await asyncio.wait(self._tasks, timeout=left)
