"""Ctrl-C and cancellation end a call at once, and leave no lock key, transaction, thread or task behind.

Each call is interrupted at its worst moment: the node has acted, and its reply has not arrived.
"""

from __future__ import annotations

import asyncio
import signal
import threading
from collections.abc import Awaitable, Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import pytest
from cluster import PATIENCE, Cluster, eventually
from proxy import Proxy

import neap


@contextmanager
def ctrl_c_when(ready: Callable[[], object]) -> Iterator[None]:
    def press() -> None:
        eventually("the moment for Ctrl-C", ready)
        signal.raise_signal(signal.SIGINT)

    # A shell starts a background job with the signal ignored.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with ThreadPoolExecutor(1) as pool, pytest.raises(KeyboardInterrupt):
            pool.submit(press)
            yield
    finally:
        signal.signal(signal.SIGINT, handler)


async def cancel_when(ready: Callable[[], object], call: Awaitable[Any]) -> None:
    task = asyncio.ensure_future(call)
    await asyncio.to_thread(eventually, "the moment to cancel", ready)
    task.cancel()
    await asyncio.wait([task])
    assert task.cancelled()


@pytest.fixture
def other(node: Cluster) -> Iterator[neap.Client]:
    with neap.connect(node.endpoints, timeout=PATIENCE) as db:
        yield db
    assert not [thread for thread in threading.enumerate() if thread.name == "neap"]


def resume(proxy: Proxy) -> None:
    proxy.delay = lambda request: False
    proxy.delayed.clear()
    proxy.flowing.set()


def test_ctrl_c(proxy: Proxy, node: Cluster, other: neap.Client) -> None:
    transactions = len(node.open_transactions())
    with neap.connect(proxy.endpoint, timeout=PATIENCE) as db, db.session(600) as session:
        proxy.delay_once(b"first-read")
        with ctrl_c_when(proxy.delayed.is_set):
            db.transact(lambda txn: txn.get("first-read"))
        assert len(node.open_transactions()) == transactions + 1
        resume(proxy)
        eventually("the rollback", lambda: len(node.open_transactions()) == transactions)

        txn = db.begin()
        txn.add("sum", 1 + txn.count("none/"))
        proxy.delay_once(b"sum")
        with ctrl_c_when(proxy.delayed.is_set):
            txn.commit()
        resume(proxy)
        with pytest.raises(neap.OutcomeUnknown) as unknown:
            txn.commit()
        assert db.resolve(unknown.value.request_id) and db.get("sum") == b"1"

        proxy.delay_once(b"lock/")
        with ctrl_c_when(proxy.delayed.is_set):
            db.lock("lock", session=session)
        assert other.count("lock/") == 1
        resume(proxy)
        eventually("its key to go", lambda: other.count("lock/") == 0)

        with other.lock("lock", ttl=600):
            with ctrl_c_when(lambda: other.count("lock/") == 2):
                db.lock("lock", session=session)
            eventually("its key to go", lambda: other.count("lock/") == 1)

        with db.watch("key") as watch:
            version = other.put("elsewhere", "")
            with ctrl_c_when(lambda: watch.position >= version):
                next(watch)
            assert other.put("key", "") == next(watch).timestamp


def test_cancellation(proxy: Proxy, node: Cluster, other: neap.Client) -> None:
    transactions = len(node.open_transactions())

    async def main() -> None:
        async with neap.aio.connect(proxy.endpoint, timeout=PATIENCE) as db, db.session(600) as session:
            proxy.delay_once(b"first-read")
            await cancel_when(proxy.delayed.is_set, db.transact(lambda txn: txn.get("first-read")))
            assert len(node.open_transactions()) == transactions + 1
            resume(proxy)
            await asyncio.to_thread(eventually, "the rollback", lambda: len(node.open_transactions()) == transactions)

            txn = db.begin()
            txn.add("sum", 1 + await txn.count("none/"))
            proxy.delay_once(b"sum")
            await cancel_when(proxy.delayed.is_set, txn.commit())
            resume(proxy)
            with pytest.raises(neap.OutcomeUnknown) as unknown:
                await txn.commit()
            assert await db.resolve(unknown.value.request_id) and await db.get("sum") == b"1"

            proxy.delay_once(b"lock/")
            await cancel_when(proxy.delayed.is_set, db.lock("lock", session=session))
            assert other.count("lock/") == 1
            resume(proxy)
            await asyncio.to_thread(eventually, "its key to go", lambda: other.count("lock/") == 0)

            with other.lock("lock", ttl=600):
                await cancel_when(lambda: other.count("lock/") == 2, asyncio.create_task(db.lock("lock")))
                await asyncio.to_thread(eventually, "its key to go", lambda: other.count("lock/") == 1)

            async with db.watch("key") as watch:
                version = other.put("elsewhere", "")
                await cancel_when(lambda: watch.position >= version, watch.__anext__())
                assert other.put("key", "") == (await watch.__anext__()).timestamp
        assert asyncio.all_tasks() == {asyncio.current_task()}

    asyncio.run(main())


def test_reads_that_run_at_once_share_one_transaction(node: Cluster) -> None:
    transactions = len(node.open_transactions())

    async def main() -> None:
        async with neap.aio.connect(node.endpoints, timeout=PATIENCE) as db, db.begin() as txn:
            txn.put("b", "mine")
            assert list(await asyncio.gather(txn.get("a"), txn.get("b"), txn.get("b"))) == [None, b"mine", b"mine"]
            assert len(node.open_transactions()) == transactions + 1

    asyncio.run(main())


def test_a_body_of_the_wrong_kind_commits_nothing(node: Cluster, other: neap.Client) -> None:
    async def async_body(txn: neap.Transaction) -> None:
        txn.put("key", "")

    async def main() -> None:
        plain_body: Any = lambda txn: txn.put("key", "")  # noqa: E731
        async with neap.aio.connect(node.endpoints, timeout=PATIENCE) as db:
            with pytest.raises(TypeError, match="async function"):
                await db.transact(plain_body)

    with pytest.raises(TypeError, match=r"neap\.aio"):
        _ = other.transact(async_body)
    asyncio.run(main())
    assert other.count() == 0
