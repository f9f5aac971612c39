"""One exception for each kind of error. The kinds are grouped by the caller's next move."""

from __future__ import annotations


class Error(Exception):
    """The base of Neap's exceptions. Only `OutcomeUnknown` leaves it open whether a commit applied."""

    key: bytes | None
    """The key at fault, if any: its first 1,024 bytes."""
    timestamp: int | None
    """The winner of a conflict, the version that failed a condition, or the watermark at an expiry."""
    feed: str | None = None
    """The feed at fault, if any. A `Conflict` then means that another consumer has acknowledged the commit."""

    def __init__(self, message: str, key: bytes | None = None, timestamp: int | None = None) -> None:
        super().__init__(message)
        self.key = key
        self.timestamp = timestamp


class Invalid(Error, ValueError):
    """The request is malformed. Correct it."""


class Limit(Error):
    """The request is past a limit. Make it smaller."""


class Conflict(Error):
    """Another commit won, and nothing was written. Run the transaction again."""


class ConditionFailed(Error):
    """A condition or a fence did not hold, and nothing was written."""


class Expired(Error):
    """The snapshot, transaction, lease, lock or feed is gone, and nothing was written. Begin again."""


class Unavailable(Error):
    """No node could serve the call within its timeout, and nothing was written."""


class Busy(Error):
    """The cluster was overloaded for the whole timeout, and nothing was written."""


class OutOfSpace(Error):
    """A disk is nearly full, and nothing was written."""


class OutcomeUnknown(Error):
    """The write may or may not have committed. Pass `request_id` to `Client.resolve`."""

    request_id: str
    """The id of the write."""

    def __init__(self, message: str, request_id: str = "") -> None:
        super().__init__(message)
        self.request_id = request_id


class Unauthenticated(Error):
    """The access token is missing, unknown or revoked."""


class PermissionDenied(Error):
    """The access token does not allow this."""


class Internal(Error):
    """A fault in a node. See its log."""


class LockTimeout(Error):
    """Another still held the lock when the time to wait for it was up."""


class StaleRequestId(Internal):
    """A node refused the time in a request id. The client makes a new id, so callers do not meet this."""


TRANSIENT = (Unavailable, Busy, OutcomeUnknown)
"""The errors after which another attempt might fare better."""
