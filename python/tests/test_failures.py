"""Lost replies, refusals, and nodes that die or hang."""

from __future__ import annotations

import pickle
import time
import uuid
from types import SimpleNamespace

import pytest
from cluster import Cluster, free_address
from conftest import Connect
from proxy import Proxy
from relay import Forward, Refusal, Relay

import neap
from neap._proto import kv_pb2 as kv


def test_a_write_whose_reply_is_lost_applies_once(proxy: Proxy, connect: Connect) -> None:
    def body(txn: neap.Transaction) -> None:
        txn.get("other")
        txn.add("sent-early", 1)
        assert txn.get("sent-early") == b"1"
        txn.add("sent-last", 1)

    db = connect(proxy.endpoint)
    proxy.lose_once(b"sum")
    version = db.add("sum", 1)
    proxy.lose_once(b"claim")
    db.put("claim", "", if_absent=True)
    for marker in b"sent-early", b"sent-last":
        db.delete_range("sent-")
        proxy.lose_once(marker)
        db.transact(body)
        assert db.get_many(["sent-early", "sent-last"]) == [b"1", b"1"]
    assert len(proxy.lost) == 4
    assert db.get_entry("sum") == neap.Entry(b"sum", b"1", version, version, 1, None, None)


def test_an_unknown_outcome_is_never_run_again_and_can_be_resolved(
    proxy: Proxy, connect: Connect, db: neap.Client
) -> None:
    runs = []

    def body(txn: neap.Transaction) -> None:
        runs.append(txn.get("other"))
        txn.add("sum", 1)

    proxy.lose = lambda request: b"sum" in request
    with pytest.raises(neap.OutcomeUnknown) as unknown:
        connect(proxy.endpoint, timeout=2).transact(body)
    assert db.resolve(unknown.value.request_id) == db.versions("sum")[0].timestamp
    assert (db.get("sum"), runs) == (b"1", [None])
    assert pickle.loads(pickle.dumps(unknown.value)).request_id == unknown.value.request_id


@pytest.mark.parametrize("applied", [True, False])
def test_a_refusal_after_a_doubtful_attempt_is_checked(relay: Relay, connect: Connect, applied: bool) -> None:
    def handle(name: str, request: bytes, forward: Forward) -> bytes:
        if name != "Write":
            return forward(request)
        if relay.calls.count("Write") > 1:
            raise Refusal("OUT_OF_SPACE")
        if applied:
            forward(request)
        raise Refusal("OUTCOME_UNKNOWN")

    relay.handle = handle
    db = connect(relay.endpoint)
    if applied:
        assert db.put("key", "") == db.versions("key")[0].timestamp
    else:
        with pytest.raises(neap.OutOfSpace):
            db.put("key", "")
        assert db.get("key") is None


def test_each_kind_of_error_has_its_exception(relay: Relay, connect: Connect) -> None:
    db = connect(relay.endpoint, timeout=1.5)
    for kind, exception in {
        "INTERNAL": neap.Internal,
        "INVALID": neap.Invalid,
        "LIMIT": neap.Limit,
        "CONFLICT": neap.Conflict,
        "EXPIRED": neap.Expired,
        "UNAVAILABLE": neap.Unavailable,
        "OUT_OF_SPACE": neap.OutOfSpace,
        "CONDITION_FAILED": neap.ConditionFailed,
        "UNAUTHENTICATED": neap.Unauthenticated,
        "PERMISSION_DENIED": neap.PermissionDenied,
        "BUSY": neap.Busy,
    }.items():

        def refuse(name: str, request: bytes, forward: Forward, kind: str = kind) -> bytes:
            raise Refusal(kind, key=b"key", timestamp=7)

        relay.handle = refuse
        with pytest.raises(neap.Error, match=kind) as raised:
            db.get("key")
        assert (raised.type, raised.value.key, raised.value.timestamp) == (exception, b"key", 7)


def test_request_ids_follow_cluster_time(relay: Relay, connect: Connect, monkeypatch: pytest.MonkeyPatch) -> None:
    times_ms: list[int] = []

    def handle(name: str, request: bytes, forward: Forward) -> bytes:
        if name == "Write":
            request_id = uuid.UUID(kv.WriteRequest.FromString(request).request_id)
            assert request_id.version == 7
            times_ms.append(request_id.int >> 80)
            if len(times_ms) == 1:
                raise Refusal("STALE_REQUEST_ID", timestamp=(times_ms[0] + 3_600_000) << 16)
        return forward(request)

    relay.handle, real_time = handle, time.time
    with monkeypatch.context() as patch:
        patch.setattr(
            "neap._core.request_ids.time", SimpleNamespace(time=lambda: real_time() - 86_400, monotonic=time.monotonic)
        )
        committed_ms = connect(relay.endpoint).put("key", "") >> 16
    first, second = times_ms
    assert abs(first - committed_ms) < 120_000 and second >= first + 3_600_000


def test_calls_pass_over_nodes_that_refuse_or_hang(proxy: Proxy, node: Cluster, connect: Connect) -> None:
    db = connect([free_address(), proxy.endpoint, *node.endpoints])
    with db.watch("sum") as watch:
        proxy.flowing.clear()
        version = db.add("sum", 1)
        assert next(watch).timestamp == version
    proxy.flowing.set()
    assert db.get("sum") == b"1"


def test_a_write_that_no_node_was_sent_is_unavailable(node: Cluster, connect: Connect) -> None:
    with Proxy(node.endpoints[0]) as proxy:
        db = connect(proxy.endpoint, timeout=1)
    with pytest.raises(neap.Unavailable, match=proxy.endpoint):
        db.get("key")
    with pytest.raises(neap.Unavailable):
        db.put("key", "")


def test_work_goes_on_when_its_node_dies(trio: Cluster, connect: Connect) -> None:
    leader, runs = trio.leader(), []
    db = connect(trio.endpoints[leader:] + trio.endpoints[:leader])
    for number in range(4):
        db.put(f"page/{number}", bytes(700_000))
    holder = connect(trio.endpoints[leader:] + trio.endpoints[:leader])
    scan, watch, lock = db.scan("page/"), db.watch("sum"), db.lock("lock", ttl=60)
    next(scan)
    before = db.add("sum", 1)

    def body(txn: neap.Transaction) -> None:
        runs.append(txn.get("sum"))
        if len(runs) == 1:
            trio.kill(leader)
        txn.add("sum", 1)

    holder.transact(body)
    after = db.add("sum", 1, fence=lock)
    assert len(runs) > 1 and len(list(scan)) == 3
    commits = [next(watch) for _ in range(3)]
    assert [commit.events[0].value for commit in commits] == [b"1", b"2", b"3"]
    assert (commits[0].timestamp, commits[2].timestamp) == (before, after)


def test_a_stale_snapshot_needs_no_quorum(trio: Cluster, connect: Connect) -> None:
    leader = trio.leader()
    connect(trio.endpoints).put("key", "value")
    for node in {0, 1, 2} - {leader}:
        trio.kill(node)
    with connect(trio.endpoints).snapshot(stale=True) as stale:
        assert (stale.get("key"), stale.count()) == (b"value", 1)
    with pytest.raises(neap.Unavailable):
        connect(trio.endpoints[leader], timeout=1).get("key")
