"""Leases, and the session that keeps one alive."""

from __future__ import annotations

import secrets
import time
from contextlib import suppress

from neap._core import arguments, wire
from neap._core.commit import apply_once
from neap._core.transport import RETRY_PAUSE_SECONDS, Call, Transport
from neap._errors import TRANSIENT, Error, Expired, Internal
from neap._proto import lease_pb2 as lease
from neap._records import Lease

# The rest of the TTL is left for the owner to stop in, and for clocks that run at different rates.
_SURE_FRACTION = 0.8


async def grant(transport: Transport, ttl: arguments.Duration) -> int:
    # The client chooses the id, since `Resolve` would not tell it. It fits a JSON number.
    request = lease.GrantLeaseRequest(ttl_ms=arguments.ttl_ms(ttl), id=1 + secrets.randbelow(2**53 - 1))
    await apply_once(transport, wire.GRANT, request)
    return request.id


async def renew(transport: Transport, lease_id: int, call: Call | None = None) -> None:
    await transport.call(wire.RENEW, lease.RenewLeaseRequest(id=arguments.integer("lease", lease_id, 1)), call)


async def revoke(transport: Transport, lease_id: int) -> int:
    request = lease.RevokeLeaseRequest(id=arguments.integer("lease", lease_id, 1))
    return await apply_once(transport, wire.REVOKE, request)


async def list_all(transport: Transport) -> list[Lease]:
    leases, start = [], 0
    while True:
        page = await transport.call(wire.LIST_LEASES, lease.ListLeasesRequest(start=start))
        leases += [
            Lease(one.id, one.ttl_ms / 1000, one.remaining_ms / 1000, one.keys, one.owner or None)
            for one in page.leases
        ]
        if page.next <= start:
            return leases
        start = page.next


class Session:
    """A lease that is renewed four times in each TTL. Its time counts from when a renewal was sent."""

    def __init__(self, transport: Transport, lease_id: int, ttl: float, sent: float) -> None:
        self._transport = transport
        self._ttl = ttl
        self._sent = sent
        self._refusal: Error | None = None
        self._ended = transport.runtime.flag()
        self.lease = lease_id
        self.finished = transport.runtime.spawn(self._keep_alive())
        transport.track(self)

    @classmethod
    async def open(cls, transport: Transport, ttl: arguments.Duration) -> Session:
        sent = time.monotonic()
        return cls(transport, await grant(transport, ttl), arguments.seconds("ttl", ttl), sent)

    async def _keep_alive(self) -> None:
        while not await self._ended.wait(max(RETRY_PAUSE_SECONDS, self._sent + self._ttl / 4 - time.monotonic())):
            sent = time.monotonic()
            try:
                # A node that hangs must leave time to try the others.
                await renew(self._transport, self.lease, Call(min(self._transport.timeout, self._ttl / 2)))
                self._sent = sent
            except (*TRANSIENT, Internal):
                continue
            except Error as refusal:
                self._refusal = refusal
                self._ended.set()
                return
        # If this fails, the lease lapses.
        with suppress(Error):
            await revoke(self._transport, self.lease)

    def sure_for(self) -> float:
        """For how many more seconds the lease is sure to last."""
        if self._ended.is_set() or self._transport.is_inherited():
            return 0.0
        return max(0.0, self._sent + _SURE_FRACTION * self._ttl - time.monotonic())

    def check(self) -> None:
        if self._ended.is_set():
            raise self._refusal or Expired(f"the session of lease {self.lease} is closed")

    async def wait_lost(self, timeout: float) -> bool:
        deadline = time.monotonic() + timeout
        while (sure := self.sure_for()) > 0:
            if (left := deadline - time.monotonic()) <= 0:
                return False
            await self._ended.wait(min(sure, left))
        return True

    def discard(self) -> None:
        self._ended.set()

    async def close(self) -> None:
        self.discard()
        if not self._transport.is_inherited():
            await self.finished.wait(self._transport.timeout)
