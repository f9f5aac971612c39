"""Appends, bounds, peeks, pages, deadlines, feeds and queues."""

from __future__ import annotations

import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from cluster import Cluster, eventually
from conftest import Connect
from proxy import Proxy

import neap

LOG = neap.Subspace(("log",))


def test_appends_rise_and_bounds_only_tighten(db: neap.Client) -> None:
    def body(txn: neap.Transaction) -> bytes | None:
        txn.append(LOG, "second")
        txn.append(LOG, "third")
        txn.min("low", 7)
        txn.max("high", 7)
        return txn.get("low")

    first = db.append(LOG, "first")
    db.min("low", 9)
    db.max("high", 9)
    low, committed = db.transact(body, return_timestamp=True)
    assert (low, db.get_many(["low", "high"])) == (b"7", [b"7", b"9"])
    assert [(entry.key, entry.value) for entry in db.scan(LOG)] == [
        (first, b"first"),
        (LOG.pack((neap.Versionstamp(committed, 0),)), b"second"),
        (LOG.pack((neap.Versionstamp(committed, 1),)), b"third"),
    ]


@pytest.mark.parametrize("peeks", [True, False])
def test_only_a_read_that_is_no_peek_conflicts(db: neap.Client, peeks: bool) -> None:
    runs = []

    def body(txn: neap.Transaction) -> None:
        runs.append((txn.peek("a"), list(txn.peek_scan("b")) if peeks else list(txn.scan("b"))))
        if len(runs) == 1:
            db.put("a", "")
            db.put("b", "")
        txn.put("c", "")

    db.transact(body)
    assert len(runs) == (1 if peeks else 2)


def test_a_cursor_goes_on_from_its_key(db: neap.Client) -> None:
    for key in b"k\xfb\xff", b"k1", b"k2", b"k3", b"l":
        db.put(key, "")
    for reverse, expected in (False, [b"k3", b"k\xfb\xff"]), (True, [b"k2", b"k1"]):
        last = db.page("k", size=2, reverse=reverse, cursor=db.page("k", size=2, reverse=reverse).cursor)
        assert ([entry.key for entry in last.entries], last.cursor) == (expected, None)
    assert db.page("k", size=1, reverse=True).cursor == "a_v_"
    for foreign in "bA", "", "a!v", "é":
        with pytest.raises(neap.Invalid, match="cursor"):
            db.page("k", size=1, cursor=foreign)


def test_a_transaction_that_always_loses_ends_at_its_deadline(db: neap.Client) -> None:
    def loses(txn: neap.Transaction) -> None:
        txn.get("hot")
        db.add("hot", 1)
        txn.put("written", "")

    def dawdles(txn: neap.Transaction) -> None:
        txn.put("written", "")
        time.sleep(0.4)

    for body in loses, dawdles:
        with pytest.raises(neap.Expired, match="deadline"):
            db.transact(body, deadline=0.3)
    assert db.get("written") is None


def test_a_transaction_whose_first_reply_is_lost_is_ended(proxy: Proxy, node: Cluster, connect: Connect) -> None:
    db = connect(proxy.endpoint)
    proxy.lose_once(b"first")
    with db.begin() as txn:
        txn.get("first")
        assert len(proxy.lost) == 1
        eventually("only the one that is in use", lambda: len(node.open_transactions()) == 1)
        txn.put("first", "kept")
    assert db.get("first") == b"kept"


def test_a_transaction_runs_again_when_its_follower_is_stopped(trio: Cluster, connect: Connect) -> None:
    follower, runs = (trio.leader() + 1) % 3, []
    db = connect(trio.endpoints[follower:] + trio.endpoints[:follower])

    def body(txn: neap.Transaction) -> None:
        runs.append(txn.get("sum"))
        if len(runs) == 1:
            trio.terminate(follower)
        txn.add("sum", 1)

    db.transact(body)
    assert (runs, db.get("sum")) == ([None, None], b"1")


def test_a_lock_is_not_held_by_one_under_its_name(db: neap.Client) -> None:
    with db.campaign("a/b", "inner"):
        assert db.leader("a") is None
        with db.campaign("a", "outer", timeout=0), db.observe("a") as leaders:
            assert [leader and leader.value for leader in (db.leader("a"), next(leaders))] == [b"outer", b"outer"]


def test_consumers_process_each_commit_once(db: neap.Client, threads: ThreadPoolExecutor) -> None:
    def tally(txn: neap.Transaction, commit: neap.Commit) -> None:
        assert txn.get(f"seen/{commit.timestamp}") is None
        txn.put(f"seen/{commit.timestamp}", "")
        txn.add("sum", int(commit.events[0].value or 0))

    def consume() -> None:
        with db.feed("tally") as feed:
            while db.get("sum") != b"210":
                feed.process(tally, timeout=0.1)

    db.create_feed("tally", LOG, keep=3600)
    consumers = [threads.submit(consume) for _ in range(3)]
    for number in range(1, 21):
        db.append(LOG, str(number))
    for consumer in consumers:
        consumer.result()
    (status,) = db.feeds()
    assert (db.count("seen/"), status.name, status.keep, status.expired) == (20, "tally", 3600, None)


def test_a_feed_keeps_a_commit_until_it_is_acknowledged(db: neap.Client) -> None:
    def fails(txn: neap.Transaction, commit: neap.Commit) -> None:
        raise KeyError

    db.create_feed("feed", "k")
    first, second = db.put("k", "1"), db.put("k", "2")
    with db.feed("feed", previous=True) as feed, db.feed("feed") as rival:
        with pytest.raises(KeyError):
            feed.process(fails)
        one, two = next(feed), next(feed)
        assert (one.timestamp, two.timestamp) == (first, second) and two.events[0].previous
        with pytest.raises(neap.Invalid, match="first"):
            feed.ack(two)
        rival.ack(next(rival))
        with pytest.raises(neap.Conflict) as overtaken:
            db.transact(lambda txn: txn.ack(feed, one))
        assert (overtaken.value.feed, overtaken.value.timestamp) == ("feed", first)
        db.delete_feed("feed")
        db.create_feed("feed", "k")
        with pytest.raises(neap.Expired, match="no feed"):
            feed.ack(two)
    with pytest.raises(neap.Expired, match="no feed"):
        db.feed("other")


def test_workers_acknowledge_each_job_once(db: neap.Client, threads: ThreadPoolExecutor) -> None:
    def work() -> None:
        jobs = db.queue("jobs")
        while db.get("sum") != b"820":
            if job := jobs.take(timeout=0.1):
                with db.begin() as txn:
                    txn.add("sum", int(job.payload))
                    jobs.ack_in(txn, job)

    workers = [threads.submit(work) for _ in range(4)]
    with db.begin() as txn:
        for number in range(1, 31):
            db.queue("jobs").push_in(txn, str(number))
    for number in range(31, 41):
        db.queue("jobs").push(str(number))
    for worker in workers:
        worker.result()
    assert [entry.key for entry in db.scan()] == [b"sum"]


def test_a_job_comes_back_until_it_is_given_up(db: neap.Client) -> None:
    jobs = db.queue("jobs", hide_for=0.05, max_attempts=3)
    pushed = jobs.push("poison")
    too_early = db.begin(at=pushed.timestamp)
    first, second = jobs.take(), db.queue("jobs", hide_for=3600).take()
    assert first and second and [(job.id, job.attempt) for job in (first, second)] == [(pushed, 1), (pushed, 2)]
    with pytest.raises(neap.Invalid, match="before its first read"), too_early:
        jobs.ack_in(too_early, second)

    def careless(txn: neap.Transaction) -> None:
        txn.put("effect", "")
        with pytest.raises(neap.ConditionFailed, match="taken again"):
            jobs.ack_in(txn, first)

    with pytest.raises(neap.ConditionFailed):
        db.transact(careless)
    assert (db.get("effect"), jobs.take(timeout=0), jobs.count()) == (None, None, 1)
    jobs.extend(second, 0)
    assert (third := jobs.take(timeout=0)) and (third.payload, third.attempt) == (b"poison", 3)
    eventually("the job to be given up", lambda: jobs.take(timeout=0.1) is None and not jobs.count())
    assert [(jobs.dead_letters.unpack(entry.key), entry.value) for entry in db.scan()] == [((pushed,), b"poison")]
