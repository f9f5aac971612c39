"""Tuples, judged by FoundationDB's own package."""

from __future__ import annotations

import random
import struct
import uuid
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import fdb.tuple
import pytest

import neap


def element(draw: random.Random, depth: int) -> Any:
    def some(choices: bytes) -> bytes:
        return bytes(draw.choice(choices) for _ in range(draw.randrange(6)))

    makers: list[Callable[[], Any]] = [
        lambda: draw.choice([None, True, False]),
        lambda: some(b"\x00\x00\x01\x05a\xff"),
        lambda: "".join(draw.choice("\0aé\U0001f422") for _ in range(draw.randrange(6))),
        lambda: draw.choice([-1, 1]) * (256 ** draw.randrange(11) + draw.randint(-2, 2)),
        lambda: draw.choice([-1, 1]) * draw.getrandbits(draw.choice([7, 33, 64, 2040])),
        lambda: draw.choice([0.0, -0.0, float("inf"), *struct.unpack(">d", draw.randbytes(8))]),
        lambda: neap.Float32(draw.randint(-(2**20), 2**20) / 64),
        lambda: uuid.UUID(int=draw.getrandbits(128)),
        lambda: neap.Versionstamp(draw.getrandbits(63), draw.getrandbits(32)),
        lambda: tuple(element(draw, depth + 1) for _ in range(draw.randrange(4) if depth < 3 else 0)),
    ]
    return draw.choice(makers)()


def theirs(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(theirs, value))
    if isinstance(value, neap.Versionstamp):
        return fdb.tuple.Versionstamp.from_bytes(struct.pack(">QI", value.timestamp, value.place))
    return fdb.tuple.SingleFloat(float(value)) if isinstance(value, neap.Float32) else value


def test_random_tuples_agree_byte_for_byte(monkeypatch: pytest.MonkeyPatch) -> None:
    # Its tuple code names one class of the part that needs FoundationDB's C library.
    monkeypatch.setattr(fdb, "impl", SimpleNamespace(Value=SimpleNamespace), raising=False)
    draw = random.Random(1)
    for _ in range(20_000):
        elements = tuple(element(draw, 0) for _ in range(draw.randrange(5)))
        packed = neap.pack(elements)
        assert packed == fdb.tuple.pack(theirs(elements)), elements
        # Unlike `==`, this tells 1 from True and 0.0 from -0.0, and takes a NaN.
        assert repr(neap.unpack(packed)) == repr(elements)
        assert neap.pack(neap.unpack(packed)) == packed


def test_any_bytes_unpack_or_are_invalid() -> None:
    draw, refused = random.Random(2), 0
    for _ in range(20_000):
        packed = neap.pack((element(draw, 0), element(draw, 0)))
        try:
            neap.unpack(packed[: draw.randrange(len(packed))] + draw.randbytes(draw.randrange(3)))
        except neap.Invalid:
            refused += 1
    assert refused > 10_000
    with pytest.raises(neap.Invalid, match="too deep"):
        neap.unpack(b"\x05" * 16_000)


def test_what_is_no_tuple_is_refused_by_name() -> None:
    with pytest.raises(TypeError, match=r"\(item,\)"):
        neap.pack("order")  # type: ignore[arg-type]
    with pytest.raises(TypeError, match="dict"):
        neap.pack(({},))
    for bad in 256**255, "\ud800", neap.Versionstamp(-1):
        with pytest.raises(neap.Invalid):
            neap.pack((bad,))


def test_a_subspace_has_only_its_own_keys(db: neap.Client) -> None:
    space = neap.Subspace(("a",), prefix="app/")
    for key in space.prefix, space.pack((None,)), space.pack((7, "x")), b"app/" + neap.pack(("a\0", 1)):
        db.put(key, "")
    assert [space.unpack(entry.key) for entry in db.scan(space)] == [(None,), (7, "x")]
    db.delete_range(space)
    assert db.count() == 2
    with pytest.raises(neap.Invalid):
        db.delete_range(neap.Subspace())
