"""The load for the Python rows of the `compare` benchmark: asyncio callers that put or get random keys.

It reads the keys from standard input, a line each, and calls until the next line or the end of that. It then prints
the seconds that it ran for and each call's microseconds. On etcd it needs the `aetcd` package.
"""

from __future__ import annotations

import argparse
import asyncio
import os
import random
import sys
import time
from typing import Any

import neap.aio


async def _connect(system: str, endpoint: str) -> Any:
    if system == "neap":
        return await neap.aio.connect(endpoint)
    import aetcd

    host, port = endpoint.split(":")
    client = aetcd.Client(host, int(port))
    await client.connect()
    return client


async def _main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("system", choices=["neap", "etcd"])
    parser.add_argument("endpoint")
    parser.add_argument("workload", choices=["put", "get"])
    parser.add_argument("callers", type=int)
    parser.add_argument("value_bytes", type=int)
    args = parser.parse_args()
    keys = [line.strip() for line in iter(sys.stdin.buffer.readline, b"\n")]
    # The benchmark adds up the first eight bytes of the values.
    value = bytes(8) + os.urandom(args.value_bytes - 8)
    db = await _connect(args.system, args.endpoint)
    micros: list[int] = []
    print("ready", flush=True)
    start, stop = time.perf_counter(), asyncio.create_task(asyncio.to_thread(sys.stdin.buffer.readline))

    async def call() -> None:
        while not stop.done():
            began, key = time.perf_counter_ns(), random.choice(keys)
            if args.workload == "put":
                await db.put(key, value)
            elif await db.get(key) is None:
                raise LookupError(f"{key!r} is missing")
            micros.append((time.perf_counter_ns() - began) // 1000)

    await asyncio.gather(*(call() for _ in range(args.callers)))
    print(time.perf_counter() - start, *micros)
    await db.close()


if __name__ == "__main__":
    asyncio.run(_main())
