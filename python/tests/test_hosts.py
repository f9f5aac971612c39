"""The client in a process that forks, and under gevent."""

from __future__ import annotations

import pytest
from cluster import Cluster

FORK = """
import os, signal, sys, neap
db = neap.connect()
lock = db.lock("lock")
watch = db.watch("key") if sys.argv[1] == "watch" else None
if (child := os.fork()) == 0:
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
    signal.alarm(30)
    for attempt in lambda: db.get("key"), lambda: neap.connect().get("key"):
        try:
            print(attempt(), flush=True)
        except neap.Invalid as error:
            print("fork" in str(error), flush=True)
    print(lock.is_held, flush=True)
    lock.release()
    db.close()
    os._exit(0)
assert os.waitpid(child, 0)[1] == 0
db.put("key", "value", fence=lock)
assert not watch or next(watch).events[0].value == b"value"
db.close()
"""

FORK_IN_ASYNCIO = """
import asyncio, os, signal, neap
async def main():
    async with neap.aio.connect() as db:
        if (child := os.fork()) == 0:
            signal.alarm(30)
            try:
                await neap.aio.connect()
            except neap.Invalid as error:
                print("fork" in str(error), flush=True)
            os._exit(0)
        assert os.waitpid(child, 0)[1] == 0
        await db.put("key", "value")
asyncio.run(main())
"""

GEVENT = """
from gevent import monkey
monkey.patch_all()
import gevent, neap
with neap.connect() as db:
    held, watch, jobs = db.lock("lock"), db.watch("key"), db.queue("jobs")
    waiting = [gevent.spawn(db.lock, "lock"), gevent.spawn(next, watch), gevent.spawn(jobs.take)]
    while db.count("lock/") < 2:
        gevent.sleep(0.01)
    assert not any(greenlet.ready() for greenlet in waiting)
    held.release()
    db.put("key", "value")
    jobs.push("job")
    lock, commit, job = (greenlet.get() for greenlet in waiting)
    print(lock.is_held, commit.events[0].value, job.payload)
"""


@pytest.fixture(autouse=True)
def _quiet(monkeypatch: pytest.MonkeyPatch) -> None:
    """Both gRPC and Python may remark on a fork."""
    monkeypatch.setenv("GRPC_VERBOSITY", "NONE")
    monkeypatch.setenv("PYTHONWARNINGS", "ignore")


def test_a_child_connects_anew_and_leaves_its_parents_client_alone(node: Cluster) -> None:
    assert node.python("-c", FORK, "idle").split() == ["True", "None", "False"]


def test_a_child_of_a_watcher_works_or_names_the_fork(node: Cluster) -> None:
    assert node.python("-c", FORK, "watch").split() in (["True", "None", "False"], ["True", "True", "False"])


def test_a_child_of_an_asyncio_client_names_the_fork(node: Cluster) -> None:
    assert node.python("-c", FORK_IN_ASYNCIO) == "True\n"


def test_other_greenlets_run_while_some_wait(node: Cluster) -> None:
    assert node.python("-c", GEVENT) == "True b'value' b'job'\n"
