"""Neap for asyncio. It has the calls of `neap`, and shares its exceptions and records.

    async with neap.aio.connect(["n1:7400", "n2:7400"]) as db:
        await db.put("stock/apples", "12")

A call that opens something can be awaited, or be used in `async with` directly. A transaction's writes are only
buffered, so they are not awaited.
"""

from neap.aio._blocks import Feed, Queue
from neap.aio._client import Client, connect
from neap.aio._handles import Leaders, Lock, Session, Snapshot, Transaction, Watch

__all__ = ["Client", "Feed", "Leaders", "Lock", "Queue", "Session", "Snapshot", "Transaction", "Watch", "connect"]
