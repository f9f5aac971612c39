"""The runtime of plain code. Nothing here suspends, background work is a thread, and Ctrl-C ends any wait."""

from __future__ import annotations

import functools
import importlib
import queue
import sys
import threading
import time
from collections.abc import Awaitable, Callable, Coroutine
from concurrent.futures import Future
from contextlib import suppress
from typing import Any, TypeVar

import grpc

from neap._core import forks, wire
from neap._core.runtime import metadata
from neap._core.settings import Settings

T = TypeVar("T")

# Some platforms deliver Ctrl-C only between waits.
_WAIT_MAX_SECONDS = 0.25


def run(work: Coroutine[Any, Any, T]) -> T:
    """Runs a coroutine that waits only through a `BlockingRuntime`."""
    try:
        work.send(None)
    except StopIteration as end:
        result: T = end.value
        return result
    raise AssertionError("a blocking call was suspended")


class _Flag:
    def __init__(self) -> None:
        self._event = threading.Event()

    def set(self) -> None:
        self._event.set()

    def is_set(self) -> bool:
        return self._event.is_set()

    async def wait(self, timeout: float) -> bool:
        deadline = time.monotonic() + timeout
        while not self._event.is_set() and (left := deadline - time.monotonic()) > 0:
            self._event.wait(min(left, _WAIT_MAX_SECONDS))
        return self._event.is_set()


class _Slot:
    def __init__(self) -> None:
        self._values: queue.SimpleQueue[object] = queue.SimpleQueue()

    def put(self, value: object) -> None:
        self._values.put(value)

    async def take(self, timeout: float) -> object:
        deadline = time.monotonic() + timeout
        while (left := deadline - time.monotonic()) > 0:
            with suppress(queue.Empty):
                return self._values.get(timeout=min(left, _WAIT_MAX_SECONDS))
        return None


class _Mutex:
    def __init__(self) -> None:
        self._lock = threading.Lock()

    async def __aenter__(self) -> None:
        self._lock.acquire()

    async def __aexit__(self, *_: object) -> None:
        self._lock.release()


class _Stream:
    """gRPC has no read with a timeout, so a thread reads. It reads a message only when one is asked for."""

    def __init__(self, runtime: BlockingRuntime, call: Any) -> None:
        self._call = call
        self._asked = False
        self._asks: queue.SimpleQueue[bool] = queue.SimpleQueue()
        self._answers: queue.SimpleQueue[bytes | Exception] = queue.SimpleQueue()
        self._use = forks.CALLS.begin()
        runtime.spawn(self._read(call, self._use, self._asks, self._answers))

    @staticmethod
    async def _read(
        call: Any, use: forks.Use, asks: queue.SimpleQueue[bool], answers: queue.SimpleQueue[bytes | Exception]
    ) -> None:
        end: Exception = wire.NoAnswer("the stream has ended")
        try:
            while asks.get() and (message := next(call, None)) is not None:
                answers.put(message)
        except grpc.RpcError as status:
            end = wire.failure(status)
        finally:
            forks.CALLS.end(use)
            answers.put(end)

    async def receive(self, timeout: float) -> bytes | None:
        if not self._asked:
            self._asked = True
            self._asks.put(True)
        deadline, answer = time.monotonic() + timeout, None
        while answer is None:
            try:
                answer = self._answers.get(timeout=min(timeout, _WAIT_MAX_SECONDS))
            except queue.Empty:
                if (timeout := deadline - time.monotonic()) <= 0:
                    return None
        self._asked = False
        if isinstance(answer, Exception):
            raise answer
        return answer

    def close(self) -> None:
        self._asks.put(False)
        self._call.cancel()
        forks.CALLS.end(self._use)

    def __del__(self) -> None:
        # Only this is safe in a finalizer. The thread then drops the call, which cancels it.
        self._asks.put(False)


class _Channel:
    def __init__(self, runtime: BlockingRuntime, endpoint: str, settings: Settings) -> None:
        self._runtime = runtime
        self._metadata = metadata(settings)
        if settings.ca_pem is None:
            self._channel = grpc.insecure_channel(f"dns:///{endpoint}", wire.CHANNEL_OPTIONS)
        else:
            credentials = grpc.ssl_channel_credentials(settings.ca_pem)
            self._channel = grpc.secure_channel(f"dns:///{endpoint}", credentials, wire.CHANNEL_OPTIONS)

    async def call(self, path: str, request: bytes, timeout: float) -> bytes:
        use = forks.CALLS.begin()
        try:
            method: Any = self._channel.unary_unary(path)
            response: bytes = method(request, timeout=timeout, metadata=self._metadata)
        except grpc.RpcError as status:
            raise wire.failure(status) from None
        except ValueError as closed:
            raise wire.NoAnswer(str(closed)) from None
        finally:
            forks.CALLS.end(use)
        return response

    def stream(self, path: str, request: bytes) -> _Stream:
        try:
            method: Any = self._channel.unary_stream(path)
            return _Stream(self._runtime, method(request, metadata=self._metadata))
        except ValueError as closed:
            raise wire.NoAnswer(str(closed)) from None

    def exchange(self, path: str, next_request: Callable[[], Awaitable[bytes | None]]) -> _Stream:
        async def wait_for_request() -> bytes | None:
            return await next_request()

        try:
            method: Any = self._channel.stream_stream(path)
            # gRPC takes the requests on a thread of its own.
            requests = iter(lambda: run(wait_for_request()), None)
            return _Stream(self._runtime, method(requests, metadata=self._metadata))
        except ValueError as closed:
            raise wire.NoAnswer(str(closed)) from None

    async def close(self) -> None:
        self._channel.close()


@functools.cache
def _cooperate_with_gevent() -> None:
    """Otherwise a greenlet that waits in gRPC stops all the others. It must be done once, before the first channel."""
    importlib.import_module("grpc.experimental.gevent").init_gevent()


class BlockingRuntime:
    def __init__(self) -> None:
        forks.check_grpc_works(aio=False)
        if (monkey := sys.modules.get("gevent.monkey")) and monkey.is_module_patched("threading"):
            _cooperate_with_gevent()
        self._lock = threading.Lock()
        self._threads: list[threading.Thread] = []

    def channel(self, endpoint: str, settings: Settings) -> _Channel:
        return _Channel(self, endpoint, settings)

    def flag(self) -> _Flag:
        return _Flag()

    def slot(self) -> _Slot:
        return _Slot()

    def mutex(self) -> _Mutex:
        return _Mutex()

    async def sleep(self, seconds: float) -> None:
        time.sleep(seconds)

    def spawn(self, work: Coroutine[Any, Any, None]) -> _Flag:
        ended = _Flag()

        def main() -> None:
            try:
                run(work)
            finally:
                ended.set()

        thread = threading.Thread(target=main, name="neap", daemon=True)
        with self._lock:
            self._threads = [*(other for other in self._threads if other.is_alive()), thread]
            thread.start()
        return ended

    async def shield(self, work: Coroutine[Any, Any, T]) -> T:
        # Signals interrupt only the main thread.
        if threading.current_thread() is not threading.main_thread():
            return await work
        outcome: Future[T] = Future()

        async def report() -> None:
            try:
                outcome.set_result(await work)
            except Exception as error:
                outcome.set_exception(error)

        await self.spawn(report()).wait(float("inf"))
        return outcome.result()

    async def join(self, timeout: float) -> None:
        deadline = time.monotonic() + timeout
        with suppress(StopIteration):
            while (left := deadline - time.monotonic()) > 0:
                with self._lock:
                    running = next(thread for thread in self._threads if thread.is_alive())
                running.join(min(left, _WAIT_MAX_SECONDS))
