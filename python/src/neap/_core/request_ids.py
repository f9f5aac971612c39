"""Request ids: version 7 UUIDs that carry cluster time, however wrong the local clock is."""

import os
import time


class RequestIds:
    def __init__(self) -> None:
        # The local clock serves only until a node has told cluster time.
        self._offset_seconds = time.time() - time.monotonic()

    def set_clock(self, cluster_time: int) -> None:
        self._offset_seconds = (cluster_time >> 16) / 1000 - time.monotonic()

    def now_ms(self) -> int:
        """Cluster time, as far as it is known."""
        return max(0, int((time.monotonic() + self._offset_seconds) * 1000))

    def make(self) -> str:
        when, noise = f"{self.now_ms():012x}", os.urandom(10).hex()
        variant = "89ab"[int(noise[3], 16) % 4]
        return f"{when[:8]}-{when[8:]}-7{noise[:3]}-{variant}{noise[4:7]}-{noise[7:19]}"
