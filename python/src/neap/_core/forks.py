"""Tells when gRPC cannot be used after a fork, so that the child fails at once and does not hang.

gRPC's threads do not survive a fork. If one of them was at work, the child waits for it for ever, and can take the
parent's replies. `grpc.aio` always has such a thread, and plain gRPC has one during each call and stream.
"""

from __future__ import annotations

import os

import grpc

from neap._errors import Invalid

# From this release on, plain gRPC starts afresh in the child.
_FORK_SAFE_RELEASE = (1, 81)


Use = tuple[int, object]
"""The id of a process, and an object that tells its uses apart."""


class Uses:
    """The uses of gRPC that are under way. Its steps need no lock."""

    def __init__(self) -> None:
        self._uses: set[Use] = set()

    def begin(self) -> Use:
        self._uses.add(use := (os.getpid(), object()))
        return use

    def end(self, use: Use) -> None:
        if use[0] == os.getpid():
            self._uses.discard(use)

    def are_inherited(self) -> bool:
        return any(process != os.getpid() for process, _ in self._uses.copy())


CALLS = Uses()
"""The calls and streams of plain clients."""
AIO_CHANNELS = Uses()


def check_grpc_works(*, aio: bool) -> None:
    is_safe = tuple(map(int, grpc.__version__.split(".")[:2])) >= _FORK_SAFE_RELEASE
    is_told_to_be = os.environ.get("GRPC_ENABLE_FORK_SUPPORT", "").lower() in ("1", "true", "yes")
    if AIO_CHANNELS.are_inherited() and (aio or not is_safe):
        cause, remedy = "a client of neap.aio", "Connect only after the fork"
    elif CALLS.are_inherited() and not (is_safe or is_told_to_be):
        cause, remedy = "a watch or a call under way", "Close it before the fork, upgrade grpcio to 1.81"
    else:
        return
    raise Invalid(
        f"gRPC cannot work in this process, which is a fork of one with {cause}. "
        f"{remedy}, or start the process with multiprocessing's `spawn` method"
    )
