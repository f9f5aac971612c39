"""Where the nodes are and how to reach them, from the arguments of `connect` or the environment."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Union

from neap._core import arguments
from neap._errors import Invalid

FilePath = Union[str, "os.PathLike[str]"]

_ENDPOINT = re.compile(r"(\[[0-9A-Fa-f:.]+\]|[\w.-]+):([0-9]{1,5})", re.ASCII)
_BYTE_ORDER_MARK = re.compile(b"^(\xef\xbb\xbf|\xff\xfe|\xfe\xff)")


@dataclass(frozen=True)
class Settings:
    endpoints: list[str]
    timeout: float
    ca_pem: bytes | None = field(repr=False)
    token: str | None = field(repr=False)


def load(
    endpoints: str | Iterable[str] | None,
    timeout: arguments.Duration,
    tls_ca: FilePath | None,
    token: str | bytes | None,
    token_file: FilePath | None,
) -> Settings:
    """An empty variable counts as set. It most likely comes from a command that failed."""
    if endpoints is None:
        endpoints = os.environ.get("NEAP_ENDPOINTS", "127.0.0.1:7400")
    if tls_ca is None:
        tls_ca = os.environ.get("NEAP_TLS_CA")
    return Settings(
        _endpoints(endpoints.split(",") if isinstance(endpoints, str) else endpoints),
        arguments.seconds("timeout", timeout),
        None if tls_ca is None else _ca(tls_ca),
        _token(token, token_file),
    )


def _endpoints(given: Iterable[str]) -> list[str]:
    endpoints = []
    for endpoint in given:
        match = _ENDPOINT.fullmatch(endpoint.strip()) if isinstance(endpoint, str) else None
        if not match or not 0 < int(match[2]) < 65536:
            raise Invalid(f"{endpoint!r} is not an endpoint: expected HOST:PORT, such as db1:7400 or [::1]:7400")
        endpoints.append(match[0])
    if not endpoints:
        raise Invalid("no endpoint was given")
    return endpoints


def _read(what: str, path: FilePath) -> bytes:
    try:
        with open(os.fspath(path), "rb") as file:
            return file.read()
    except OSError as error:
        cause = error.strerror
    raise Invalid(f"cannot read {what}: {cause}")


def _ca(path: FilePath) -> bytes:
    pem = _read(f"the CA file {os.fspath(path)!r}", path)
    start = pem.find(b"-----BEGIN CERTIFICATE-----")
    if start < 0:
        raise Invalid(f"the CA file {os.fspath(path)!r} holds no PEM certificate")
    return pem[start:]


def _token(token: str | bytes | None, path: FilePath | None) -> str | None:
    names = "token and token_file"
    if token is None and path is None:
        token, path = os.environ.get("NEAP_TOKEN"), os.environ.get("NEAP_TOKEN_FILE")
        names = "NEAP_TOKEN and NEAP_TOKEN_FILE"
    if token is not None and path is not None:
        raise Invalid(f"both {names} are set: leave one out")
    if path is not None:
        # A name that leads nowhere may be the secret itself.
        shown = len(os.fspath(path)) < 32 or os.path.isdir(os.path.dirname(path).rstrip("/"))
        name = repr(os.fspath(path)) if shown else "(not shown: it takes the name of a file, not the secret)"
        token = _read(f"the token file {name}", path)
    if token is None:
        return None
    # A secret is ASCII, so this undoes whichever encoding it was saved in.
    secret = _BYTE_ORDER_MARK.sub(b"", arguments.data("the access token", token)).replace(b"\0", b"").strip()
    if not secret:
        raise Invalid("the access token is empty")
    if not re.fullmatch(b"[!-~]{1,256}", secret):
        raise Invalid("an access token is one word of up to 256 visible ASCII characters")
    return secret.decode()
