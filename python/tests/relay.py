"""A gRPC server in front of a node, which records the unary calls and lets a test change them."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import grpc
from cluster import PATIENCE

from neap._proto import error_pb2, status_pb2

Forward = Callable[[bytes], bytes]


class Refusal(Exception):
    def __init__(self, kind: str, **fields: Any) -> None:
        self.error = error_pb2.Error(
            kind=error_pb2.ErrorKind.Value(f"ERROR_KIND_{kind}"), message=f"refused as {kind}", **fields
        )


class Relay:
    def __init__(self, target: str) -> None:
        self.calls: list[str] = []
        self.handle: Callable[[str, bytes, Forward], bytes] = lambda name, request, forward: forward(request)
        self._channel = grpc.insecure_channel(target, [("grpc.enable_http_proxy", 0)])
        self._workers = ThreadPoolExecutor(8)
        handlers: Any = [self]
        self._server = grpc.server(self._workers, handlers)
        self.endpoint = f"127.0.0.1:{self._server.add_insecure_port('127.0.0.1:0')}"

    def __enter__(self) -> Relay:
        self._server.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._server.stop(None).wait()
        self._channel.close()
        self._workers.shutdown()

    def service(self, details: Any) -> Any:
        name = details.method.rpartition("/")[2]
        method: Any = self._channel.unary_unary(details.method)

        def answer(request: bytes, context: Any) -> Any:
            self.calls.append(name)
            try:
                return self.handle(name, request, lambda request: method(request, timeout=PATIENCE))
            except Refusal as refusal:
                status = status_pb2.Status()
                status.details.add(
                    type_url="type.googleapis.com/neap.v1.Error", value=refusal.error.SerializeToString()
                )
                trailers: Any = [("grpc-status-details-bin", status.SerializeToString())]
            except grpc.RpcError as failure:
                trailers = failure.trailing_metadata()
            context.set_trailing_metadata(trailers)
            context.abort(grpc.StatusCode.UNKNOWN, "see the details")

        return grpc.unary_unary_rpc_method_handler(answer)
