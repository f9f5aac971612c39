"""The client of Neap, a replicated transactional key-value service. `neap.aio` has the same for asyncio.

    with neap.connect(["n1:7400", "n2:7400"]) as db:
        db.put("stock/apples", "12")
        db.transact(lambda txn: txn.put("sold/apples", txn.get("stock/apples") or "0"))

Keys and values go in as `str` or `bytes`, and come out as `bytes`. A duration is seconds or a `timedelta`.
"""

from neap import aio
from neap._errors import (
    Busy,
    ConditionFailed,
    Conflict,
    Error,
    Expired,
    Internal,
    Invalid,
    Limit,
    LockTimeout,
    OutcomeUnknown,
    OutOfSpace,
    PermissionDenied,
    Unauthenticated,
    Unavailable,
)
from neap._plain.blocks import Feed, Queue
from neap._plain.client import Client, connect
from neap._plain.handles import Leaders, Lock, Session, Snapshot, Transaction, Watch
from neap._records import Commit, Entry, Event, FeedStatus, Job, Lease, Page, Version
from neap._tuples import Float32, Subspace, Versionstamp, pack, unpack

__all__ = [
    "Busy",
    "Client",
    "Commit",
    "ConditionFailed",
    "Conflict",
    "Entry",
    "Error",
    "Event",
    "Expired",
    "Feed",
    "FeedStatus",
    "Float32",
    "Internal",
    "Invalid",
    "Job",
    "Leaders",
    "Lease",
    "Limit",
    "Lock",
    "LockTimeout",
    "OutOfSpace",
    "OutcomeUnknown",
    "Page",
    "PermissionDenied",
    "Queue",
    "Session",
    "Snapshot",
    "Subspace",
    "Transaction",
    "Unauthenticated",
    "Unavailable",
    "Version",
    "Versionstamp",
    "Watch",
    "aio",
    "connect",
    "pack",
    "unpack",
]
