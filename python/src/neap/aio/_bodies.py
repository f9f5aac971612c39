"""Runs the body of a transaction, which is the caller's async function."""

from __future__ import annotations

import inspect
from collections.abc import Awaitable, Callable
from typing import TypeVar

from neap._core import transaction
from neap.aio._handles import Transaction

T = TypeVar("T")


async def call_body(body: Callable[..., Awaitable[T]], txn: transaction.Transaction, *more: object) -> T:
    result = body(Transaction(txn), *more)
    if not inspect.isawaitable(result):
        raise TypeError("the body of transact must be an async function")
    return await result
