"""Tells schemathesis which refusals of a request that fits the OpenAPI document are right.

A schema cannot state what depends on the cluster's contents, or on two parameters at once. Every other failure counts.
"""

from typing import Any
from uuid import uuid4

import schemathesis

# A snapshot, transaction, lease or feed that is gone; a failed condition; a reused Idempotency-Key.
_STATUSES = (410, 412, 422)
_CAUSES = (
    # Tokens that only a node can make.
    "is not one that",
    "versions as an ETag gives them",
    # What the cluster holds.
    "the transaction committed at",
    "cluster's history",
    "ahead of cluster time",
    "with another range",
    "its last writes were refused",
    "must be acknowledged first",
    "acks of one commit must rise",
    "not a decimal 64-bit integer",
    "would overflow",
    # Parameters that do not go together.
    "name the keys in one way",
    "names the keys by itself",
    "before its start",
    "would remove every key",
    "goes only with",
    "cannot have",
    "a stale read cannot also",
    "cannot name another timestamp",
    "needs the `txn`",
    "a read for update",
    "cannot begin at a past time",
    "is not base64",
    # The value of a time or of a float, which a pattern or a type does not bound.
    "above zero",
    "before 1970",
    "must be at least",
    "not exactly a 64-bit integer",
)


def filter_failure(context: Any, failure: Any, case: Any, response: Any) -> bool:
    """Whether the failure counts."""
    if failure.title != "Schema-valid request rejected":
        return True
    # The answer to a HEAD does not say why. The same code answers the GET, which does.
    is_explained = case.method == "HEAD" or any(cause in response.text for cause in _CAUSES)
    return not (response.status_code in _STATUSES or (response.status_code == 400 and is_explained))


def before_call(context: Any, case: Any, kwargs: Any) -> None:
    """Makes each Idempotency-Key new. With a key that an earlier scenario used, a request rightly does nothing."""
    if isinstance(key := (case.headers or {}).get("Idempotency-Key"), str) and key.strip():
        case.headers["Idempotency-Key"] = f"{key}{uuid4()}"


schemathesis.hook(filter_failure)
schemathesis.hook(before_call)
