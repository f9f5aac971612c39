"""A TCP proxy on loopback that reads HTTP/2's frames, and so can lose or delay the reply to a chosen request."""

from __future__ import annotations

import socket
import threading
from collections.abc import Callable
from contextlib import suppress

_PREFACE_BYTES = 24
_DATA = 0


class Proxy:
    def __init__(self, target: str) -> None:
        host, port = target.split(":")
        self._target = (host, int(port))
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._sockets: list[socket.socket] = []
        self._threads: list[threading.Thread] = []
        self.endpoint = f"127.0.0.1:{self._listener.getsockname()[1]}"
        self.lose: Callable[[bytes], bool] = lambda request: False
        """Chooses the requests at whose reply the connection is cut. Only a call that succeeded has a body."""
        self.lost: list[bytes] = []
        self.delay: Callable[[bytes], bool] = lambda request: False
        """Chooses the requests whose replies stop the traffic, until `flowing` is set again."""
        self.delayed = threading.Event()
        self.flowing = threading.Event()
        """While it is clear, the node seems to hang."""
        self.flowing.set()

    def __enter__(self) -> Proxy:
        self._start(self._accept)
        return self

    def __exit__(self, *_: object) -> None:
        _shut(self._listener)
        self._threads[0].join()
        self.cut()
        self.flowing.set()
        for thread in self._threads:
            thread.join()
        for end in [self._listener, *self._sockets]:
            end.close()

    def cut(self) -> None:
        _shut(*self._sockets)

    def lose_once(self, marker: bytes) -> None:
        before = len(self.lost)
        self.lose = lambda request: marker in request and len(self.lost) == before

    def delay_once(self, marker: bytes) -> None:
        self.delay = lambda request: marker in request and not self.delayed.is_set()

    def _start(self, work: Callable[..., None], *arguments: object) -> None:
        self._threads.append(threading.Thread(target=work, args=arguments, daemon=True))
        self._threads[-1].start()

    def _accept(self) -> None:
        with suppress(OSError):
            while True:
                client = self._listener.accept()[0]
                try:
                    node = socket.create_connection(self._target)
                except OSError:
                    client.close()
                    continue
                self._sockets += [client, node]
                requests: dict[bytes, bytes] = {}
                self._start(self._forward, client, node, requests, True)
                self._start(self._forward, node, client, requests, False)

    def _forward(self, source: socket.socket, sink: socket.socket, requests: dict[bytes, bytes], up: bool) -> None:
        with suppress(OSError), source.makefile("rb") as reader:
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            sink.sendall(reader.read(_PREFACE_BYTES if up else 0))
            while len(header := reader.read(9)) == 9:
                payload, stream = reader.read(int.from_bytes(header[:3], "big")), header[5:]
                if header[3] == _DATA and up:
                    requests.setdefault(stream, payload)
                elif header[3] == _DATA and (request := requests.pop(stream, None)):
                    if self.lose(request):
                        self.lost.append(request)
                        break
                    if self.delay(request):
                        self.flowing.clear()
                        self.delayed.set()
                self.flowing.wait()
                sink.sendall(header + payload)
        _shut(source, sink)


def _shut(*ends: socket.socket) -> None:
    for end in ends:
        with suppress(OSError):
            end.shutdown(socket.SHUT_RDWR)
