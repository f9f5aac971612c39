"""Neap from Python, on plain grpcio stubs: a transaction that retries, a scan and a watch."""

import os
import random
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import grpc

from neap.v1 import kv_pb2 as kv
from neap.v1.kv_pb2_grpc import KvStub

PREFIX = b"example/python/"
CURRENT, SAVINGS = PREFIX + b"current", PREFIX + b"savings"
TRANSFERS = 8
TIMEOUT = 30.0


def connect() -> KvStub:
    """Any node takes any call, so the first endpoint will do."""
    endpoint = os.environ.get("NEAP_ENDPOINTS", "127.0.0.1:7400").split(",")[0]
    if "NEAP_TLS_CA" not in os.environ:
        return KvStub(grpc.insecure_channel(endpoint))
    credentials = grpc.composite_channel_credentials(
        grpc.ssl_channel_credentials(Path(os.environ["NEAP_TLS_CA"]).read_bytes()),
        grpc.access_token_call_credentials(os.environ["NEAP_TOKEN"]),
    )
    return KvStub(grpc.secure_channel(endpoint, credentials))


def transact(db: KvStub, body: Callable[[str], None]) -> int:
    """Runs `body` with a transaction's token until it commits, and returns the timestamp."""
    pause = 0.005
    while True:
        txn = db.Begin(kv.BeginRequest(), timeout=TIMEOUT).txn
        try:
            body(txn)
        except Exception:
            db.Rollback(kv.RollbackRequest(txn=txn), timeout=TIMEOUT)
            raise
        try:
            return db.Commit(kv.CommitRequest(txn=txn), timeout=TIMEOUT).timestamp
        except grpc.RpcError as error:
            # Only a conflict calls for another run. If the outcome is unknown, send the same Commit
            # again: it returns the first outcome.
            if error.code() != grpc.StatusCode.ABORTED:
                raise
        time.sleep(random.uniform(0, pause))
        pause = min(2 * pause, 0.5)


def transfer(db: KvStub, amount: int) -> int:
    def body(txn: str) -> None:
        balance = int(db.Get(kv.GetRequest(key=CURRENT, txn=txn), timeout=TIMEOUT).value)
        if balance < amount:
            raise ValueError("there is not enough money")
        db.Put(kv.PutRequest(key=CURRENT, value=b"%d" % (balance - amount), txn=txn), timeout=TIMEOUT)
        db.Add(kv.AddRequest(key=SAVINGS, delta=amount, txn=txn), timeout=TIMEOUT)

    return transact(db, body)


def main() -> None:
    db = connect()
    db.Delete(kv.DeleteRequest(prefix=PREFIX), timeout=TIMEOUT)
    opened = db.Put(kv.PutRequest(key=CURRENT, value=b"100"), timeout=TIMEOUT).timestamp
    with ThreadPoolExecutor(4) as pool:
        last = max(pool.map(lambda _: transfer(db, 5), range(TRANSFERS)))

    for page in db.Scan(kv.ScanRequest(prefix=PREFIX), timeout=TIMEOUT):
        for entry in page.entries:
            print(entry.key.decode(), "=", entry.value.decode())

    # A watch may start in the past, so it misses nothing by starting late.
    commits: list[kv.Commit] = []
    for response in db.Watch(kv.WatchRequest(prefix=PREFIX, after=opened)):
        commits += response.commits
        if response.through >= last:
            break
    (keys,) = {len(commit.events) for commit in commits}
    print(f"the watch saw {len(commits)} transfers, each of {keys} keys")


if __name__ == "__main__":
    main()
