"""Reads and writes outside a transaction."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from contextlib import ExitStack
from datetime import timedelta
from pathlib import Path
from typing import Any

import pytest
from cluster import PATIENCE, Cluster, eventually

import neap

LARGE = b"x" * 700_000


def test_values_go_in_as_text_or_bytes_and_come_out_as_bytes(db: neap.Client) -> None:
    created = db.put("clé", "first")
    version = db.put("clé".encode(), bytearray(b"\0\xff"))
    db.put("empty", "")
    assert db.get_entry("clé") == neap.Entry("clé".encode(), b"\0\xff", version, created, 2, None, None)
    assert db.get_many(["empty", "absent", "clé"]) == [b"", None, b"\0\xff"]
    deleted = db.delete("clé")
    assert (db.get("clé"), db.get_entry("clé"), db.get("empty"), db.get_many([])) == (None, None, b"", [])
    history = [neap.Version(deleted, None), neap.Version(version, b"\0\xff"), neap.Version(created, b"first")]
    assert db.versions("clé")[:3] == history


def test_scans_counts_and_range_deletes(db: neap.Client) -> None:
    for key in [b"a", b"b/1", b"b/2", b"b/3", b"b0", b"c\xff", b"c\xff\xff", b"d", b"\xff"]:
        db.put(key, b"of " + key)

    def keys(*arguments: Any, **named: Any) -> list[bytes]:
        return [entry.key for entry in db.scan(*arguments, **named)]

    assert [entry.value for entry in db.scan("b/")] == [b"of b/1", b"of b/2", b"of b/3"]
    assert [entry.value for entry in db.scan("b/", keys_only=True)] == [b""] * 3
    assert keys("b/", reverse=True, limit=2) == [b"b/3", b"b/2"]
    assert keys(start="b/2", end="b0") == [b"b/2", b"b/3"]
    assert (keys(b"c\xff"), keys(b"\xff"), keys(limit=0)) == ([b"c\xff", b"c\xff\xff"], [b"\xff"], [])
    assert (db.count(), db.count("b/"), db.count(end="b")) == (9, 3, 1)
    db.delete_range("b/")
    db.delete_range(start="c")
    assert keys() == [b"a", b"b0"]


def test_reads_of_many_pages_see_one_snapshot(db: neap.Client) -> None:
    keys = [f"page/{number}" for number in range(5)]
    for key in keys:
        db.put(key, LARGE)
    assert db.get_many(keys + ["absent"] * 1500 + keys[:1]) == [LARGE] * 5 + [None] * 1500 + [LARGE]
    assert [entry.key for entry in db.scan(reverse=True, limit=4)] == [key.encode() for key in keys[:0:-1]]
    scan = db.scan("page/")
    first = next(scan)
    db.delete_range("page/")
    assert [entry.key.decode() for entry in [first, *scan]] == keys


def test_conditional_writes(db: neap.Client) -> None:
    first = db.put("key", "1", if_absent=True)
    with pytest.raises(neap.ConditionFailed) as failed:
        db.put("key", "2", if_absent=True)
    assert (failed.value.key, failed.value.timestamp) == (b"key", first)
    second = db.put("key", "3", if_version=first)
    with pytest.raises(neap.ConditionFailed):
        db.put("key", "4", if_version=first)
    with pytest.raises(neap.ConditionFailed):
        db.delete("key", if_version=first)
    assert db.get("key") == b"3"
    db.delete("key", if_version=second)
    assert db.get("key") is None


def test_adds(db: neap.Client) -> None:
    db.add("sum", 5)
    db.add("sum", -7)
    assert db.get("sum") == b"-2"
    db.put("sum", "text")
    with pytest.raises(neap.Invalid) as invalid:
        db.add("sum", 1)
    assert invalid.value.key == b"sum"


def test_a_key_with_a_ttl_goes_away(db: neap.Client) -> None:
    version = db.put("long", "", ttl=timedelta(hours=1))
    db.put("short", "", ttl=0.01)
    eventually("the expiry", lambda: db.get("short") is None)
    entry = db.get_entry("long")
    assert entry and entry.expires_at and (entry.expires_at >> 16) - (version >> 16) == 3_600_000


def test_reads_in_the_past(db: neap.Client) -> None:
    first = db.put("key", "old")
    with db.snapshot() as now, db.snapshot(stale=True) as stale:
        db.put("key", "new")
        db.put("later", "")
        with db.snapshot(at=first) as past, db.snapshot(ago=0) as present, db.snapshot(ago=0.5) as earlier:
            assert (past.timestamp, past.get("key"), past.count()) == (first, b"old", 1)
            assert present.get("key") == b"new" and earlier.timestamp < present.timestamp
        assert [entry.value for entry in now.scan()] == [b"old"]
        assert stale.get_many(["key", "later"]) == [b"old", None]
    with pytest.raises(neap.Invalid, match="closed"):
        now.get("key")


def test_snapshots_and_scans_hold_the_watermark(tmp_path: Path, loop: Any) -> None:
    """One test has both surfaces, since it waits out the shortest history twice."""
    with Cluster(tmp_path, 1, "--history", "5s") as cluster, ExitStack() as stack:
        plain = stack.enter_context(neap.connect(cluster.endpoints, timeout=PATIENCE))
        bridged = stack.enter_context(loop.call(neap.aio.connect, cluster.endpoints, timeout=PATIENCE))
        for number in range(4):
            plain.put(f"page/{number}", LARGE)
        scan, snapshot = plain.scan("page/"), bridged.snapshot()
        next(scan)
        deleted = plain.delete_range("page/")

        def pins() -> int:
            return len(cluster.cli("txn", "list")["transactions"])

        eventually("a pin from each", lambda: pins() == 2)
        eventually("the history to pass", lambda: int(cluster.cli("status")["cluster_time"]) > deleted + (7000 << 16))
        assert int(cluster.cli("gc")["watermark"]) < deleted
        assert (len(list(scan)), snapshot.count("page/")) == (3, 4)
        snapshot.close()
        eventually("the release", lambda: pins() == 0 and int(cluster.cli("gc")["watermark"]) >= deleted)
        for db in plain, bridged:
            with pytest.raises(neap.Expired):
                db.snapshot(at=snapshot.timestamp)
            with pytest.raises(neap.Expired):
                db.watch("key", after=snapshot.timestamp)


BAD_CALLS: list[tuple[Callable[[Any], object], type[Exception], str]] = [
    (lambda db: db.put("", "v"), neap.Invalid, "the key is empty"),
    (lambda db: db.put("k", 12), TypeError, "the value must be str or bytes, not int"),
    (lambda db: db.get("\ud800"), neap.Invalid, "surrogate"),
    (lambda db: db.get_many("key"), TypeError, "several keys"),
    (lambda db: db.put("k", "v", ttl=0), neap.Invalid, "ttl must be above 0"),
    (lambda db: db.put("k", "v", ttl=float("nan")), neap.Invalid, "ttl must be above 0"),
    (lambda db: db.put("k", "v", ttl="5s"), TypeError, "seconds or a timedelta"),
    (lambda db: db.put("k", "v", ttl=1, lease=1), neap.Invalid, "not both"),
    (lambda db: db.put("k", "v", if_absent=True, if_version=1), neap.Invalid, "not both"),
    (lambda db: db.put("k", "v", fence=17), TypeError, "fence must be a Lock"),
    (lambda db: db.put("k", bytes(3 << 20)), neap.Limit, "limit"),
    (lambda db: db.put("k", bytes(25 << 20)), neap.Limit, "limit"),
    (lambda db: db.add("k", 2**63), neap.Invalid, "delta must be from"),
    (lambda db: db.delete_range(""), neap.Invalid, "needs a prefix"),
    (lambda db: db.delete_range(start="a", end=""), neap.Invalid, "end is empty"),
    (lambda db: db.scan("a", end="b"), neap.Invalid, "not both"),
    (lambda db: db.scan(start="b", end="a"), neap.Invalid, "start is after end"),
    (lambda db: db.scan(limit=-1), neap.Invalid, "limit must be from 0"),
    (lambda db: db.watch("k", prefix="k"), neap.Invalid, "only one"),
    (lambda db: db.snapshot(at=1, stale=True), neap.Invalid, "at most one"),
    (lambda db: db.begin(isolation="dirty"), neap.Invalid, "serializable, snapshot, read-committed"),
    (lambda db: db.lock(""), neap.Invalid, "name of a lock"),
    (lambda db: db.resolve("nonsense"), neap.Invalid, "request id"),
]


def test_bad_input_is_refused_with_its_cause(db: neap.Client) -> None:
    for call, kind, words in BAD_CALLS:
        with pytest.raises(kind, match=words):
            call(db)
    assert db.count() == 0
    db.close()
    with pytest.raises(neap.Invalid, match="the client is closed"):
        db.put("k", "v")


def test_both_surfaces_have_the_same_calls() -> None:
    def described(member: Any) -> object:
        parameters = inspect.signature(member).parameters.values() if inspect.isfunction(member) else []
        assert member.__doc__
        return [(parameter.name, parameter.kind, parameter.default) for parameter in parameters]

    def surface(module: Any, name: str) -> object:
        members = inspect.getmembers(getattr(module, name))
        return described(getattr(module, name)), {key: described(value) for key, value in members if key[0] != "_"}

    for name in neap.aio.__all__:
        assert surface(neap, name) == surface(neap.aio, name)
