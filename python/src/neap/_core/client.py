"""One connection to a cluster, and the calls on it that need more than one part of the core."""

from __future__ import annotations

import re
import time

from neap._core import arguments, reads, wire
from neap._core.arguments import Data, Duration, Prefix
from neap._core.commit import apply_once
from neap._core.leases import Session
from neap._core.lock import Lock, contenders
from neap._core.pins import Pins
from neap._core.runtime import Runtime
from neap._core.settings import Settings
from neap._core.transport import Call, Transport
from neap._core.watch import Watch
from neap._errors import Error, Invalid, Unauthenticated, Unavailable
from neap._proto import kv_pb2 as kv
from neap._records import Version
from neap._tuples import Versionstamp, pack


class Client:
    def __init__(self, transport: Transport) -> None:
        self.transport = transport
        self._pins = Pins(transport)
        self.present = reads.Present(transport, self._pins)

    @classmethod
    async def connect(cls, runtime: Runtime, settings: Settings) -> Client:
        """Waits for any one node to answer. It needs no quorum."""
        transport = Transport(runtime, settings)
        try:
            answer = await transport.run(lambda node, timeout: node.probe(timeout), Call(settings.timeout))
            if isinstance(answer, Unauthenticated):
                raise answer
        except BaseException as error:
            await transport.close()
            was_reached = not re.search("refused|resol|DNS", str(error))
            if isinstance(error, Unavailable) and settings.ca_pem is None and was_reached:
                raise Unavailable(f"{error}. If the nodes use TLS, give tls_ca or NEAP_TLS_CA") from None
            raise
        # After another error a node is there, and later calls will say why it cannot serve.
        if not isinstance(answer, Error):
            transport.request_ids.set_clock(answer.cluster_time)
        return cls(transport)

    async def write(
        self,
        mutation: kv.Mutation,
        fence: kv.Condition | None,
        if_absent: bool = False,
        if_version: int | None = None,
    ) -> int:
        request = kv.WriteRequest(mutations=[mutation], conditions=[fence] if fence else [])
        if if_absent and if_version is not None:
            raise Invalid("give if_absent or if_version, but not both")
        if if_absent or if_version is not None:
            version = 0 if if_version is None else arguments.integer("if_version", if_version)
            request.conditions.add(key=arguments.written_key(mutation), version=version)
        return await apply_once(self.transport, wire.WRITE, request)

    async def append(self, prefix: Prefix, value: Data, fence: kv.Condition | None) -> bytes:
        mutation = arguments.append(prefix, value)
        return mutation.append.prefix + pack((Versionstamp(await self.write(mutation, fence)),))

    async def snapshot(self, at: int | None, ago: Duration | None, stale: bool) -> reads.Snapshot:
        if (at is not None) + (ago is not None) + stale > 1:
            raise Invalid("give at most one of at, ago and stale")
        if at is None:
            ago_ms = None if ago is None else round(arguments.seconds("ago", ago, zero=True) * 1000)
            now = await self.transport.call(wire.TAKE_SNAPSHOT, kv.TakeSnapshotRequest(stale=stale))
            if ago_ms is None:
                return reads.Snapshot(self.transport, self._pins.hold(now.snapshot))
            at = max(0, now.cluster_time - (ago_ms << 16))
        snapshot = reads.Snapshot(self.transport, self._pins.hold(arguments.integer("at", at)))
        await snapshot.first_pin.set(at)
        return snapshot

    async def versions(self, key: Data) -> list[Version]:
        request = kv.HistoryRequest(key=arguments.key(key))
        versions = []
        while True:
            page = await self.transport.call(wire.HISTORY, request)
            versions += [Version(v.timestamp, v.value if v.HasField("value") else None) for v in page.versions]
            if not page.more:
                return versions
            request.before = versions[-1].timestamp

    async def watch(
        self,
        key: Data | None,
        prefix: Prefix | None,
        start: Data | None,
        end: Data | None,
        after: int | None,
        previous: bool,
    ) -> Watch:
        if key is None:
            keys = arguments.key_range(prefix, start, end)
        elif prefix is None and start is None and end is None:
            keys = arguments.one_key(arguments.key(key))
        else:
            raise Invalid("give a key, a prefix, or start and end, but only one of those")
        watch = Watch(self.transport, keys, None if after is None else arguments.integer("after", after), previous)
        await watch.open()
        return watch

    async def lock(
        self, name: Data, value: Data, ttl: Duration, timeout: Duration | None, session: Session | None
    ) -> Lock:
        queue, encoded = contenders(name), arguments.data("the value", value)
        deadline = time.monotonic() + arguments.wait_seconds(timeout)
        holder = session or await Session.open(self.transport, ttl)
        lock = Lock(self.transport, self.present, queue, holder, owns_session=session is None)
        await lock.acquire(encoded, deadline)
        return lock
