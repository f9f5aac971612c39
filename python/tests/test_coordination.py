"""Leases, sessions, locks and elections."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import pytest
from cluster import PATIENCE, eventually
from conftest import Connect
from proxy import Proxy

import neap

TTL = 600


def test_a_lease_takes_its_keys_with_it(db: neap.Client) -> None:
    lease = db.grant_lease(TTL)
    db.put("worker", "", lease=lease)
    db.renew_lease(lease)
    [listed] = [listed for listed in db.leases() if listed.id == lease]
    assert (listed.ttl, listed.keys, listed.owner) == (TTL, 1, None) and 0 < listed.remaining <= TTL
    assert neap.Version(db.revoke_lease(lease), None) == db.versions("worker")[0]
    with pytest.raises(neap.Expired):
        db.renew_lease(lease)


def test_a_session_outlives_its_ttl_and_notices_a_revocation(db: neap.Client) -> None:
    with db.session(3) as session:
        unrenewed = db.grant_lease(3.5)
        eventually("the lapse", lambda: unrenewed not in [lease.id for lease in db.leases()])
        eventually("a renewal", lambda: session.is_live)
        db.revoke_lease(session.lease)
        assert session.wait_lost(PATIENCE) and not session.is_live


def test_a_session_that_is_cut_off_says_so_by_itself(proxy: Proxy, connect: Connect, db: neap.Client) -> None:
    cut_off = connect(proxy.endpoint)
    session = cut_off.session(3)
    lock = cut_off.lock("lock", session=session)
    proxy.flowing.clear()
    with db.lock("lock", ttl=TTL) as successor:
        assert not session.is_live and not lock.is_held and lock.wait_lost(0)
        proxy.flowing.set()
        assert successor.fence > lock.fence
        with pytest.raises(neap.ConditionFailed):
            cut_off.put("report", "", fence=lock)


def test_closing_a_session_or_its_client_deletes_its_keys(db: neap.Client, proxy: Proxy, connect: Connect) -> None:
    with db.session(TTL) as session:
        db.put("worker", "", lease=session.lease)
        assert session.is_live and not session.wait_lost(0.01)
    other = connect(proxy.endpoint)
    other.lock("lock", ttl=TTL)
    other.close()
    assert db.count() == 0 and session.wait_lost()


def test_contenders_get_a_lock_in_order_of_arrival(db: neap.Client, threads: ThreadPoolExecutor) -> None:
    order, waiters = [], []

    def contend(number: int, session: neap.Session | None) -> None:
        with db.lock("lock", ttl=TTL, session=session) as lock:
            order.append((lock.fence, number))

    with db.session(TTL) as shared:
        with db.lock("lock", session=shared) as first:
            for number in range(4):
                waiters.append(threads.submit(contend, number, shared if number % 2 else None))
                eventually("the next contender", lambda: db.count("lock/") == len(waiters) + 1)
            assert first.is_held and not order
        for waiter in waiters:
            waiter.result(PATIENCE)
        assert not first.is_held and db.count("lock/") == 0
    assert [number for _, number in order] == [0, 1, 2, 3] and order == sorted(order)


def test_one_who_stops_waiting_gives_up_its_place(db: neap.Client) -> None:
    with db.session(TTL) as session, db.lock("lock", ttl=TTL, timeout=0):
        for timeout, on in (0, None), (0.2, session):
            with pytest.raises(neap.LockTimeout):
                db.lock("lock", timeout=timeout, session=on)
            eventually("its key to go", lambda: db.count("lock/") == 1)


def test_a_waiter_whose_session_ends_is_told(db: neap.Client, threads: ThreadPoolExecutor) -> None:
    with db.lock("lock", ttl=TTL):
        session = db.session(TTL)
        waiter = threads.submit(db.lock, "lock", session=session)
        eventually("the contender", lambda: db.count("lock/") == 2)
        session.close()
        assert isinstance(waiter.exception(PATIENCE), neap.Expired)


def test_a_fence_stops_the_writes_of_a_lost_lock(db: neap.Client) -> None:
    def read_and_write(txn: neap.Transaction) -> None:
        txn.add("sum", 1 + txn.count("none/"))

    with db.lock("lock", ttl=TTL) as lock:
        writes: list[Callable[[], object]] = [
            lambda: db.put("sum", "0", fence=lock),
            lambda: db.delete("other", fence=lock),
            lambda: db.delete_range("other/", fence=lock),
            lambda: db.add("sum", 1, fence=lock),
            lambda: db.transact(lambda txn: txn.add("sum", 1), fence=lock),
            lambda: db.transact(read_and_write, fence=lock),
            lambda: db.transact(lambda txn: txn.get("sum"), fence=lock),
            lambda: lock.proclaim("value"),
        ]
        for write in writes:
            write()
        under_way = db.begin(fence=lock)
        read_and_write(under_way)
        assert not lock.wait_lost(0.05)
        db.delete(lock.key)
        assert lock.wait_lost(PATIENCE) and not lock.is_held
        with pytest.raises(neap.Conflict):
            under_way.commit()
        # A key of the same name is not the same lock.
        db.put(lock.key, "")
        for write in writes:
            with pytest.raises(neap.ConditionFailed):
                write()
        with pytest.raises(neap.Invalid, match="serializable"):
            db.begin(isolation="snapshot", fence=lock)
    assert db.get("sum") == b"3"


def test_an_election(db: neap.Client, threads: ThreadPoolExecutor) -> None:
    with db.observe("chief") as leaders:
        assert (next(leaders), db.leader("chief")) == (None, None)
        blue = db.campaign("chief", "blue", ttl=TTL)
        leading = db.leader("chief")
        assert leading and (leading.value, leading.created) == (b"blue", blue.fence)
        green = threads.submit(db.campaign, "chief", "green", ttl=TTL)
        eventually("the second candidate", lambda: db.count("chief/") == 2)
        blue.proclaim("navy")
        blue.release()
        green.result(PATIENCE).release()
        seen = [next(leaders) for _ in range(4)]
    assert [leader and leader.value for leader in seen] == [b"blue", b"navy", b"green", None]
    assert seen[0] == leading and list(leaders) == []
