"""Feeds: watches whose position the cluster keeps, and which a consumer moves in its own transactions."""

from __future__ import annotations

import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass, field

from neap._core import arguments, wire
from neap._core.commit import apply_once
from neap._core.transact import transact
from neap._core.transaction import Transaction
from neap._core.transport import Transport
from neap._core.watch import Watch
from neap._errors import TRANSIENT, Conflict, Error, Expired, Invalid
from neap._proto import feed_pb2 as pb
from neap._proto import kv_pb2 as kv
from neap._records import Commit, FeedStatus

_EXPIRIES = {
    pb.Feed.EXPIRY_KEEP: ("keep", "it lagged by more than its `keep`"),
    pb.Feed.EXPIRY_DISK: ("disk", "it held back collection while a disk was nearly full"),
    pb.Feed.EXPIRY_RESTORE: ("restore", "a restore replaced the history that it had yet to deliver"),
}


def _name(name: str) -> str:
    if not isinstance(name, str):
        raise TypeError(f"the name of a feed must be a str, not {type(name).__name__}")
    return arguments.filled("the name of a feed", name).decode()


async def create(transport: Transport, name: str, keys: kv.KeyRange, keep: arguments.Duration | None) -> int:
    keep_ms = 0 if keep is None else max(1, round(arguments.seconds("keep", keep) * 1000))
    return await apply_once(
        transport, wire.CREATE_FEED, pb.CreateFeedRequest(name=_name(name), range=keys, keep_ms=keep_ms)
    )


async def delete(transport: Transport, name: str) -> int:
    return await apply_once(transport, wire.DELETE_FEED, pb.DeleteFeedRequest(name=_name(name)))


async def list_all(transport: Transport) -> list[FeedStatus]:
    return [
        FeedStatus(
            feed.name,
            feed.range.start,
            feed.range.end or None,
            feed.position,
            feed.lag_ms / 1000,
            feed.keep_ms / 1000,
            _EXPIRIES[feed.expiry][0] if feed.expiry else None,
        )
        for feed in (await transport.call(wire.LIST_FEEDS, pb.ListFeedsRequest())).feeds
    ]


async def _find_live(transport: Transport, name: str, created: int | None = None) -> pb.Feed:
    """With `created`, a later feed of the same name does not count."""
    (feed,) = (await transport.call(wire.LIST_FEEDS, pb.ListFeedsRequest(name=_name(name)))).feeds
    if created not in (None, feed.created):
        error = Expired(f"feed {name} has been deleted, and created again")
    elif feed.expiry:
        missed = f"Its consumer has missed the commits after {feed.position}"
        remedy = "Delete the feed, create it again, and catch up by a scan"
        error = Expired(
            f"feed {name} has expired: {_EXPIRIES[feed.expiry][1]}. {missed}. {remedy}", None, feed.position
        )
    else:
        return feed
    error.feed = name
    raise error


@dataclass(frozen=True)
class _FeedCommit(Commit):
    after: int = field(repr=False)
    """The commit that must be acknowledged before this one."""


class Feed:
    def __init__(self, transport: Transport, feed: pb.Feed, previous: bool) -> None:
        self._transport = transport
        self._feed = feed
        self._previous = previous
        self._watch = Watch(transport, feed.range, feed.position, previous)
        self._unfinished: Commit | None = None
        """The commit that `process` was given and has not finished."""
        self._overtaken_to = 0
        """How far other consumers are known to have moved the position."""
        self.name = feed.name
        self.position = feed.position
        """The last commit that was delivered, or else where the watch began."""

    @classmethod
    async def open(cls, transport: Transport, name: str, previous: bool) -> Feed:
        return cls(transport, await _find_live(transport, name), previous)

    async def poll(self, timeout: float) -> Commit | None:
        commit = await self._next(time.monotonic() + timeout)
        self._unfinished = None
        return commit

    async def _next(self, deadline: float) -> Commit | None:
        """The unfinished commit, or else the next one, which becomes that."""
        while not self._unfinished:
            # Ctrl-C can come between the watch's delivering a commit and this noting it.
            if self._watch.delivered > self.position and not self._watch.closed:
                self._watch_after(self.position)
            try:
                commit = await self._watch.poll(deadline - time.monotonic())
            except Expired:
                # The watermark has passed the watch. So the position has too, unless the feed has expired.
                feed = await _find_live(self._transport, self.name, self._feed.created)
                if feed.position <= self.position or self._watch.closed:
                    raise
                self._watch_after(feed.position)
                continue
            if commit is None:
                return None
            self._unfinished, self.position = (
                _FeedCommit(commit.timestamp, commit.events, self.position),
                commit.timestamp,
            )
        return self._unfinished

    def _watch_after(self, position: int) -> None:
        old = self._watch
        self._watch, self.position = Watch(self._transport, self._feed.range, position, self._previous), position
        old.discard()

    def ack_of(self, commit: Commit) -> kv.Mutation:
        if not isinstance(commit, _FeedCommit):
            raise Invalid("only a commit that a feed has delivered can be acknowledged")
        ack = kv.Mutation.Ack(
            feed=self.name, timestamp=commit.timestamp, after=commit.after, created=self._feed.created
        )
        return kv.Mutation(ack=ack)

    async def ack(self, commit: Commit) -> int:
        return await apply_once(self._transport, wire.WRITE, kv.WriteRequest(mutations=[self.ack_of(commit)]))

    async def process(self, body: Callable[[Transaction, Commit], Awaitable[object]], timeout: float) -> Commit | None:
        deadline = time.monotonic() + timeout
        while commit := await self._next(deadline):
            is_mine = commit.timestamp > self._overtaken_to and await self._run(body, commit)
            self._unfinished = None
            if is_mine:
                return commit
        return None

    async def _run(self, body: Callable[[Transaction, Commit], Awaitable[object]], commit: Commit) -> bool:
        """Returns `False` if another consumer has processed the commit."""

        async def acknowledged(txn: Transaction) -> None:
            txn.write(self.ack_of(commit))
            await body(txn, commit)

        try:
            await transact(self._transport, acknowledged)
        except Exception as error:
            if isinstance(error, Conflict) and error.feed == self.name:
                self._overtaken_to = error.timestamp or 0
            elif not isinstance(error, TRANSIENT):
                # The body may have failed only because it met the effects of another consumer's run.
                with suppress(Error):
                    self._overtaken_to = (await _find_live(self._transport, self.name, self._feed.created)).position
            if self._overtaken_to < commit.timestamp:
                raise
            return False
        return True

    def discard(self) -> None:
        self._unfinished = None
        self._watch.discard()
