"""Every way in which the logic waits. Times are in seconds, and a wait may be infinite."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Coroutine
from contextlib import AbstractAsyncContextManager
from typing import Any, Protocol, TypeVar

from neap._core.settings import Settings

T = TypeVar("T")


class Flag(Protocol):
    def set(self) -> None: ...

    def is_set(self) -> bool: ...

    async def wait(self, timeout: float) -> bool:
        """Returns whether it is set."""


class Slot(Protocol):
    """Hands one value to one waiter."""

    def put(self, value: object) -> None:
        """Only the first value counts."""

    async def take(self, timeout: float) -> object:
        """The value, or `None` if none came in time."""


class Stream(Protocol):
    async def receive(self, timeout: float) -> bytes | None:
        """The next message, or `None` if none came in time. It fails as `Channel.call` does."""

    def close(self) -> None: ...


class Channel(Protocol):
    """A connection to one node. It is made on first use, and again after it breaks."""

    async def call(self, path: str, request: bytes, timeout: float) -> bytes:
        """Makes one attempt. It raises the node's `Error`, or `NoAnswer`."""

    def stream(self, path: str, request: bytes) -> Stream: ...

    def exchange(self, path: str, next_request: Callable[[], Awaitable[bytes | None]]) -> Stream:
        """A stream that sends whatever `next_request` gives, until that is `None`."""

    async def close(self) -> None: ...


class Runtime(Protocol):
    def channel(self, endpoint: str, settings: Settings) -> Channel: ...

    def flag(self) -> Flag: ...

    def slot(self) -> Slot: ...

    def mutex(self) -> AbstractAsyncContextManager[Any]: ...

    async def sleep(self, seconds: float) -> None: ...

    def spawn(self, work: Coroutine[Any, Any, None]) -> Flag:
        """Runs `work` in the background, and sets the flag at its end."""

    async def shield(self, work: Coroutine[Any, Any, T]) -> T:
        """Runs `work`. If the caller is interrupted, it goes on in the background."""

    async def join(self, timeout: float) -> None:
        """Waits for all background work."""


def metadata(settings: Settings) -> tuple[tuple[str, str], ...]:
    return () if settings.token is None else (("authorization", f"Bearer {settings.token}"),)
