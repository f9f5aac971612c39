"""Concurrent transfers through leader kills and lost replies. The total holds, and each transfer applies once.

Each transfer adds 1 to a ledger key of its own. A worker believes every error: it repeats a transfer that is said
not to have applied. So a wrong report shows as a 2 in the ledger, or as a gap.
"""

from __future__ import annotations

import asyncio
import itertools
import random
import re
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import partial

import pytest
from cluster import PATIENCE, Cluster, eventually
from proxy import Proxy

import neap

ACCOUNTS = [f"account/{number}" for number in range(5)]
OPENING_BALANCE = 1000
LEADER_KILLS = 2
WORKERS_PER_CLIENT = 2
NOT_APPLIED = (neap.Unavailable, neap.Busy, neap.Expired)


@dataclass(frozen=True)
class Transfer:
    ledger_key: str
    source: str
    target: str
    amount: int

    def write(self, txn: neap.Transaction | neap.aio.Transaction, balances: list[bytes | None]) -> None:
        source, target = (int(balance or "missing") for balance in balances)
        txn.put(self.source, str(source - self.amount))
        txn.put(self.target, str(target + self.amount))
        txn.add(self.ledger_key, 1)


class Bank:
    def __init__(self, endpoints: list[str]) -> None:
        # Each client starts at another node, so whichever dies holds some transactions.
        self.routes = [endpoints[first:] + endpoints[:first] for first in range(len(endpoints))]
        self.closing = threading.Event()
        self.done: list[Transfer] = []
        self._numbers = itertools.count()

    def orders(self) -> Iterator[Transfer]:
        while not self.closing.is_set():
            source, target = random.sample(ACCOUNTS, 2)
            transfer = Transfer(f"ledger/{next(self._numbers):06}", source, target, random.randint(1, 20))
            yield transfer
            self.done.append(transfer)


def plain_tellers(bank: Bank) -> None:
    def body(transfer: Transfer, txn: neap.Transaction) -> None:
        transfer.write(txn, txn.get_many([transfer.source, transfer.target]))

    def applies(db: neap.Client, transfer: Transfer) -> bool:
        try:
            db.transact(partial(body, transfer))
        except neap.OutcomeUnknown as unknown:
            while True:
                with suppress(neap.Unavailable, neap.Busy):
                    return db.resolve(unknown.request_id) is not None
        except NOT_APPLIED:
            return False
        return True

    def teller(db: neap.Client) -> None:
        for transfer in bank.orders():
            while not applies(db, transfer):
                pass

    with ExitStack() as stack:
        clients = [stack.enter_context(neap.connect(route, timeout=10)) for route in bank.routes] * WORKERS_PER_CLIENT
        with ThreadPoolExecutor(len(clients)) as pool:
            list(pool.map(teller, clients))


def asyncio_tellers(bank: Bank) -> None:
    async def body(transfer: Transfer, txn: neap.aio.Transaction) -> None:
        transfer.write(txn, await txn.get_many([transfer.source, transfer.target]))

    async def applies(db: neap.aio.Client, transfer: Transfer) -> bool:
        try:
            await db.transact(partial(body, transfer))
        except neap.OutcomeUnknown as unknown:
            while True:
                with suppress(neap.Unavailable, neap.Busy):
                    return await db.resolve(unknown.request_id) is not None
        except NOT_APPLIED:
            return False
        return True

    async def teller(db: neap.aio.Client) -> None:
        for transfer in bank.orders():
            while not await applies(db, transfer):
                pass

    async def branch(route: list[str]) -> None:
        async with neap.aio.connect(route, timeout=10) as db:
            await asyncio.gather(*(teller(db) for _ in range(WORKERS_PER_CLIENT)))

    async def main() -> None:
        await asyncio.gather(*map(branch, bank.routes))

    asyncio.run(main())


@pytest.mark.parametrize("tellers", [plain_tellers, asyncio_tellers])
def test_the_bank(trio: Cluster, tellers: Callable[[Bank], None], threads: ThreadPoolExecutor) -> None:
    with ExitStack() as stack:
        auditor = stack.enter_context(neap.connect(trio.endpoints, timeout=PATIENCE))
        for account in ACCOUNTS:
            auditor.put(account, str(OPENING_BALANCE))
        proxies = [stack.enter_context(Proxy(endpoint)) for endpoint in trio.endpoints]
        for proxy in proxies:
            proxy.lose = lambda request: b"ledger/" in request and random.random() < 0.15
        bank = Bank([proxy.endpoint for proxy in proxies])
        working = threads.submit(tellers, bank)
        stack.callback(bank.closing.set)

        def lost_replies() -> list[bytes]:
            return [key for proxy in proxies for key in re.findall(rb"ledger/\d{6}", b" ".join(proxy.lost))]

        def let_it_work() -> None:
            done, lost = len(bank.done) + 20, len(lost_replies()) + 3
            eventually(
                "transfers and lost replies",
                lambda: working.done() or (len(bank.done) >= done and len(lost_replies()) >= lost),
            )
            assert not working.done(), working.exception()
            assert sum(int(entry.value) for entry in auditor.scan("account/")) == OPENING_BALANCE * len(ACCOUNTS)

        for _ in range(LEADER_KILLS):
            let_it_work()
            leader = trio.leader()
            trio.kill(leader)
            assert trio.leader() != leader
            let_it_work()
            trio.start(leader)
        bank.closing.set()
        working.result(PATIENCE)

        ledger = {entry.key: entry.value for entry in auditor.scan("ledger/")}
        assert ledger == {transfer.ledger_key.encode(): b"1" for transfer in bank.done}
        assert set(lost_replies()) <= ledger.keys()
        balances = dict.fromkeys(ACCOUNTS, OPENING_BALANCE)
        for transfer in bank.done:
            balances[transfer.source] -= transfer.amount
            balances[transfer.target] += transfer.amount
        assert {entry.key.decode(): int(entry.value) for entry in auditor.scan("account/")} == balances
        print(f"{len(ledger)} transfers, {len(lost_replies())} lost replies, {LEADER_KILLS} leader kills")
