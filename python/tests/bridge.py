"""Drives `neap.aio` from plain test code, so that one test covers both surfaces."""

from __future__ import annotations

import asyncio
import inspect
import threading
from collections.abc import Awaitable, Callable, Iterator
from typing import Any

import neap.aio


class Loop:
    def __init__(self) -> None:
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()

    def call(self, function: Callable[..., Any], *arguments: Any, **named: Any) -> Any:
        async def call() -> Any:
            result = function(*map(_unwrap, arguments), **{name: _unwrap(value) for name, value in named.items()})
            return await result if inspect.isawaitable(result) else result

        result = asyncio.run_coroutine_threadsafe(call(), self._loop).result()
        is_async = type(result).__module__.startswith("neap.aio") or inspect.isasyncgen(result)
        return Blocking(self, result) if is_async else result

    def tasks(self) -> set[asyncio.Task[Any]]:
        return asyncio.all_tasks(self._loop)

    def close(self) -> None:
        self.call(self._loop.shutdown_asyncgens)
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()


def _unwrap(value: Any) -> Any:
    return value.target if isinstance(value, Blocking) else value


class Blocking:
    def __init__(self, loop: Loop, target: Any) -> None:
        self._loop = loop
        self.target = target

    def __getattr__(self, name: str) -> Any:
        found = getattr(self.target, name)
        return (lambda *arguments, **named: self._loop.call(found, *arguments, **named)) if callable(found) else found

    def transact(self, body: Callable[[Any], Any], **named: Any) -> Any:
        def in_a_thread(txn: neap.aio.Transaction) -> Awaitable[Any]:
            return asyncio.to_thread(body, Blocking(self._loop, txn))

        return self._loop.call(self.target.transact, in_a_thread, **named)

    def process(self, body: Callable[[Any, Any], Any], **named: Any) -> Any:
        def in_a_thread(txn: neap.aio.Transaction, commit: neap.Commit) -> Awaitable[Any]:
            return asyncio.to_thread(body, Blocking(self._loop, txn), commit)

        return self._loop.call(self.target.process, in_a_thread, **named)

    def __enter__(self) -> Any:
        return self._loop.call(self.target.__aenter__)

    def __exit__(self, *failure: object) -> None:
        self._loop.call(self.target.__aexit__, *failure)

    def __iter__(self) -> Iterator[Any]:
        assert self.target.__aiter__() is self.target
        return self

    def __next__(self) -> Any:
        try:
            return self._loop.call(self.target.__anext__)
        except StopAsyncIteration:
            raise StopIteration from None

    def __repr__(self) -> str:
        return repr(self.target)
