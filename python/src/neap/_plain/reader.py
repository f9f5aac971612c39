"""The reads that a client, a snapshot and a transaction have in common."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from neap._core import arguments, reads
from neap._core.arguments import Data, Prefix
from neap._core.blocking_runtime import run
from neap._records import Entry, Page


class Reader:
    """What a `Client`, a `Snapshot` and a `Transaction` can all do."""

    _view: reads.View

    def get(self, key: Data) -> bytes | None:
        """The value of `key`, or `None` if it is absent."""
        return run(reads.get(self._view, key))

    def get_entry(self, key: Data) -> Entry | None:
        """The value of `key` with its version, expiry and lease, or `None` if it is absent."""
        return run(reads.get_entry(self._view, key))

    def get_many(self, keys: Iterable[Data]) -> list[bytes | None]:
        """The values of `keys` at one snapshot, in the same order."""
        return run(reads.get_many(self._view, keys))

    def scan(
        self,
        prefix: Prefix | None = None,
        *,
        start: Data | None = None,
        end: Data | None = None,
        limit: int | None = None,
        reverse: bool = False,
        keys_only: bool = False,
    ) -> Iterator[Entry]:
        """The entries with `prefix`, or from `start` up to but not including `end`, at one snapshot.

        It fetches a page at a time, from the first step on. With `keys_only` each value is empty.
        """
        return entries(reads.Scan(self._view, arguments.key_range(prefix, start, end), limit, reverse, keys_only))

    def page(
        self,
        prefix: Prefix | None = None,
        *,
        start: Data | None = None,
        end: Data | None = None,
        size: int,
        cursor: str | None = None,
        reverse: bool = False,
        keys_only: bool = False,
    ) -> Page:
        """Up to `size` entries of a `scan`: the first ones, or those after an earlier page's `cursor`.

        A cursor is only a position, so it never expires, and any process can use it with the same keys and direction.
        """
        return run(reads.page(self._view, arguments.key_range(prefix, start, end), size, cursor, reverse, keys_only))

    def count(self, prefix: Prefix | None = None, *, start: Data | None = None, end: Data | None = None) -> int:
        """How many keys have `prefix`, or lie from `start` up to but not including `end`."""
        return run(reads.Scan(self._view, arguments.key_range(prefix, start, end)).count())


def entries(scan: reads.Scan) -> Iterator[Entry]:
    while not scan.done:
        yield from run(scan.next_page())
