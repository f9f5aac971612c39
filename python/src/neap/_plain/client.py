"""The client for plain code."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Literal, TypeVar, overload

from neap._core import arguments, client, commit, election, feeds, jobs, leases, settings, transaction
from neap._core.arguments import Data, Duration, Isolation, Prefix
from neap._core.blocking_runtime import BlockingRuntime, run
from neap._core.lock import contenders
from neap._core.settings import FilePath
from neap._core.transact import transact
from neap._handles import condition, session_of
from neap._plain.blocks import Feed, Queue
from neap._plain.bodies import call_body, run_bodies
from neap._plain.handles import Leaders, Lock, Session, Snapshot, Transaction, Watch
from neap._plain.reader import Reader
from neap._records import Entry, FeedStatus, Lease, Version
from neap._tuples import Subspace

T = TypeVar("T")


def connect(
    endpoints: str | Iterable[str] | None = None,
    *,
    timeout: Duration = 5.0,
    tls_ca: FilePath | None = None,
    token: str | bytes | None = None,
    token_file: FilePath | None = None,
) -> Client:
    """Connects to a cluster. It waits for any one node to answer, and needs no quorum.

    `endpoints` are `HOST:PORT`s, in a list or separated by commas. `timeout` bounds each call with its retries.
    `tls_ca` is a PEM file, and turns TLS on. What is left out comes from `NEAP_ENDPOINTS`, `NEAP_TLS_CA`, and
    `NEAP_TOKEN` or `NEAP_TOKEN_FILE`.
    """
    loaded = settings.load(endpoints, timeout, tls_ca, token, token_file)
    return Client(run(client.Client.connect(BlockingRuntime(), loaded)))


class Client(Reader):
    """A connection to a cluster, from `connect`. Threads may share it.

    Its reads are linearizable. Each write commits by itself, exactly once, and returns its timestamp. With
    `fence`, a write raises `ConditionFailed` unless that lock is still held.
    """

    def __init__(self, core: client.Client) -> None:
        self._core = core
        self._view = core.present

    def put(
        self,
        key: Data,
        value: Data,
        *,
        ttl: Duration | None = None,
        lease: int | None = None,
        if_absent: bool = False,
        if_version: int | None = None,
        fence: Lock | None = None,
    ) -> int:
        """Sets `key`. It is deleted after `ttl`, or when `lease` ends.

        With `if_absent` or `if_version`, it raises `ConditionFailed` unless the key is absent or has that version.
        """
        mutation = arguments.put(key, value, ttl, lease)
        return run(self._core.write(mutation, condition(fence), if_absent, if_version))

    def add(self, key: Data, delta: int, *, fence: Lock | None = None) -> int:
        """Adds to the decimal 64-bit integer at `key`; an absent key counts as 0. It does not return the sum."""
        return run(self._core.write(arguments.add(key, delta), condition(fence)))

    def min(self, key: Data, number: int, *, fence: Lock | None = None) -> int:
        """Lowers the integer at `key` to `number`, if it is higher or absent."""
        return run(self._core.write(arguments.lower(key, number), condition(fence)))

    def max(self, key: Data, number: int, *, fence: Lock | None = None) -> int:
        """Raises the integer at `key` to `number`, if it is lower or absent."""
        return run(self._core.write(arguments.raise_to(key, number), condition(fence)))

    def append(self, prefix: Prefix, value: Data, *, fence: Lock | None = None) -> bytes:
        """Sets a new key, and returns it: `prefix` and a packed `Versionstamp`. Such keys rise in commit order."""
        return run(self._core.append(prefix, value, condition(fence)))

    def delete(self, key: Data, *, if_version: int | None = None, fence: Lock | None = None) -> int:
        """Deletes `key`, present or not. With `if_version`, only if the key has that version."""
        return run(self._core.write(arguments.delete(key), condition(fence), if_version=if_version))

    def delete_range(
        self,
        prefix: Prefix | None = None,
        *,
        start: Data | None = None,
        end: Data | None = None,
        fence: Lock | None = None,
    ) -> int:
        """Deletes the keys with `prefix`, or from `start` up to but not including `end`."""
        return run(self._core.write(arguments.delete_range(prefix, start, end), condition(fence)))

    @overload
    def transact(
        self,
        body: Callable[[Transaction], T],
        *,
        isolation: Isolation = "serializable",
        fence: Lock | None = None,
        deadline: Duration | None = None,
        return_timestamp: Literal[False] = False,
    ) -> T: ...

    @overload
    def transact(
        self,
        body: Callable[[Transaction], T],
        *,
        isolation: Isolation = "serializable",
        fence: Lock | None = None,
        deadline: Duration | None = None,
        return_timestamp: Literal[True],
    ) -> tuple[T, int]: ...

    def transact(
        self,
        body: Callable[[Transaction], T],
        *,
        isolation: Isolation = "serializable",
        fence: Lock | None = None,
        deadline: Duration | None = None,
        return_timestamp: bool = False,
    ) -> T | tuple[T, int]:
        """Runs `body` in a transaction, commits it, and returns what `body` returned.

        It runs `body` again after a conflict, for up to an hour, and after an expiry, up to three times. At most
        one run commits, so `body` should have no effect outside the transaction. Its own exception rolls back.

        Once the duration `deadline` has passed, the transaction's next call raises `Expired`, and nothing is written.
        With `return_timestamp`, it returns the commit's timestamp too.
        """
        running = transact(
            self._core.transport, lambda txn: call_body(body, txn), isolation, condition(fence), deadline
        )
        outcome = run_bodies(running)
        return outcome if return_timestamp else outcome[0]

    def begin(
        self, *, isolation: Isolation = "serializable", at: int | None = None, fence: Lock | None = None
    ) -> Transaction:
        """A transaction to commit by hand. This makes no call: its snapshot is `at`, or that of its first read."""
        begin = arguments.begin_request(isolation, at)
        return Transaction(transaction.Transaction(self._core.transport, begin, condition(fence)))

    def resolve(self, request_id: str) -> int | None:
        """Settles an `OutcomeUnknown`: the commit's timestamp, or `None` if it did not commit and never will.

        Outcomes are kept for at least 10 minutes. After that it raises `OutcomeUnknown`.
        """
        return run(commit.resolve(self._core.transport, request_id))

    def snapshot(self, *, at: int | None = None, ago: Duration | None = None, stale: bool = False) -> Snapshot:
        """The keyspace as of now, of the timestamp `at`, or of some time `ago` by the cluster's clock.

        With `stale` it is what one node has applied, which may be behind, and needs no quorum.
        """
        return Snapshot(run(self._core.snapshot(at, ago, stale)))

    def versions(self, key: Data) -> list[Version]:
        """The versions of `key` that are still kept, newest first."""
        return run(self._core.versions(key))

    def watch(
        self,
        key: Data | None = None,
        *,
        prefix: Prefix | None = None,
        start: Data | None = None,
        end: Data | None = None,
        after: int | None = None,
        previous: bool = False,
    ) -> Watch:
        """Follows the commits that write a key, a prefix or a range, from now on or `after` a timestamp.

        With `previous`, each event also has what its key held before.
        """
        return Watch(run(self._core.watch(key, prefix, start, end, after, previous)))

    def create_feed(
        self,
        name: str,
        prefix: Prefix | None = None,
        *,
        start: Data | None = None,
        end: Data | None = None,
        keep: Duration | None = None,
    ) -> int:
        """Creates a feed of the commits that write these keys from now on, and returns when it was created.

        If it exists with these keys, it keeps its position. It expires once it lags by more than `keep`, or a day.
        """
        return run(feeds.create(self._core.transport, name, arguments.key_range(prefix, start, end), keep))

    def delete_feed(self, name: str) -> int:
        """Deletes a feed, expired or not. It raises `Expired` if there is none."""
        return run(feeds.delete(self._core.transport, name))

    def feeds(self) -> list[FeedStatus]:
        """The feeds whose keys this client may read."""
        return run(feeds.list_all(self._core.transport))

    def feed(self, name: str, *, previous: bool = False) -> Feed:
        """Opens a feed at its position. With `previous`, each event also has what its key held before."""
        return Feed(run(feeds.Feed.open(self._core.transport, name, previous)))

    def queue(self, name: str | Subspace, *, hide_for: Duration = 30.0, max_attempts: int = 5) -> Queue:
        """The queue with this name, or in this subspace. It makes no call, as a queue with no jobs has no keys.

        A job that it takes comes back after `hide_for`. One that comes back after `max_attempts` is given up.
        """
        return Queue(jobs.Queue(self._core.transport, self._view, name, hide_for, max_attempts))

    def grant_lease(self, ttl: Duration) -> int:
        """Makes a lease, and returns its id. Unless it is renewed within each `ttl`, its keys are deleted."""
        return run(leases.grant(self._core.transport, ttl))

    def renew_lease(self, lease: int) -> None:
        """Gives a lease its full TTL again. It raises `Expired` if the lease has ended."""
        run(leases.renew(self._core.transport, lease))

    def revoke_lease(self, lease: int) -> int:
        """Ends a lease, and returns the timestamp of the commit that deleted its keys."""
        return run(leases.revoke(self._core.transport, lease))

    def leases(self) -> list[Lease]:
        """The leases of this client's access token, or all of them if that may read every key."""
        return run(leases.list_all(self._core.transport))

    def session(self, ttl: Duration = 10.0) -> Session:
        """Makes a lease, and keeps it alive."""
        return Session(run(leases.Session.open(self._core.transport, ttl)))

    def lock(
        self,
        name: Data,
        *,
        ttl: Duration = 10.0,
        timeout: Duration | None = None,
        session: Session | None = None,
    ) -> Lock:
        """Waits for the lock with this name. Contenders get it in order of arrival, and it is not reentrant.

        It is held on `session`, or else on one of its own with this `ttl`. After `timeout`, which may be 0, it
        gives up its place and raises `LockTimeout`.
        """
        return Lock(run(self._core.lock(name, b"", ttl, timeout, session_of(session))))

    def campaign(
        self,
        name: Data,
        value: Data,
        *,
        ttl: Duration = 10.0,
        timeout: Duration | None = None,
        session: Session | None = None,
    ) -> Lock:
        """Stands in the election with this name, and waits until it leads. That is a `lock` with a value."""
        return Lock(run(self._core.lock(name, value, ttl, timeout, session_of(session))))

    def leader(self, name: Data) -> Entry | None:
        """The key and value of whoever leads the election, or holds the lock, with this name."""
        return run(election.leader(self._view, contenders(name)))

    def observe(self, name: Data) -> Leaders:
        """Follows the election with this name."""
        return Leaders(election.Observer(self._core.transport, self._view, contenders(name)))

    def close(self) -> None:
        """Ends its transactions, watches, sessions and locks, and then its connections."""
        run(self._core.transport.close())

    def __enter__(self) -> Client:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<neap client of {','.join(node.endpoint for node in self._core.transport.nodes)}>"
