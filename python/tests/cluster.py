"""Real `neap serve` processes on loopback."""

from __future__ import annotations

import json
import os
import random
import socket
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")

CHECKOUT = Path(__file__).resolve().parents[2]
BINARY = Path(os.environ.get("NEAP_BIN", CHECKOUT / "target/debug/neap"))
PATIENCE = 60.0

# Below the range from which the system gives ports to outgoing connections, so a stopped node's port stays free.
_ports = random.sample(range(15_000, 32_000), 2000)


def eventually(what: str, probe: Callable[[], T | None]) -> T:
    deadline = time.monotonic() + PATIENCE
    while not (found := probe()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.02)
    return found


def free_address() -> str:
    while True:
        with socket.socket() as probe:
            try:
                probe.bind(("127.0.0.1", _ports.pop()))
            except OSError:
                continue
            return f"127.0.0.1:{probe.getsockname()[1]}"


def clean_environment() -> dict[str, str]:
    return {name: value for name, value in os.environ.items() if not name.startswith("NEAP_")}


class Cluster:
    def __init__(self, directory: Path, size: int, *flags: str, secure: bool = False) -> None:
        assert BINARY.is_file(), f"{BINARY} is missing: run `cargo build`, or set NEAP_BIN"
        self.endpoints = [free_address() for _ in range(size)]
        self.certs = directory / "certs"
        self._directory = directory
        self._nodes: dict[int, subprocess.Popen[bytes]] = {}
        peers = ",".join(f"{node + 1}={free_address()}" for node in range(size))
        self._flags = ["--peers", peers, "--min-free", "1MiB", *flags]
        self._client_flags: list[str] = []
        if secure:
            subprocess.run([BINARY, "cert", "127.0.0.1", "--dir", self.certs], check=True, capture_output=True)
            ca, root = f"{self.certs}/ca.crt", f"{self.certs}/root.token"
            self._flags += ["--tls-cert", f"{self.certs}/127.0.0.1.crt", "--tls-key", f"{self.certs}/127.0.0.1.key"]
            self._flags += ["--tls-ca", ca, "--root-token-file", root]
            self._client_flags = ["--tls-ca", ca, "--token-file", root]

    def __enter__(self) -> Cluster:
        try:
            for node in range(len(self.endpoints)):
                self.start(node)
            self.leader()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        for node in list(self._nodes):
            self.kill(node)

    def start(self, node: int) -> None:
        command = [str(BINARY), "serve", "--id", str(node + 1), "--listen", self.endpoints[node]]
        command += ["--data-dir", f"{self._directory}/{node}", *self._flags]
        with open(self._directory / f"{node}.log", "ab") as log:
            self._nodes[node] = subprocess.Popen(command, stdout=log, stderr=log, env=clean_environment())

    def kill(self, node: int) -> None:
        process = self._nodes.pop(node)
        process.kill()
        process.wait()

    def terminate(self, node: int) -> None:
        process = self._nodes.pop(node)
        process.terminate()
        process.wait(PATIENCE)

    def python(self, *arguments: str) -> str:
        """What a Python program prints, with this cluster as its default. It must succeed, and say nothing else."""
        environment = {**clean_environment(), "NEAP_ENDPOINTS": ",".join(self.endpoints)}
        command = [sys.executable, *arguments]
        ran = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=PATIENCE)
        assert (ran.returncode, ran.stderr) == (0, "")
        return ran.stdout

    def cli(self, *arguments: str) -> Any:
        """What the command prints as JSON, or `None`."""
        command = [str(BINARY), *arguments, "--json", "--endpoints", ",".join(self.endpoints), *self._client_flags]
        printed = subprocess.run(command, capture_output=True, env=clean_environment(), timeout=PATIENCE).stdout
        return json.loads(printed) if printed else None

    def leader(self) -> int:
        """Waits until a running node leads and all that run take part."""

        def probe() -> int | None:
            for node, process in self._nodes.items():
                assert process.poll() is None, (self._directory / f"{node}.log").read_text()
            status = self.cli("status") or {}
            following = {int(node["id"]) - 1 for node in status.get("nodes", []) if node["keys"] is not None}
            leader = int(status.get("leader") or 0)
            return leader if leader - 1 in self._nodes and following >= self._nodes.keys() else None

        return eventually("a leader", probe) - 1

    def open_transactions(self) -> list[Any]:
        return [txn for txn in self.cli("txn", "list")["transactions"] if txn["kind"] == "transaction"]
