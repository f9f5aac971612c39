"""Checks the caller's arguments, and turns them into parts of requests."""

from __future__ import annotations

import math
from datetime import timedelta
from typing import Literal, Union

from neap._errors import Invalid
from neap._proto import kv_pb2 as kv
from neap._tuples import Subspace

Data = Union[str, bytes, bytearray, memoryview]
Prefix = Union[Data, Subspace]
Duration = Union[float, timedelta]
Isolation = Literal["serializable", "snapshot", "read-committed"]

_ISOLATIONS = {
    "serializable": kv.ISOLATION_SERIALIZABLE,
    "snapshot": kv.ISOLATION_SNAPSHOT,
    "read-committed": kv.ISOLATION_READ_COMMITTED,
}
_SECONDS_MAX = 2**32


def data(what: str, value: Data) -> bytes:
    if isinstance(value, str):
        try:
            return value.encode()
        except UnicodeEncodeError:
            raise Invalid(f"{what} has a lone surrogate, which UTF-8 cannot encode: pass bytes") from None
    if isinstance(value, (bytes, bytearray, memoryview)):
        return bytes(value)
    raise TypeError(f"{what} must be str or bytes, not {type(value).__name__}")


def filled(what: str, value: Data) -> bytes:
    encoded = data(what, value)
    if not encoded:
        raise Invalid(f"{what} is empty")
    return encoded


def key(value: Data) -> bytes:
    return filled("the key", value)


def integer(what: str, value: int, least: int = 0, most: int = 2**64 - 1) -> int:
    if isinstance(value, bool) or not isinstance(value, int):
        raise TypeError(f"{what} must be an int, not {type(value).__name__}")
    if not least <= value <= most:
        raise Invalid(f"{what} must be from {least} to {most}, not {value}")
    return value


def seconds(what: str, value: Duration, *, zero: bool = False) -> float:
    if isinstance(value, timedelta):
        value = value.total_seconds()
    if isinstance(value, bool) or not isinstance(value, (int, float)):
        raise TypeError(f"{what} must be a number of seconds or a timedelta, not {type(value).__name__}")
    if not 0 <= value < _SECONDS_MAX or (value == 0 and not zero):
        least = "at least" if zero else "above"
        raise Invalid(f"{what} must be {least} 0 and below {_SECONDS_MAX} seconds, not {value}")
    return value


def wait_seconds(timeout: Duration | None) -> float:
    return math.inf if timeout is None else seconds("timeout", timeout, zero=True)


def ttl_ms(ttl: Duration) -> int:
    return math.ceil(seconds("ttl", ttl) * 1000)


def begin_request(isolation: Isolation, at: int | None) -> kv.BeginRequest:
    if isolation not in _ISOLATIONS:
        raise Invalid(f"isolation must be one of {', '.join(_ISOLATIONS)}, not {isolation!r}")
    return kv.BeginRequest(isolation=_ISOLATIONS[isolation], at=None if at is None else integer("at", at))


def one_key(value: bytes) -> kv.KeyRange:
    return kv.KeyRange(start=value, end=value + b"\0")


def key_range(prefix: Prefix | None, start: Data | None = None, end: Data | None = None) -> kv.KeyRange:
    if prefix is None:
        # On the wire an empty end means no end, which is the opposite of what it says.
        keys = kv.KeyRange(
            start=b"" if start is None else data("start", start),
            end=b"" if end is None else filled("end", end),
        )
        if keys.end and keys.start > keys.end:
            raise Invalid("start is after end")
        return keys
    if start is not None or end is not None:
        raise Invalid("give a prefix, or start and end, but not both")
    if isinstance(prefix, Subspace):
        return key_range(None, *prefix.range)
    first = data("the prefix", prefix)
    stem = first.rstrip(b"\xff")
    return kv.KeyRange(start=first, end=stem[:-1] + bytes([stem[-1] + 1]) if stem else b"")


def put(name: Data, value: Data, ttl: Duration | None, lease: int | None) -> kv.Mutation:
    if ttl is not None and lease is not None:
        raise Invalid("a key has a TTL or a lease, not both")
    return kv.Mutation(
        put=kv.Mutation.Put(
            key=key(name),
            value=data("the value", value),
            ttl_ms=None if ttl is None else ttl_ms(ttl),
            lease=0 if lease is None else integer("lease", lease, 1),
        )
    )


def _number(what: str, value: int) -> int:
    return integer(what, value, -(2**63), 2**63 - 1)


def add(name: Data, delta: int) -> kv.Mutation:
    return kv.Mutation(add=kv.Mutation.Add(key=key(name), delta=_number("delta", delta)))


def lower(name: Data, number: int) -> kv.Mutation:
    return kv.Mutation(min=kv.Mutation.Bound(key=key(name), number=_number("number", number)))


def raise_to(name: Data, number: int) -> kv.Mutation:
    return kv.Mutation(max=kv.Mutation.Bound(key=key(name), number=_number("number", number)))


def append(prefix: Prefix, value: Data) -> kv.Mutation:
    start = filled("the prefix", prefix.prefix if isinstance(prefix, Subspace) else prefix)
    return kv.Mutation(append=kv.Mutation.Append(prefix=start, value=data("the value", value)))


def delete(name: Data) -> kv.Mutation:
    return kv.Mutation(delete=key(name))


def delete_range(prefix: Prefix | None, start: Data | None, end: Data | None) -> kv.Mutation:
    keys = key_range(prefix, start, end)
    if (not keys.start and not keys.end) or prefix == Subspace():
        raise Invalid("a range delete needs a prefix, a start or an end that is not empty")
    return kv.Mutation(delete_range=keys)


def written_key(mutation: kv.Mutation) -> bytes:
    """Empty if it names no single key."""
    return mutation.put.key or mutation.add.key or mutation.delete or mutation.min.key or mutation.max.key
