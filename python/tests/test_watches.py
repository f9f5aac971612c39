from __future__ import annotations

import itertools
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import pytest
from cluster import PATIENCE, Cluster, eventually
from conftest import Connect
from proxy import Proxy

import neap
from neap._core import watch as watch_module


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
        core = watch._core
        parts_at_cut: list[int] = []
        take_in = core._take_in

        def cut_after_the_first_part(message: bytes) -> None:
            take_in(message)
            if core._parts and not parts_at_cut:
                parts_at_cut.append(len(core._parts))
                proxy.cut()
                # Or else the other parts could still come out of a buffer.
                core._drop_source()

        core._take_in = cut_after_the_first_part  # type: ignore[method-assign]
        with db.begin() as txn:
            for key in keys:
                txn.put(key, bytes(100_000))
        last = db.put("part/last", "")
        assert [event.key for event in next(watch).events] == keys
        assert next(watch).timestamp == last
        assert 0 < parts_at_cut[0] < len(keys)


def test_ctrl_c_while_a_message_is_taken_in_loses_and_repeats_nothing(
    node: Cluster, monkeypatch: pytest.MonkeyPatch
) -> None:
    event, decoded = watch_module._event, itertools.count()

    def interrupted_at_the_third(*arguments: Any) -> neap.Event:
        if next(decoded) == 2:
            raise KeyboardInterrupt
        return event(*arguments)

    monkeypatch.setattr(watch_module, "_event", interrupted_at_the_third)
    with neap.connect(node.endpoints, timeout=PATIENCE) as db:
        versions = [db.put("key", str(number)) for number in range(5)]
        with db.watch("key", after=versions[0] - 1) as watch:
            with pytest.raises(KeyboardInterrupt):
                next(watch)
            versions.append(db.put("key", "last"))
            assert [next(watch).timestamp for _ in versions] == versions


def test_a_second_reader_is_refused(db: neap.Client, threads: ThreadPoolExecutor) -> None:
    with db.watch("key") as watch:
        first = threads.submit(next, watch)
        eventually("the first reader", watch._core._reader.locked)
        with pytest.raises(neap.Invalid, match="being read"):
            watch.poll(0)
        version = db.put("key", "")
        assert first.result(PATIENCE).timestamp == version


def test_a_poll_that_does_not_wait_reads_past_the_progress_marks(
    db: neap.Client, monkeypatch: pytest.MonkeyPatch
) -> None:
    with db.watch("key") as unread, db.watch("key") as clock:
        later = clock.position + (3000 << 16)
        eventually("three progress marks", lambda: clock.poll(0) is None and clock.position > later)
        version = db.put("key", "")
        # So that the test does not depend on how soon a busy machine hands a message over.
        monkeypatch.setattr(watch_module, "_HANDOVER_SECONDS", PATIENCE)
        commit = unread.poll(0)
        assert commit and commit.timestamp == version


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
