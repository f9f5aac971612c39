from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import pytest
from bridge import Loop
from cluster import PATIENCE, Cluster
from proxy import Proxy
from relay import Relay

import neap

Connect = Callable[..., neap.Client]


@pytest.fixture(autouse=True)
def _no_settings(monkeypatch: pytest.MonkeyPatch) -> None:
    for name in [name for name in os.environ if name.startswith("NEAP_")]:
        monkeypatch.delenv(name)


@pytest.fixture(scope="session")
def shared_node(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Cluster]:
    with Cluster(tmp_path_factory.mktemp("node"), 1) as cluster:
        yield cluster


@pytest.fixture
def node(shared_node: Cluster) -> Iterator[Cluster]:
    """A cluster of one, with no keys or feeds. A test must leave no transaction open on it."""
    with neap.connect(shared_node.endpoints, timeout=PATIENCE) as db:
        db.delete_range(start=b"\0")
        for feed in db.feeds():
            db.delete_feed(feed.name)
    before = {txn["id"] for txn in shared_node.open_transactions()}
    yield shared_node
    assert {txn["id"] for txn in shared_node.open_transactions()} <= before


@pytest.fixture
def trio(tmp_path: Path) -> Iterator[Cluster]:
    with Cluster(tmp_path, 3) as cluster:
        yield cluster


@pytest.fixture
def proxy(node: Cluster) -> Iterator[Proxy]:
    with Proxy(node.endpoints[0]) as proxy:
        yield proxy


@pytest.fixture
def relay(node: Cluster) -> Iterator[Relay]:
    with Relay(node.endpoints[0]) as relay:
        yield relay


@pytest.fixture(scope="session")
def loop() -> Iterator[Loop]:
    loop = Loop()
    yield loop
    loop.close()


@pytest.fixture(params=["plain", "asyncio"])
def connect(request: pytest.FixtureRequest, loop: Loop) -> Iterator[Connect]:
    """`connect` of each surface in turn. Closing the clients must leave no thread and no task."""
    clients: list[neap.Client] = []

    def connect(*arguments: Any, **named: Any) -> neap.Client:
        named.setdefault("timeout", PATIENCE)
        plain = request.param == "plain"
        clients.append(neap.connect(*arguments, **named) if plain else loop.call(neap.aio.connect, *arguments, **named))
        return clients[-1]

    yield connect
    for client in clients:
        client.close()
    assert not [thread for thread in threading.enumerate() if thread.name == "neap"]
    assert not [task for task in loop.tasks() if task.get_name() == "neap"]


@pytest.fixture
def db(node: Cluster, connect: Connect) -> neap.Client:
    return connect(node.endpoints)


@pytest.fixture
def threads() -> Iterator[ThreadPoolExecutor]:
    # A thread that a failed test has left waiting ends when its client is closed.
    pool = ThreadPoolExecutor(8)
    yield pool
    pool.shutdown(wait=False)
