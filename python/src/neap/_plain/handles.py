"""What a client opens. Each is a context manager."""

from __future__ import annotations

import math
from collections.abc import Iterator

from neap import _handles as base
from neap._core import arguments, election, reads
from neap._core.arguments import Data, Duration, Prefix
from neap._core.blocking_runtime import run
from neap._plain.reader import Reader, entries
from neap._records import Commit, Entry


class Snapshot(base.BaseSnapshot, Reader):
    """The keyspace as of one timestamp. It holds back garbage collection until it is closed or dropped."""

    def close(self) -> None:
        """Lets go of the timestamp."""
        run(self._core.close())

    def __enter__(self) -> Snapshot:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class Transaction(base.BaseTransaction, Reader):
    """A transaction. It takes its snapshot with its first read, and its reads see its own writes.

    Writes are only buffered, and never wait. A `with` block commits it, or rolls it back after an exception.
    """

    def get_for_update(self, key: Data) -> bytes | None:
        """Waits for this transaction's turn at `key`, and reads it. On a hot key that avoids conflicts."""
        return run(reads.get(self._core, key, for_update=True))

    def peek(self, key: Data) -> bytes | None:
        """Reads `key` without depending on it: another commit that writes it causes no conflict.

        So use it only where a stale value does no harm.
        """
        return run(reads.get(self._core, key, peek=True))

    def peek_scan(
        self,
        prefix: Prefix | None = None,
        *,
        start: Data | None = None,
        end: Data | None = None,
        limit: int | None = None,
        reverse: bool = False,
        keys_only: bool = False,
    ) -> Iterator[Entry]:
        """As `scan`, without depending on the keys."""
        return entries(
            reads.Scan(self._core, arguments.key_range(prefix, start, end), limit, reverse, keys_only, peek=True)
        )

    def commit(self) -> int:
        """Commits, and returns the commit's timestamp. Calling it again gives the first outcome."""
        return run(self._core.commit())

    def rollback(self) -> None:
        """Discards the transaction. After `commit` it does nothing."""
        run(self._core.rollback())

    def __enter__(self) -> Transaction:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        run(self._core.end(failed=kind is not None))


class Watch(base.BaseWatch):
    """An iterator of commits: in order, each whole, with no gap and no repeat. It ends when it is closed.

    It goes on from another node when its own fails. After `Unavailable` or `Busy` it may be read again.
    `Expired` means that it fell behind the watermark.
    """

    def poll(self, timeout: Duration) -> Commit | None:
        """The next commit, or `None` if none comes in time. A failover can add the client's timeout."""
        return run(self._core.poll(arguments.wait_seconds(timeout)))

    def close(self) -> None:
        """Ends the watch, also for one who is waiting on it."""
        self._core.discard()

    def __iter__(self) -> Watch:
        return self

    def __next__(self) -> Commit:
        commit = run(self._core.poll(math.inf))
        if commit is None:
            raise StopIteration
        return commit

    def __enter__(self) -> Watch:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class Leaders:
    """An iterator of an election's leader: the present one, and then each new leader and each new value.

    `None` means that there is no candidate. After `Unavailable` or `Busy` it may be read again.
    """

    def __init__(self, core: election.Observer) -> None:
        self._core = core

    def close(self) -> None:
        """Ends the iteration, also for one who is waiting on it."""
        self._core.discard()

    def __iter__(self) -> Leaders:
        return self

    def __next__(self) -> Entry | None:
        leader = run(self._core.next())
        if self._core.closed:
            raise StopIteration
        return leader

    def __enter__(self) -> Leaders:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class Session(base.BaseSession):
    """A lease that is renewed in the background, until it or its client is closed."""

    def wait_lost(self, timeout: Duration | None = None) -> bool:
        """Waits until the session is not live, and returns `False` if the time is up first.

        If renewals go unanswered, it returns a fifth of the TTL before the lease could lapse.
        """
        return run(self._core.wait_lost(arguments.wait_seconds(timeout)))

    def close(self) -> None:
        """Revokes the lease, which deletes its keys and releases its locks. If that fails, the lease lapses."""
        run(self._core.close())

    def __enter__(self) -> Session:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class Lock(base.BaseLock):
    """A lock that is held, or the lead in an election.

    A holder that is frozen or cut off can lose it without knowing, so pass it as `fence` to the writes that it
    guards.
    """

    def wait_lost(self, timeout: Duration | None = None) -> bool:
        """Waits until its session is lost or its key is deleted. Returns `False` if the time is up first."""
        return run(self._core.wait_lost(arguments.wait_seconds(timeout)))

    def proclaim(self, value: Data) -> int:
        """Changes the value that observers see. It fails if the lock has been lost."""
        return run(self._core.proclaim(value))

    def release(self) -> None:
        """Releases the lock. If that takes longer than the client's timeout, it goes on in the background."""
        run(self._core.release())

    def __enter__(self) -> Lock:
        return self

    def __exit__(self, *_: object) -> None:
        self.release()
