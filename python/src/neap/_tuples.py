"""Tuples as keys, in FoundationDB's encoding: packed tuples sort as the tuples do."""

from __future__ import annotations

import re
import struct
from dataclasses import dataclass
from typing import Any
from uuid import UUID

from neap._errors import Invalid

_NONE, _BYTES, _STR, _NESTED = 0x00, 0x01, 0x02, 0x05
_LONG_NEGATIVE, _ZERO, _LONG_POSITIVE = 0x0B, 0x14, 0x1D
_FLOAT32, _FLOAT, _FALSE, _TRUE, _UUID, _VERSIONSTAMP = 0x20, 0x21, 0x26, 0x27, 0x30, 0x33
# A zero byte ends a string or a nested tuple, so inside one it is followed by 0xff.
_ESCAPED_ZERO = b"\x00\xff"
_END = re.compile(b"\x00(?!\xff)")
_DEPTH_MAX = 100


@dataclass(frozen=True, order=True)
class Versionstamp:
    """The tuple element that an append ends its key with. Versionstamps rise in commit order."""

    timestamp: int
    """The timestamp of the commit."""
    place: int = 0
    """How many appends came before this one in the commit."""

    def __str__(self) -> str:
        return f"{self.timestamp}-{self.place}"


class Float32(float):
    """A float that is packed in 32 bits, as other languages' can be. A plain `float` takes 64."""


def pack(elements: tuple[Any, ...]) -> bytes:
    """The bytes of a tuple of `None`, `bytes`, `str`, `int`, `float`, `bool`, `UUID`, `Versionstamp` and tuples."""
    if not isinstance(elements, (tuple, list)):
        raise TypeError(f"pack takes a tuple, such as (item,), not {type(elements).__name__}")
    try:
        return b"".join(_pack(element, 0) for element in elements)
    except (UnicodeEncodeError, OverflowError, struct.error) as cause:
        raise Invalid(f"cannot pack the tuple: {cause}") from None


def _pack(element: object, depth: int) -> bytes:
    if element is None:
        return _ESCAPED_ZERO if depth else bytes([_NONE])
    if isinstance(element, bool):
        return bytes([_TRUE if element else _FALSE])
    if isinstance(element, int):
        return _pack_int(element)
    if isinstance(element, (str, bytes, bytearray, memoryview)):
        code, raw = (_STR, element.encode()) if isinstance(element, str) else (_BYTES, bytes(element))
        return bytes([code]) + raw.replace(b"\0", _ESCAPED_ZERO) + b"\0"
    if isinstance(element, float):
        code, raw = (
            (_FLOAT32, struct.pack(">f", element))
            if isinstance(element, Float32)
            else (_FLOAT, struct.pack(">d", element))
        )
        return bytes([code]) + _flip(raw, is_negative=raw[0] >= 0x80)
    if isinstance(element, UUID):
        return bytes([_UUID]) + element.bytes
    if isinstance(element, Versionstamp):
        return struct.pack(">BQI", _VERSIONSTAMP, element.timestamp, element.place)
    if not isinstance(element, (tuple, list)):
        raise TypeError(f"a tuple cannot hold a {type(element).__name__}")
    if depth == _DEPTH_MAX:
        raise Invalid("cannot pack the tuple: it is nested too deep")
    return bytes([_NESTED]) + b"".join(_pack(inner, depth + 1) for inner in element) + b"\0"


def _pack_int(number: int) -> bytes:
    length = (number.bit_length() + 7) // 8
    if length > 255:
        raise Invalid("cannot pack an integer of more than 255 bytes")
    digits = (number if number >= 0 else number + 256**length - 1).to_bytes(length, "big")
    # FoundationDB's own libraries give 2**64 - 1 the long form, though it would fit the short one.
    if abs(number) < 2**64 - 1:
        return bytes([_ZERO + length if number >= 0 else _ZERO - length]) + digits
    return bytes([_LONG_POSITIVE, length] if number >= 0 else [_LONG_NEGATIVE, 255 - length]) + digits


def _flip(raw: bytes, *, is_negative: bool) -> bytes:
    """Turns a float's bytes into ones that sort as it does, or back."""
    return bytes(255 - byte for byte in raw) if is_negative else bytes([raw[0] ^ 0x80]) + raw[1:]


def unpack(packed: bytes) -> tuple[Any, ...]:
    """The tuple that `packed` holds. It raises `Invalid` if that is no tuple."""
    if not isinstance(packed, (bytes, bytearray, memoryview)):
        raise TypeError(f"unpack takes bytes, not {type(packed).__name__}")
    try:
        return _Unpacker(bytes(packed)).elements(0)
    except ValueError as cause:
        raise Invalid(f"{bytes(packed[:120])!r} is not a tuple: {cause}") from None


class _Unpacker:
    def __init__(self, packed: bytes) -> None:
        self._packed = packed
        self._at = 0

    def _take(self, count: int) -> bytes:
        self._at += count
        if self._at > len(self._packed):
            raise ValueError("it is cut off")
        return self._packed[self._at - count : self._at]

    def elements(self, depth: int) -> tuple[Any, ...]:
        if depth > _DEPTH_MAX:
            raise ValueError("it is nested too deep")
        found = []
        while depth or self._at < len(self._packed):
            (code,) = self._take(1)
            if code == _NONE and depth:
                if not self._packed.startswith(b"\xff", self._at):
                    break
                self._at += 1
            found.append(self._element(code, depth))
        return tuple(found)

    def _element(self, code: int, depth: int) -> Any:
        if code in (_NONE, _FALSE, _TRUE):
            return None if code == _NONE else code == _TRUE
        if code in (_BYTES, _STR):
            end = _END.search(self._packed, self._at)
            raw = self._take((end.end() if end else len(self._packed) + 1) - self._at)[:-1].replace(
                _ESCAPED_ZERO, b"\0"
            )
            return raw.decode() if code == _STR else raw
        if code == _NESTED:
            return self.elements(depth + 1)
        if _LONG_NEGATIVE <= code <= _LONG_POSITIVE:
            length = abs(code - _ZERO)
            if code in (_LONG_NEGATIVE, _LONG_POSITIVE):
                length = self._take(1)[0] ^ (255 if code < _ZERO else 0)
            number = int.from_bytes(self._take(length), "big")
            return number if code >= _ZERO else number - 256**length + 1
        if code in (_FLOAT32, _FLOAT):
            kind, layout = (Float32, ">f") if code == _FLOAT32 else (float, ">d")
            raw = self._take(struct.calcsize(layout))
            return kind(*struct.unpack(layout, _flip(raw, is_negative=raw[0] < 0x80)))
        if code == _UUID:
            return UUID(bytes=self._take(16))
        if code == _VERSIONSTAMP:
            return Versionstamp(*struct.unpack(">QI", self._take(12)))
        raise ValueError(f"{code:#04x} is no type code")


class Subspace:
    """The keys that are one prefix followed by a tuple. It can be given where a call takes a prefix.

    Its prefix is `elements`, packed. Before those can come any `prefix`, such as one that a token has the right to.
    """

    def __init__(self, elements: tuple[Any, ...] = (), *, prefix: str | bytes = b"") -> None:
        self._prefix = (prefix.encode() if isinstance(prefix, str) else prefix) + pack(elements)

    @property
    def prefix(self) -> bytes:
        """What its keys start with."""
        return self._prefix

    @property
    def range(self) -> tuple[bytes, bytes]:
        """The start and end of its keys. The prefix by itself is not one of them."""
        return self._prefix + b"\x00", self._prefix + b"\xff"

    def subspace(self, elements: tuple[Any, ...]) -> Subspace:
        """The part of this subspace that goes on with `elements`."""
        return Subspace(elements, prefix=self._prefix)

    def pack(self, elements: tuple[Any, ...]) -> bytes:
        """The key of a tuple in this subspace."""
        return self._prefix + pack(elements)

    def unpack(self, key: bytes) -> tuple[Any, ...]:
        """The tuple that follows the prefix in `key`."""
        if not key.startswith(self._prefix):
            raise Invalid(f"key {key[:120]!r} is not in {self!r}")
        return unpack(key[len(self._prefix) :])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Subspace) and other._prefix == self._prefix

    def __hash__(self) -> int:
        return hash(self._prefix)

    def __repr__(self) -> str:
        return f"Subspace(prefix={self._prefix!r})"
