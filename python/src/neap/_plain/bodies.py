"""Runs the body of a transaction, which is the caller's plain function, from inside the core's coroutines."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

from neap._core import transaction
from neap._core.blocking_runtime import run
from neap._plain.handles import Transaction

T = TypeVar("T")


class _Stopped(Exception):
    """Carries a body's `StopIteration` out of a coroutine, where it would become a `RuntimeError`."""


async def call_body(body: Callable[..., T], txn: transaction.Transaction, *more: object) -> T:
    try:
        result = body(Transaction(txn), *more)
    except StopIteration as stop:
        raise _Stopped(stop) from None
    if inspect.isgenerator(result) or inspect.isasyncgen(result):
        raise TypeError("the body of transact returned a generator, which would run after the commit")
    if inspect.iscoroutine(result):
        result.close()
        raise TypeError("the body of transact is an async function: use neap.aio for that")
    return result


def run_bodies(work: Coroutine[Any, Any, T]) -> T:
    """Runs a coroutine that uses `call_body`."""
    try:
        return run(work)
    except _Stopped as stopped:
        raise stopped.args[0] from None
