"""The reads that a client, a snapshot and a transaction have in common."""

from __future__ import annotations

from collections.abc import AsyncIterator, Iterable

from neap._core import arguments, reads
from neap._core.arguments import Data
from neap._records import Entry


class Reader:
    """What a `Client`, a `Snapshot` and a `Transaction` can all do."""

    _view: reads.View

    async def get(self, key: Data) -> bytes | None:
        """The value of `key`, or `None` if it is absent."""
        return await reads.get(self._view, key)

    async def get_entry(self, key: Data) -> Entry | None:
        """The value of `key` with its version, expiry and lease, or `None` if it is absent."""
        return await reads.get_entry(self._view, key)

    async def get_many(self, keys: Iterable[Data]) -> list[bytes | None]:
        """The values of `keys` at one snapshot, in the same order."""
        return await reads.get_many(self._view, keys)

    def scan(
        self,
        prefix: Data | None = None,
        *,
        start: Data | None = None,
        end: Data | None = None,
        limit: int | None = None,
        reverse: bool = False,
        keys_only: bool = False,
    ) -> AsyncIterator[Entry]:
        """The entries with `prefix`, or from `start` up to but not including `end`, at one snapshot.

        It fetches a page at a time, from the first step on. With `keys_only` each value is empty.
        """
        return _entries(reads.Scan(self._view, arguments.key_range(prefix, start, end), limit, reverse, keys_only))

    async def count(self, prefix: Data | None = None, *, start: Data | None = None, end: Data | None = None) -> int:
        """How many keys have `prefix`, or lie from `start` up to but not including `end`."""
        return await reads.Scan(self._view, arguments.key_range(prefix, start, end)).count()


async def _entries(scan: reads.Scan) -> AsyncIterator[Entry]:
    while not scan.done:
        for entry in await scan.next_page():
            yield entry
