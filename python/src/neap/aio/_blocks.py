"""Feeds and queues."""

from __future__ import annotations

import math
from collections.abc import Awaitable, Callable

from neap import _handles as base
from neap._core import arguments
from neap._core.arguments import Data, Duration
from neap._records import Commit, Job
from neap._tuples import Versionstamp
from neap.aio._bodies import call_body
from neap.aio._handles import Transaction


class Feed(base.BaseFeed):
    """An iterator of the commits that a feed has yet to deliver. It fails as a `Watch` does.

    To read it moves nothing. `process` and `Transaction.ack` move the position together with a transaction's writes,
    so each commit takes effect exactly once, however many consumers there are.
    """

    async def process(
        self, body: Callable[[Transaction, Commit], Awaitable[object]], *, timeout: Duration | None = None
    ) -> Commit | None:
        """Waits for the next commit that no consumer has processed, and returns it once it has been.

        It runs `body` as `transact` would, and acknowledges the commit in the same transaction. After an exception, the
        next call goes on with the same commit. It returns `None` if no commit comes in time, or the feed is closed.
        """
        running = self._core.process(lambda txn, commit: call_body(body, txn, commit), arguments.wait_seconds(timeout))
        return await running

    async def poll(self, timeout: Duration) -> Commit | None:
        """The next commit, or `None` if none comes in time."""
        return await self._core.poll(arguments.wait_seconds(timeout))

    async def ack(self, commit: Commit) -> int:
        """Acknowledges a commit whose effects lie outside the cluster. After a crash before this, it comes again."""
        return await self._core.ack(commit)

    async def close(self) -> None:
        """Stops reading, also for one who is waiting on it. The feed stays."""
        self._core.discard()

    def __aiter__(self) -> Feed:
        return self

    async def __anext__(self) -> Commit:
        commit = await self._core.poll(math.inf)
        if commit is None:
            raise StopAsyncIteration
        return commit

    async def __aenter__(self) -> Feed:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()


class Queue(base.BaseQueue):
    """A queue of jobs. Each is given to one worker at a time, in about the order of their pushes.

    Only the worker that took a job last can acknowledge it, and only once. So writes that commit together with the
    acknowledgement take effect exactly once, though the job may be taken several times.
    """

    async def push(self, payload: Data) -> Versionstamp:
        """Adds a job, and returns its id."""
        return await self._core.push(payload)

    async def take(self, timeout: Duration | None = None) -> Job | None:
        """Waits for a job, and hides it from other workers. It returns `None` once it has found none for `timeout`."""
        return await self._core.take(arguments.wait_seconds(timeout))

    async def ack(self, job: Job) -> None:
        """Ends a job. It raises `ConditionFailed` if the job has been acknowledged, taken again or given up."""
        await self._core.ack(job)

    async def ack_in(self, txn: Transaction, job: Job) -> None:
        """Ends a job if `txn` commits. It fails as `ack` does, and then so does the transaction."""
        await self._core.ack_in(txn._core, job)

    async def extend(self, job: Job, hide_for: Duration) -> None:
        """Hides a job for this long from now, which may also bring it back sooner. It fails as `ack` does."""
        await self._core.extend(job, hide_for)

    async def count(self) -> int:
        """How many jobs wait or have been taken."""
        return await self._core.count()
