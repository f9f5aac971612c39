"""Concurrent calls go together, and each still gets its own answer, once."""

from __future__ import annotations

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import pytest
from cluster import PATIENCE
from conftest import Connect
from proxy import Proxy
from relay import Relay

import neap

CALLERS = 8


def together(threads: ThreadPoolExecutor, times: int, work: Callable[[int], object]) -> None:
    """Has each caller do `work` so many times. It is given the caller's number."""
    list(threads.map(lambda caller: [work(caller) for _ in range(times)], range(CALLERS), timeout=PATIENCE))


def test_concurrent_calls_share_their_round_trips(proxy: Proxy, connect: Connect, threads: ThreadPoolExecutor) -> None:
    def count(request: bytes) -> bool:
        round_trips.append(request)
        return False

    def work(caller: int) -> None:
        value = str(time.monotonic_ns()).encode()
        db.put(f"key/{caller}", value)
        assert db.get(f"key/{caller}") == value
        assert db.get_many(["absent", f"key/{caller}"]) == [None, value]
        with pytest.raises(neap.ConditionFailed):
            db.put(f"key/{caller}", "", if_absent=True)

    round_trips: list[bytes] = []
    db, proxy.lose = connect(proxy.endpoint), count
    together(threads, 100, work)
    calls = CALLERS * 100 * 4
    assert len(round_trips) < calls // 2


def test_writes_apply_once_while_the_stream_is_cut(proxy: Proxy, connect: Connect, threads: ThreadPoolExecutor) -> None:
    def work(caller: int) -> None:
        version = db.add("sum", 1)
        if caller == 0 and len(versions) > 100 * (len(cuts) + 1):
            proxy.cut()
            cuts.append(version)
        versions.append(version)

    versions: list[int] = []
    cuts: list[int] = []
    db = connect(proxy.endpoint)
    together(threads, 100, work)
    assert cuts
    assert db.get("sum") == str(CALLERS * 100).encode()
    assert len(set(versions)) == CALLERS * 100


def test_a_large_value_goes_by_itself_among_small_ones(db: neap.Client, threads: ThreadPoolExecutor) -> None:
    def work(caller: int) -> None:
        value = bytes([caller]) * (1 << 20 if caller == 0 else 10)
        db.put(f"key/{caller}", value)
        assert db.get(f"key/{caller}") == value

    together(threads, 20, work)


def test_calls_go_alone_where_the_stream_is_refused(
    relay: Relay, connect: Connect, threads: ThreadPoolExecutor
) -> None:
    db = connect(relay.endpoint)
    together(threads, 20, lambda _: db.add("sum", 1))
    assert db.get("sum") == str(CALLERS * 20).encode()
    assert relay.calls.count("Write") == CALLERS * 20
