"""Reads, the same for the present, a snapshot and a transaction. Each of those is a `View`."""

from __future__ import annotations

import base64
from collections.abc import Iterable
from contextlib import suppress
from typing import Protocol, TypeVar, Union

from neap._core import arguments, wire
from neap._core.arguments import Data
from neap._core.pins import Hold, Pin, Pins
from neap._core.transport import Transport
from neap._errors import Invalid
from neap._proto import kv_pb2 as kv
from neap._records import Entry, Page

ReadRequest = Union[kv.GetRequest, kv.MultiGetRequest, kv.ScanRequest]
ReadResponse = TypeVar("ReadResponse", kv.GetResponse, kv.MultiGetResponse, kv.ScanResponse)

# This many of the longest keys fit in one request.
_KEYS_PER_CALL = 1000


class View(Protocol):
    async def read(self, method: wire.Method[ReadResponse], request: ReadRequest) -> ReadResponse:
        """Makes one call. If it continues a paged read, `request.at` is that read's snapshot."""

    def hold(self, snapshot: int) -> Hold | None:
        """Keeps a paged read's snapshot readable, unless the view does so anyway."""


class Present:
    """Each read is linearizable."""

    def __init__(self, transport: Transport, pins: Pins) -> None:
        self._transport = transport
        self._pins = pins

    async def read(self, method: wire.Method[ReadResponse], request: ReadRequest) -> ReadResponse:
        return await self._transport.call(method, request)

    def hold(self, snapshot: int) -> Hold | None:
        return self._pins.hold(snapshot)


class Snapshot:
    """Each read is at one timestamp."""

    def __init__(self, transport: Transport, hold: Hold) -> None:
        self._transport = transport
        self._hold: Hold | None = hold
        self.timestamp = hold.timestamp
        self.first_pin = Pin(transport)
        """A past timestamp may be about to pass the watermark, so it cannot wait for the shared pin."""

    async def read(self, method: wire.Method[ReadResponse], request: ReadRequest) -> ReadResponse:
        if self._hold is None:
            raise Invalid("the snapshot is closed")
        request.at = self.timestamp
        return await self._transport.call(method, request)

    def hold(self, snapshot: int) -> Hold | None:
        return None

    async def close(self) -> None:
        self._hold = None
        await self.first_pin.release()


def entry(key: bytes, found: kv.GetResponse | kv.Entry | kv.Event, version: int) -> Entry:
    return Entry(key, found.value, version, found.created, found.writes, found.expires_at or None, found.lease or None)


async def get_entry(view: View, key: Data, *, for_update: bool = False) -> Entry | None:
    request = kv.GetRequest(key=arguments.key(key), for_update=for_update)
    found = await view.read(wire.GET, request)
    return entry(request.key, found, found.version) if found.HasField("value") else None


async def get(view: View, key: Data, *, for_update: bool = False, peek: bool = False) -> bytes | None:
    found = await view.read(wire.GET, kv.GetRequest(key=arguments.key(key), for_update=for_update, peek=peek))
    return found.value if found.HasField("value") else None


async def get_many(view: View, keys: Iterable[Data]) -> list[bytes | None]:
    if isinstance(keys, (str, bytes)):
        raise TypeError("get_many takes several keys, such as a list of them, and not one key")
    wanted = [arguments.key(key) for key in keys]
    values: list[bytes | None] = []
    at = hold = None
    while len(values) < len(wanted):
        request = kv.MultiGetRequest(keys=wanted[len(values) : len(values) + _KEYS_PER_CALL], at=at)
        page = await view.read(wire.MULTI_GET, request)
        values += [found.value if found.HasField("value") else None for found in page.results]
        if len(values) < len(wanted):
            at, hold = page.snapshot, hold or view.hold(page.snapshot)
    return values


class Scan:
    """The pages of a range, at one snapshot. Each is a call of its own, so a scan goes on from any node."""

    def __init__(
        self,
        view: View,
        keys: kv.KeyRange,
        limit: int | None = None,
        reverse: bool = False,
        keys_only: bool = False,
        *,
        peek: bool = False,
    ) -> None:
        self._view = view
        self._unread = keys
        self._left = None if limit is None else arguments.integer("limit", limit)
        self._reverse = reverse
        self._keys_only = keys_only
        self._peek = peek
        self._hold: Hold | None = None
        self.snapshot: int | None = None
        self.done = limit == 0

    async def _fetch(self, *, count_only: bool) -> kv.ScanResponse:
        request = kv.ScanRequest(
            range=self._unread,
            limit=self._left or 0,
            reverse=self._reverse,
            at=self.snapshot,
            keys_only=self._keys_only,
            count_only=count_only,
            peek=self._peek,
        )
        page = await self._view.read(wire.SCAN_PAGE, request)
        if self._left is not None:
            self._left -= len(page.entries)
        self._unread, self.snapshot = page.remaining, page.snapshot
        self.done = self._left == 0 or not page.HasField("remaining")
        self._hold = None if self.done else self._hold or self._view.hold(page.snapshot)
        return page

    async def next_page(self) -> list[Entry]:
        page = await self._fetch(count_only=False)
        if self._keys_only:
            # A node of release 0.1 sends the values all the same.
            for found in page.entries:
                found.value = b""
        return [entry(found.key, found, found.version) for found in page.entries]

    async def collect(self) -> list[Entry]:
        entries = []
        while not self.done:
            entries += await self.next_page()
        return entries

    async def count(self) -> int:
        total = 0
        while not self.done:
            page = await self._fetch(count_only=True)
            # A node of release 0.1 sends the entries in place of their count.
            total += page.count + len(page.entries)
        return total


async def page(view: View, keys: kv.KeyRange, size: int, cursor: str | None, reverse: bool, keys_only: bool) -> Page:
    """A cursor is the last key of a page, in URL-safe base64 with no padding, as in the Rust client."""
    size = arguments.integer("size", size, 1, 2**63)
    if cursor is not None:
        last = _key_in(cursor, keys)
        keys = kv.KeyRange(start=keys.start, end=last) if reverse else kv.KeyRange(start=last + b"\0", end=keys.end)
    # One more entry tells whether this page is the last.
    entries = await Scan(view, keys, size + 1, reverse, keys_only).collect()
    return Page(tuple(entries[:size]), _cursor_of(entries[size - 1].key) if len(entries) > size else None)


def _cursor_of(key: bytes) -> str:
    return base64.urlsafe_b64encode(key).decode().rstrip("=")


def _key_in(cursor: str, keys: kv.KeyRange) -> bytes:
    with suppress(ValueError):
        key = base64.urlsafe_b64decode(cursor + "==")
        if key and _cursor_of(key) == cursor and keys.start <= key and (not keys.end or key < keys.end):
            return key
    raise Invalid("the cursor is not from a scan of this range")
