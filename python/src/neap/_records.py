"""What reads return. A timestamp is an `int`: `unix_milliseconds << 16 | logical`."""

from __future__ import annotations

from dataclasses import dataclass

from neap._tuples import Versionstamp


@dataclass(frozen=True)
class Entry:
    """A key with its value. A transaction's own pending write has 0 for `version`, `created` and `writes`."""

    key: bytes
    value: bytes
    version: int
    """The timestamp of the commit that wrote the value."""
    created: int
    """The timestamp of the commit that created the key, since it was last absent."""
    writes: int
    """How many commits have written the key, from that one on."""
    expires_at: int | None
    """When the key will be deleted, as a timestamp, if it has a TTL."""
    lease: int | None
    """The lease that the key goes with, if any."""


@dataclass(frozen=True)
class Event:
    """What one commit did to one key. A range delete and an expiry show as a delete of each key."""

    key: bytes
    entry: Entry | None
    """What the key holds after the commit; `None` for a delete."""
    previous: Entry | None
    """What it held before, if it was present and the watch asked for that."""

    @property
    def value(self) -> bytes | None:
        """The new value; `None` for a delete."""
        return self.entry.value if self.entry else None


@dataclass(frozen=True)
class Commit:
    """All that one commit did to the watched keys."""

    timestamp: int
    events: tuple[Event, ...]
    """In key order."""


@dataclass(frozen=True)
class Version:
    """One version of a key."""

    timestamp: int
    value: bytes | None
    """`None` for a delete."""


@dataclass(frozen=True)
class Lease:
    """A lease, as `Client.leases` lists it."""

    id: int
    ttl: float
    """How many seconds it lasts after each renewal."""
    remaining: float
    """How many seconds it had left when it was listed."""
    keys: int
    """How many keys go with it."""
    owner: str | None
    """The name of the stored access token that made it, if one did."""


@dataclass(frozen=True)
class Page:
    """Some entries of a scan."""

    entries: tuple[Entry, ...]
    cursor: str | None
    """Where the next page starts, as text that fits in a URL; `None` after the last. It holds the last key."""


@dataclass(frozen=True)
class FeedStatus:
    """A feed, as `Client.feeds` lists it."""

    name: str
    start: bytes
    end: bytes | None
    """Its keys go from `start` up to but not including this."""
    position: int
    """Every commit of its keys up to this timestamp has been acknowledged, or came before the feed."""
    lag: float
    """How many seconds the position is behind the newest commit."""
    keep: float
    """How many seconds it may lag."""
    expired: str | None
    """If it has expired, why: `keep`, `disk` or `restore`."""


@dataclass(frozen=True)
class Job:
    """A job that has been taken from a queue."""

    id: Versionstamp
    """Names the job, in all its attempts. Ids rise in the order of the pushes."""
    payload: bytes
    attempt: int
    """How many times it has been taken, with this one."""
    taken: int
    """The timestamp of the commit that took it."""
