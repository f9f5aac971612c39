"""Lets a call that opens something be awaited, or be used in `async with` directly."""

from __future__ import annotations

from collections.abc import Callable, Coroutine, Generator
from contextlib import AbstractAsyncContextManager
from types import TracebackType
from typing import Any, TypeVar

Core = TypeVar("Core")
Handle = TypeVar("Handle", bound="AbstractAsyncContextManager[Any, None]")


class Opening(Coroutine[Any, Any, Handle]):
    """A coroutine that is also a context manager, which closes the coroutine's result at the end."""

    def __init__(self, opening: Coroutine[Any, Any, Handle]) -> None:
        self._opening = opening

    def send(self, value: Any, /) -> Any:
        """As for any coroutine."""
        return self._opening.send(value)

    def throw(self, *error: Any) -> Any:
        """As for any coroutine."""
        return self._opening.throw(*error)

    def close(self) -> None:
        """As for any coroutine."""
        self._opening.close()

    def __await__(self) -> Generator[Any, None, Handle]:
        return self._opening.__await__()

    async def __aenter__(self) -> Handle:
        self._handle = await self._opening
        return self._handle

    async def __aexit__(
        self, kind: type[BaseException] | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        await self._handle.__aexit__(kind, error, traceback)


def opening(wrap: Callable[[Core], Handle], start: Callable[[], Coroutine[Any, Any, Core]]) -> Opening[Handle]:
    async def open_handle() -> Handle:
        return wrap(await start())

    return Opening(open_handle())
