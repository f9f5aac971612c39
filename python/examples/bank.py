"""Eight threads each try to move 30 out of an account of 100. With `neap dev` running: python bank.py"""

from concurrent.futures import ThreadPoolExecutor

import neap

CURRENT, SAVINGS = "example/current", "example/savings"


def save_30(txn: neap.Transaction) -> bool:
    balance = int(txn.get(CURRENT) or 0)
    if balance < 30:
        return False
    txn.put(CURRENT, str(balance - 30))
    txn.add(SAVINGS, 30)
    return True


with neap.connect() as db, ThreadPoolExecutor(8) as pool:
    db.put(CURRENT, "100")
    db.put(SAVINGS, "0")
    moved = sum(pool.map(db.transact, [save_30] * 8))
    print(f"{moved} of 8 transfers went through")
    for entry in db.scan("example/"):
        print(entry.key.decode(), "=", entry.value.decode())
