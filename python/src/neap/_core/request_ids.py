"""Request ids: version 7 UUIDs that carry cluster time, however wrong the local clock is."""

import secrets
import time
import uuid


class RequestIds:
    def __init__(self) -> None:
        # The local clock serves only until a node has told cluster time.
        self._offset_seconds = time.time() - time.monotonic()

    def set_clock(self, cluster_time: int) -> None:
        self._offset_seconds = (cluster_time >> 16) / 1000 - time.monotonic()

    def make(self) -> str:
        unix_ms = max(0, int((time.monotonic() + self._offset_seconds) * 1000))
        bits = unix_ms << 80 | 7 << 76 | secrets.randbits(12) << 64 | 0b10 << 62 | secrets.randbits(62)
        return str(uuid.UUID(int=bits))
