"""Endpoints, the environment, TLS and tokens."""

from __future__ import annotations

import traceback
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import grpc
import pytest
from cluster import PATIENCE, Cluster, free_address
from conftest import Connect

import neap

SECRET = "neap_" + "5e" * 32


@pytest.fixture(scope="module")
def secure(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Cluster]:
    with Cluster(tmp_path_factory.mktemp("secure"), 1, secure=True) as cluster:
        yield cluster


def test_tls_and_tokens(secure: Cluster, connect: Connect, tmp_path: Path) -> None:
    ca, name = secure.certs / "ca.crt", f"shop-{uuid.uuid4().hex[:8]}"
    secret = secure.cli("token", "create", name, "--read", "shop/", "--write", "shop/")["secret"]
    (tmp_path / "token").write_text(f"{secret}\r\n", encoding="utf-16")
    db = connect(secure.endpoints, tls_ca=ca, token_file=tmp_path / "token")
    with db.watch("shop/key") as watch, db.lock("shop/lock", ttl=600) as lock:
        db.transact(lambda txn: txn.put("shop/key", txn.get("shop/absent") or "new"), fence=lock)
        assert next(watch).events[0].value == b"new"
        assert [lease.owner for lease in db.leases()] == [name]
    with pytest.raises(neap.PermissionDenied):
        db.get("other")
    assert secret not in repr(db)
    for token in None, SECRET:
        with pytest.raises(neap.Unauthenticated) as refused:
            connect(secure.endpoints, tls_ca=ca, token=token)
        assert SECRET not in str(refused.value)
    with pytest.raises(neap.Unavailable, match="NEAP_TLS_CA"):
        connect(secure.endpoints, timeout=0.3)


def test_a_node_with_another_ca_is_not_trusted(secure: Cluster, connect: Connect, tmp_path: Path) -> None:
    stranger = Cluster(tmp_path, 1, secure=True)
    with pytest.raises(neap.Unavailable):
        connect(secure.endpoints, tls_ca=stranger.certs / "ca.crt", token_file=secure.certs / "root.token", timeout=0.5)


def test_the_environment_is_the_command_lines(
    secure: Cluster, connect: Connect, monkeypatch: pytest.MonkeyPatch
) -> None:
    root = secure.certs / "root.token"
    monkeypatch.setenv("NEAP_ENDPOINTS", f"{free_address()}, {secure.endpoints[0]}")
    monkeypatch.setenv("NEAP_TLS_CA", str(secure.certs / "ca.crt"))
    monkeypatch.setenv("NEAP_TOKEN_FILE", str(root))
    connect().put("key", "value")
    monkeypatch.setenv("NEAP_TOKEN", root.read_text())
    with pytest.raises(neap.Invalid, match="both NEAP_TOKEN and NEAP_TOKEN_FILE"):
        connect()
    assert connect(token_file=root).get("key") == b"value"
    monkeypatch.delenv("NEAP_TOKEN_FILE")
    assert connect().get("key") == b"value"
    for name in "NEAP_TOKEN", "NEAP_TLS_CA", "NEAP_ENDPOINTS":
        with monkeypatch.context() as patch, pytest.raises(neap.Invalid):
            patch.setenv(name, "")
            connect()


def test_proxy_variables_are_ignored(node: Cluster, connect: Connect, monkeypatch: pytest.MonkeyPatch) -> None:
    for name in "grpc_proxy", "https_proxy", "http_proxy":
        monkeypatch.setenv(name, f"http://{free_address()}")
    for name in "no_grpc_proxy", "no_proxy":
        monkeypatch.delenv(name, raising=False)
    assert connect(node.endpoints).count() == 0


def test_bad_settings_name_their_cause_and_no_secret(connect: Connect) -> None:
    nowhere = free_address()
    cases: list[tuple[dict[str, Any], str]] = [
        ({"endpoints": []}, "no endpoint"),
        ({"endpoints": "127.0.0.1"}, "HOST:PORT"),
        ({"endpoints": "127.0.0.1:99999"}, "HOST:PORT"),
        ({"endpoints": f"http://{nowhere}"}, "HOST:PORT"),
        ({"timeout": 0}, "timeout must be above 0"),
        ({"tls_ca": "absent.crt"}, r"cannot read the CA file 'absent\.crt'"),
        ({"tls_ca": __file__}, "no PEM certificate"),
        ({"token": " \n"}, "empty"),
        ({"token": f"{SECRET} {SECRET}"}, "one word"),
        ({"token_file": SECRET}, "not shown"),
        ({"token": SECRET, "token_file": "file"}, "both"),
    ]
    for settings, words in cases:
        with pytest.raises(neap.Invalid, match=words) as refused:
            connect(**{"endpoints": nowhere, **settings})
        assert SECRET not in "".join(traceback.format_exception(refused.type, refused.value, refused.tb))


def test_a_target_of_several_addresses_needs_an_authority(node: Cluster) -> None:
    """This is what docs/writing-a-client.md says of plain gRPC."""

    def call(*options: tuple[str, str]) -> object:
        target = f"ipv4:{free_address()},{node.endpoints[0]}"
        with grpc.insecure_channel(target, [("grpc.enable_http_proxy", 0), *options]) as channel:
            method: Any = channel.unary_unary("/neap.v1.Kv/TakeSnapshot")
            return method(b"", timeout=PATIENCE)

    with pytest.raises(grpc.RpcError, match="RST_STREAM with error code 1"):
        call()
    assert call(("grpc.default_authority", "neap"))
