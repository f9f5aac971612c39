"""A small shop, with a ledger, an index, a queue and a feed. With `neap dev` running: python shop.py"""

from concurrent.futures import ThreadPoolExecutor

import neap

SHOP = neap.Subspace(prefix="shop/")
STOCK, ORDERS, LEDGER, SALES = (SHOP.subspace((name,)) for name in ("stock", "orders", "ledger", "sales"))
BY_CUSTOMER = SHOP.subspace(("by customer",))
PRICE = 3

db = neap.connect()
parcels = db.queue(SHOP.subspace(("parcels",)))


def buy(number: int, customer: str, apples: int) -> bool:
    """The stock, the order, its index entry, the ledger and the job change together, or not at all."""

    def body(txn: neap.Transaction) -> bool:
        left = int(txn.get_for_update(STOCK.pack(("apples",))) or 0) - apples
        if left < 0:
            return False
        txn.put(STOCK.pack(("apples",)), str(left))
        txn.put(ORDERS.pack((number,)), "paid")
        txn.put(BY_CUSTOMER.pack((customer, number)), "")
        txn.append(LEDGER, neap.pack((customer, apples * PRICE)))
        parcels.push_in(txn, neap.pack((number,)))
        return True

    return db.transact(body)


def ship(job: neap.Job) -> None:
    """The order is marked in the commit that ends the job, so it is shipped once."""

    def body(txn: neap.Transaction) -> None:
        txn.put(ORDERS.pack(neap.unpack(job.payload)), "shipped")
        parcels.ack_in(txn, job)

    db.transact(body)


def tally(txn: neap.Transaction, commit: neap.Commit) -> None:
    """The sums change in the commit that moves the feed, so each sale counts once."""
    for event in commit.events:
        customer, amount = neap.unpack(event.value or b"")
        txn.add(SALES.pack((customer,)), amount)


with db, ThreadPoolExecutor() as pool:
    db.delete_range(SHOP)
    db.put(STOCK.pack(("apples",)), "12")
    db.create_feed("shop/sales", LEDGER)

    sold = sum(pool.map(buy, (1, 2, 3, 4), ("ada", "bob", "ada", "bob"), (4, 5, 3, 20)))
    print(f"{sold} of 4 orders went through")

    while job := parcels.take(timeout=0):
        ship(job)
    with db.feed("shop/sales") as feed:
        for _ in range(sold):
            feed.process(tally)
    db.delete_feed("shop/sales")

    for entry in db.scan(BY_CUSTOMER.subspace(("ada",))):
        _, number = BY_CUSTOMER.unpack(entry.key)
        print(f"order {number} of ada is {(db.get(ORDERS.pack((number,))) or b'').decode()}")
    for entry in db.scan(SALES):
        print(f"{SALES.unpack(entry.key)[0]} has paid {entry.value.decode()}")
