from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor

import pytest
from cluster import PATIENCE, eventually
from conftest import Connect
from proxy import Proxy

import neap


def changes(commit: neap.Commit) -> list[tuple[bytes, bytes | None]]:
    return [(event.key, event.value) for event in commit.events]


def test_a_watch_delivers_whole_commits_in_order(db: neap.Client) -> None:
    with db.watch(prefix="job/") as jobs, db.watch("job/2") as one, db.watch(start="k") as rest:
        with db.begin() as txn:
            for key in "job/2", "job/1", "job/22", "other":
                txn.put(key, "")
        deleted = db.delete("job/2")
        assert changes(next(jobs)) == [(b"job/1", b""), (b"job/2", b""), (b"job/22", b"")]
        assert txn.commit() <= jobs.position < deleted
        assert [changes(next(one)) for _ in range(2)] == [[(b"job/2", b"")], [(b"job/2", None)]]
        assert changes(next(rest)) == [(b"other", b"")]
        assert one.poll(0.05) is None
    with db.watch(prefix="job/", after=jobs.position) as resumed:
        assert next(resumed) == neap.Commit(deleted, (neap.Event(b"job/2", None, None),))


def test_a_quiet_watch_moves_its_position(db: neap.Client) -> None:
    with db.watch("quiet") as watch:
        version = db.put("other", "")
        eventually("a progress mark", lambda: watch.poll(0) is None and watch.position >= version)


def test_previous_values_may_pass_four_mebibytes(db: neap.Client) -> None:
    old, new = b"o" * (2 << 20), b"n" * (2 << 20)
    db.put("large", old)
    before = db.get_entry("large")
    with db.watch("large", previous=True) as watch:
        db.put("large", new)
        assert next(watch).events == (neap.Event(b"large", db.get_entry("large"), before),)


def test_a_commit_in_parts_arrives_whole_across_a_broken_connection(
    proxy: Proxy, connect: Connect, db: neap.Client
) -> None:
    keys = [f"part/{number:02}".encode() for number in range(40)]
    with connect(proxy.endpoint).watch(prefix="part/") as watch:
        with db.begin() as txn:
            for key in keys:
                txn.put(key, bytes(100_000))
        # This takes in one response at most, and the commit has many.
        assert watch.poll(0) is None
        eventually("the first part", lambda: watch.poll(0) is None and parts_received(watch))
        proxy.cut()
        last = db.put("part/last", "")
        assert [event.key for event in next(watch).events] == keys
        assert next(watch).timestamp == last


def parts_received(watch: neap.Watch) -> int:
    return len(watch._core._parts)


def test_a_watch_may_be_read_again_after_an_outage(proxy: Proxy, connect: Connect, db: neap.Client) -> None:
    with connect(proxy.endpoint, timeout=1).watch("key") as watch:
        proxy.flowing.clear()
        proxy.cut()
        version = db.put("key", "")
        with pytest.raises(neap.Unavailable):
            next(watch)
        proxy.flowing.set()

        def read() -> neap.Commit | None:
            try:
                return next(watch)
            except neap.Unavailable:
                return None

        assert eventually("the commit", read).timestamp == version


def test_closing_ends_the_iteration(db: neap.Client, threads: ThreadPoolExecutor) -> None:
    watches = [db.watch("key"), db.watch("key")]
    readers = [threads.submit(lambda watch: list(watch), watch) for watch in watches]
    version = db.put("key", "")
    eventually("the commit", lambda: all(watch.position >= version for watch in watches))
    watches[0].close()
    assert len(readers[0].result(PATIENCE)) == 1
    db.close()
    assert len(readers[1].result(PATIENCE)) == 1
