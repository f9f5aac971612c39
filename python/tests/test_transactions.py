from __future__ import annotations

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

import pytest
from cluster import PATIENCE, Cluster
from conftest import Connect
from relay import Forward, Refusal, Relay

import neap
from neap._proto import kv_pb2 as kv


def increment(txn: neap.Transaction) -> int:
    value = int(txn.get("counter") or 0) + 1
    txn.put("counter", str(value))
    return value


def test_a_transaction_sees_its_own_writes_and_others_do_not(db: neap.Client) -> None:
    db.put("old/1", "")
    db.put("gone", "")
    lease = db.grant_lease(600)
    with db.begin() as txn:
        txn.put("new", "1", ttl=600)
        txn.add("new", 2)
        assert txn.get("new") == b"3"
        txn.delete_range("old/")
        assert txn.get_many(["old/1", "gone"]) == [None, b""]
        txn.delete("gone")
        txn.put("leased", "", lease=lease)
        assert ([entry.key for entry in txn.scan()], txn.count()) == ([b"leased", b"new"], 2)
        assert [entry.key for entry in db.scan()] == [b"gone", b"old/1"]
    leased, new = db.scan()
    assert (leased.lease, new.value, new.version) == (lease, b"3", txn.commit()) and new.expires_at
    with pytest.raises(neap.Invalid, match="over"):
        txn.put("late", "")


def test_a_rollback_or_an_exception_writes_nothing(db: neap.Client) -> None:
    def fails(txn: neap.Transaction) -> None:
        increment(txn)
        raise KeyError("mine")

    with db.begin() as txn:
        increment(txn)
        txn.rollback()
    with pytest.raises(neap.Invalid, match="rolled back"):
        txn.commit()
    with pytest.raises(KeyError), db.begin() as txn:
        fails(txn)
    with pytest.raises(KeyError):
        db.transact(fails)
    assert db.count() == 0


def test_closing_the_client_rolls_back(db: neap.Client, node: Cluster) -> None:
    before, txn = len(node.open_transactions()), db.begin()
    increment(txn)
    assert len(node.open_transactions()) == before + 1
    db.close()
    assert len(node.open_transactions()) == before


def test_the_snapshot_is_that_of_the_first_read_or_a_past_one(db: neap.Client) -> None:
    first = db.put("key", "1")
    with db.begin() as txn:
        db.put("key", "2")
        assert txn.snapshot is None
        assert txn.get("key") == b"2"
        db.put("key", "3")
        assert txn.get("key") == b"2"
    with db.begin(at=first) as txn:
        assert (txn.get("key"), txn.snapshot) == (b"1", first)
    with pytest.raises(neap.Conflict), db.begin(at=first) as txn:
        txn.put("key", "blind")


def test_the_isolation_level_decides_what_conflicts(db: neap.Client) -> None:
    def race(isolation: Any, written: str) -> None:
        with db.begin(isolation=isolation) as txn:
            txn.get("read")
            db.put("read", "theirs")
            txn.put(written, "mine")

    with pytest.raises(neap.Conflict) as conflict:
        race("serializable", "other")
    assert (conflict.value.key, conflict.value.timestamp) == (b"read", db.versions("read")[0].timestamp)
    race("snapshot", "other")
    with pytest.raises(neap.Conflict):
        race("snapshot", "read")
    race("read-committed", "read")
    assert db.get_many(["read", "other"]) == [b"mine", b"mine"]


def test_transact_loses_no_update(db: neap.Client, threads: ThreadPoolExecutor) -> None:
    assert sorted(threads.map(lambda _: db.transact(increment), range(40))) == list(range(1, 41))


def test_a_swallowed_failure_still_stops_the_commit(db: neap.Client) -> None:
    def body(txn: neap.Transaction) -> None:
        txn.put("large", bytes(3 << 20))
        with suppress(neap.Limit):
            txn.get("large")

    with pytest.raises(neap.Limit):
        db.transact(body)


def test_a_transaction_takes_the_fewest_round_trips(relay: Relay, connect: Connect) -> None:
    def unrelated_write_first(txn: neap.Transaction) -> None:
        txn.put("other", "")
        increment(txn)

    db = connect(relay.endpoint)
    for body, calls in [
        (increment, ["Get", "Write"]),
        (unrelated_write_first, ["Get", "Write"]),
        (lambda txn: txn.put("counter", txn.get_for_update("counter") or ""), ["Get", "Write"]),
        (lambda txn: txn.add("counter", txn.count()), ["ScanPage", "Write"]),
        (lambda txn: txn.add("counter", 1), ["Write"]),
    ]:
        relay.calls.clear()
        db.transact(body)
        assert relay.calls == calls
    assert db.get("counter") == b"5"


def test_after_a_conflict_transact_takes_a_turn(relay: Relay, connect: Connect, db: neap.Client) -> None:
    turns, runs = [], []

    def note(name: str, request: bytes, forward: Forward) -> bytes:
        if name == "Get" and (get := kv.GetRequest.FromString(request)).for_update:
            turns.append(get.key)
        return forward(request)

    def body(txn: neap.Transaction) -> None:
        runs.append(increment(txn))
        if len(runs) == 1:
            db.put("counter", "10")

    relay.handle = note
    connect(relay.endpoint).transact(body)
    assert (runs, turns, db.get("counter")) == ([1, 11], [b"counter"], b"11")


def test_transact_gives_up_on_repeated_expiry(db: neap.Client) -> None:
    runs = []

    def body(txn: neap.Transaction) -> None:
        runs.append(increment(txn))
        txn.put("key", "", lease=404)

    with pytest.raises(neap.Expired):
        db.transact(body)
    assert runs == [1] * 4


def first_release(name: str, request: bytes, forward: Forward) -> bytes:
    """Drops the fields that a node of release 0.1 does not know."""
    known: dict[str, Any] = {
        "Get": (kv.GetRequest, ["begin"]),
        "MultiGet": (kv.MultiGetRequest, ["begin"]),
        "ScanPage": (kv.ScanRequest, ["begin", "keys_only", "count_only"]),
        "Write": (kv.WriteRequest, ["commit"]),
    }
    if name not in known:
        return forward(request)
    message = known[name][0].FromString(request)
    for field in known[name][1]:
        message.ClearField(field)
    return forward(message.SerializeToString())


def test_a_node_that_ignores_the_short_path(relay: Relay, connect: Connect, db: neap.Client) -> None:
    relay.handle = first_release
    old = connect(relay.endpoint)
    relay.calls.clear()
    assert old.transact(increment) == 1
    assert relay.calls == ["Get", "Begin", "Get", "Write", "Commit"]
    old.transact(lambda txn: txn.add("counter", int(txn.get_for_update("counter") or 0)))
    old.transact(lambda txn: txn.add("counter", txn.count()))
    assert (db.get("counter"), [entry.value for entry in old.scan(keys_only=True)]) == (b"3", [b""])
    with pytest.raises(neap.Conflict), old.begin() as txn:
        txn.get_many(["counter"])
        db.put("counter", "0")
        txn.put("other", "")


def test_a_cluster_that_refuses_the_short_commit(relay: Relay, connect: Connect) -> None:
    def half_upgraded(name: str, request: bytes, forward: Forward) -> bytes:
        if name == "Write" and kv.WriteRequest.FromString(request).commit:
            raise Refusal("UNAVAILABLE")
        return forward(request)

    relay.handle = half_upgraded
    db = connect(relay.endpoint)
    relay.calls.clear()
    db.transact(lambda txn: txn.add("counter", txn.count() + 1))
    assert (relay.calls[1:], db.get("counter")) == (["Write", "Write", "Commit"], b"1")
    relay.calls.clear()
    assert (db.transact(increment), relay.calls) == (2, ["Get", "Write", "Commit"])


def test_a_commit_that_is_resent_to_an_old_node_is_not_run_again(relay: Relay, connect: Connect) -> None:
    def upgraded_only_at_first(name: str, request: bytes, forward: Forward) -> bytes:
        if name == "Write" and relay.calls.count("Write") == 1:
            forward(request)
            raise Refusal("OUTCOME_UNKNOWN")
        return first_release(name, request, forward) if name == "Write" else forward(request)

    relay.handle = upgraded_only_at_first
    db = connect(relay.endpoint)
    assert (db.transact(increment), db.get("counter")) == (1, b"1")
    assert "Resolve" in relay.calls


def test_a_body_that_yields_is_refused_and_its_stop_iteration_passes(node: Cluster) -> None:
    def yields(txn: neap.Transaction) -> Iterator[None]:
        txn.put("key", "")
        yield

    def stops(txn: neap.Transaction) -> neap.Entry:
        txn.put("key", "")
        return next(txn.scan("none/"))

    with neap.connect(node.endpoints, timeout=PATIENCE) as db:
        with pytest.raises(TypeError, match="generator"):
            db.transact(yields)
        with pytest.raises(StopIteration):
            db.transact(stops)
        assert db.count() == 0
