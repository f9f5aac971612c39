"""The parts of the public classes that never wait, and so are the same for plain code and for asyncio."""

from __future__ import annotations

from neap._core import arguments, feeds, jobs, leases, lock, reads, transaction, watch
from neap._core.arguments import Data, Duration, Prefix
from neap._proto import kv_pb2 as kv
from neap._records import Commit
from neap._tuples import Subspace


class BaseSnapshot:
    def __init__(self, core: reads.Snapshot) -> None:
        self._core = core
        self._view: reads.View = core

    @property
    def timestamp(self) -> int:
        """The timestamp that it reads at."""
        return self._core.timestamp

    def __repr__(self) -> str:
        return f"<neap snapshot at {self.timestamp}>"


class BaseTransaction:
    def __init__(self, core: transaction.Transaction) -> None:
        self._core = core
        self._view: reads.View = core

    @property
    def snapshot(self) -> int | None:
        """The timestamp of its last read; `None` before the first."""
        return self._core.snapshot

    def put(self, key: Data, value: Data, *, ttl: Duration | None = None, lease: int | None = None) -> None:
        """Sets `key` at the commit. It is deleted `ttl` after that, or when `lease` ends."""
        self._core.write(arguments.put(key, value, ttl, lease))

    def add(self, key: Data, delta: int) -> None:
        """Adds to the decimal integer that `key` holds at the commit. Adds never conflict with each other."""
        self._core.write(arguments.add(key, delta))

    def min(self, key: Data, number: int) -> None:
        """Lowers the integer that `key` holds at the commit to `number`. It conflicts as little as `add`."""
        self._core.write(arguments.lower(key, number))

    def max(self, key: Data, number: int) -> None:
        """Raises the integer that `key` holds at the commit to `number`. It conflicts as little as `add`."""
        self._core.write(arguments.raise_to(key, number))

    def append(self, prefix: Prefix, value: Data) -> None:
        """Sets a new key at the end of `prefix`, at the commit. The transaction's own reads do not see it."""
        self._core.write(arguments.append(prefix, value))

    def ack(self, feed: BaseFeed, commit: Commit) -> None:
        """Moves `feed` past `commit`, together with this transaction's writes. Acknowledge each commit, in order.

        If another consumer has done so first, the commit raises a `Conflict` with `feed` set, which is not retried.
        """
        if not isinstance(feed, BaseFeed):
            raise TypeError(f"feed must be a Feed, not {type(feed).__name__}")
        self._core.write(feed._core.ack_of(commit))

    def delete(self, key: Data) -> None:
        """Deletes `key` at the commit, present or not."""
        self._core.write(arguments.delete(key))

    def delete_range(self, prefix: Prefix | None = None, *, start: Data | None = None, end: Data | None = None) -> None:
        """Deletes the keys with `prefix`, or from `start` up to but not including `end`, at the commit."""
        self._core.write(arguments.delete_range(prefix, start, end))

    def __repr__(self) -> str:
        return f"<neap transaction at {self.snapshot}>"


class BaseWatch:
    def __init__(self, core: watch.Watch) -> None:
        self._core = core

    @property
    def position(self) -> int:
        """The timestamp up to which it has delivered everything. A later watch can start after it."""
        return self._core.position

    def __repr__(self) -> str:
        return f"<neap watch after {self.position}>"


class BaseFeed:
    def __init__(self, core: feeds.Feed) -> None:
        self._core = core

    @property
    def position(self) -> int:
        """The last commit that it has delivered, or else the feed's position when it was opened."""
        return self._core.position

    def __repr__(self) -> str:
        return f"<neap feed {self._core.name} after {self.position}>"


class BaseQueue:
    def __init__(self, core: jobs.Queue) -> None:
        self._core = core

    @property
    def dead_letters(self) -> Subspace:
        """The jobs that have run out of attempts. Each key has a job's id, and its value is the payload."""
        return self._core.dead_letters

    def push_in(self, txn: BaseTransaction, payload: Data) -> None:
        """Adds a job if `txn` commits. It causes no conflict."""
        txn._core.write(self._core.push_of(payload))


class BaseSession:
    def __init__(self, core: leases.Session) -> None:
        self._core = core

    @property
    def lease(self) -> int:
        """The lease's id."""
        return self._core.lease

    @property
    def is_live(self) -> bool:
        """Whether the lease is sure not to have lapsed. After an outage it may be so again."""
        return self._core.sure_for() > 0

    def __repr__(self) -> str:
        return f"<neap session of lease {self.lease}>"


class BaseLock:
    def __init__(self, core: lock.Lock) -> None:
        self._core = core

    @property
    def key(self) -> bytes:
        """Its key, under the lock's name."""
        return self._core.key

    @property
    def fence(self) -> int:
        """When its key was created. Each later holder's is higher."""
        return self._core.fence

    @property
    def is_held(self) -> bool:
        """Whether it is unreleased and its session is live. Only `wait_lost` notices a delete of its key."""
        return self._core.is_held()

    def __repr__(self) -> str:
        return f"<neap lock {self.key!r} with fence {self.fence}>"


def condition(fence: BaseLock | None) -> kv.Condition | None:
    if fence is not None and not isinstance(fence, BaseLock):
        raise TypeError(f"fence must be a Lock, not {type(fence).__name__}")
    return fence._core.condition() if fence else None


def session_of(session: BaseSession | None) -> leases.Session | None:
    if session is not None and not isinstance(session, BaseSession):
        raise TypeError(f"session must be a Session, not {type(session).__name__}")
    return session._core if session else None
