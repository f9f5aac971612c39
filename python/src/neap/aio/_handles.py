"""What a client opens. Each is an async context manager."""

from __future__ import annotations

import math
from collections.abc import AsyncIterator

from neap import _handles as base
from neap._core import arguments, election, reads
from neap._core.arguments import Data, Duration, Prefix
from neap._records import Commit, Entry
from neap.aio._reader import Reader, entries


class Snapshot(base.BaseSnapshot, Reader):
    """The keyspace as of one timestamp. It holds back garbage collection until it is closed or dropped."""

    async def close(self) -> None:
        """Lets go of the timestamp."""
        await self._core.close()

    async def __aenter__(self) -> Snapshot:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()


class Transaction(base.BaseTransaction, Reader):
    """A transaction. It takes its snapshot with its first read, and its reads see its own writes.

    Writes are only buffered, and never wait. `async with` commits it, or rolls it back after an exception.
    """

    async def get_for_update(self, key: Data) -> bytes | None:
        """Waits for this transaction's turn at `key`, and reads it. On a hot key that avoids conflicts."""
        return await reads.get(self._core, key, for_update=True)

    async def peek(self, key: Data) -> bytes | None:
        """Reads `key` without depending on it: another commit that writes it causes no conflict.

        So use it only where a stale value does no harm.
        """
        return await reads.get(self._core, key, peek=True)

    def peek_scan(
        self,
        prefix: Prefix | None = None,
        *,
        start: Data | None = None,
        end: Data | None = None,
        limit: int | None = None,
        reverse: bool = False,
        keys_only: bool = False,
    ) -> AsyncIterator[Entry]:
        """As `scan`, without depending on the keys."""
        return entries(
            reads.Scan(self._core, arguments.key_range(prefix, start, end), limit, reverse, keys_only, peek=True)
        )

    async def commit(self) -> int:
        """Commits, and returns the commit's timestamp. Calling it again gives the first outcome."""
        return await self._core.commit()

    async def rollback(self) -> None:
        """Discards the transaction. After `commit` it does nothing."""
        await self._core.rollback()

    async def __aenter__(self) -> Transaction:
        return self

    async def __aexit__(self, kind: type[BaseException] | None, *_: object) -> None:
        await self._core.end(failed=kind is not None)


class Watch(base.BaseWatch):
    """An async iterator of commits: in order, each whole, with no gap and no repeat. It ends when it is closed.

    It goes on from another node when its own fails. After `Unavailable` or `Busy` it may be read again.
    `Expired` means that it fell behind the watermark.
    """

    async def poll(self, timeout: Duration) -> Commit | None:
        """The next commit, or `None` if none comes in time. A failover can add the client's timeout."""
        return await self._core.poll(arguments.wait_seconds(timeout))

    async def close(self) -> None:
        """Ends the watch, also for one who is waiting on it."""
        self._core.discard()

    def __aiter__(self) -> Watch:
        return self

    async def __anext__(self) -> Commit:
        commit = await self._core.poll(math.inf)
        if commit is None:
            raise StopAsyncIteration
        return commit

    async def __aenter__(self) -> Watch:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()


class Leaders:
    """An async iterator of an election's leader: the present one, and then each new leader and each new value.

    `None` means that there is no candidate. After `Unavailable` or `Busy` it may be read again.
    """

    def __init__(self, core: election.Observer) -> None:
        self._core = core

    async def close(self) -> None:
        """Ends the iteration, also for one who is waiting on it."""
        self._core.discard()

    def __aiter__(self) -> Leaders:
        return self

    async def __anext__(self) -> Entry | None:
        leader = await self._core.next()
        if self._core.closed:
            raise StopAsyncIteration
        return leader

    async def __aenter__(self) -> Leaders:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()


class Session(base.BaseSession):
    """A lease that is renewed in the background, until it or its client is closed."""

    async def wait_lost(self, timeout: Duration | None = None) -> bool:
        """Waits until the session is not live, and returns `False` if the time is up first.

        If renewals go unanswered, it returns a fifth of the TTL before the lease could lapse.
        """
        return await self._core.wait_lost(arguments.wait_seconds(timeout))

    async def close(self) -> None:
        """Revokes the lease, which deletes its keys and releases its locks. If that fails, the lease lapses."""
        await self._core.close()

    async def __aenter__(self) -> Session:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()


class Lock(base.BaseLock):
    """A lock that is held, or the lead in an election.

    A holder that is frozen or cut off can lose it without knowing, so pass it as `fence` to the writes that it
    guards.
    """

    async def wait_lost(self, timeout: Duration | None = None) -> bool:
        """Waits until its session is lost or its key is deleted. Returns `False` if the time is up first."""
        return await self._core.wait_lost(arguments.wait_seconds(timeout))

    async def proclaim(self, value: Data) -> int:
        """Changes the value that observers see. It fails if the lock has been lost."""
        return await self._core.proclaim(value)

    async def release(self) -> None:
        """Releases the lock. If that takes longer than the client's timeout, it goes on in the background."""
        await self._core.release()

    async def __aenter__(self) -> Lock:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.release()
