"""Running the service in uvicorn."""

import asyncio
import gc
import math
import os
import signal
import socket
import sys
import threading
from collections.abc import Callable
from typing import Any, NoReturn

import uvicorn
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from msdec.errors import MsdecError, describe
from msdec.service.app import create_app
from msdec.service.config import Config
from msdec.service.state import Service

_MOST_HEADER_BYTES = 1 << 16


def _protocol_with_limits(seconds: float) -> type[HttpToolsProtocol]:
    class Protocol(HttpToolsProtocol):
        """Adds a size limit for headers, and timeouts for them and for slow readers, which uvicorn lacks."""

        _header_bytes: int | None = 0  # None while a body is coming

        def data_received(self, data: bytes) -> None:
            if self._header_bytes is not None:
                self._header_bytes += len(data)
            super().data_received(data)
            if (self._header_bytes or 0) > _MOST_HEADER_BYTES and not self.transport.is_closing():
                self.send_400_response("The headers are too large.")

        def on_headers_complete(self) -> None:
            self._header_bytes = None
            super().on_headers_complete()

        def on_message_complete(self) -> None:
            self._header_bytes = 0
            super().on_message_complete()

        def connection_made(self, transport: Any) -> None:
            super().connection_made(transport)
            self._watch(object())

        def _watch(self, before: object) -> None:
            if self.transport.is_closing() or self.transport.get_protocol() is not self:  # now a WebSocket
                return
            unsent = self.transport.get_write_buffer_size()
            waits_on_client = self.cycle is None or self.cycle.response_complete or unsent > 0
            now = (id(self.cycle), unsent) if waits_on_client else object()
            if now == before:
                self.transport.abort()
            else:
                self._watched = self.cycle  # keeps its id from being reused
                self._watchdog = asyncio.get_running_loop().call_later(seconds, self._watch, now)

        def connection_lost(self, exc: Exception | None) -> None:
            self._watchdog.cancel()
            super().connection_lost(exc)

    return Protocol


def _listen(config: Config) -> socket.socket:
    try:
        listener = socket.create_server(
            (config.host, config.port), family=socket.AF_INET6 if ":" in config.host else socket.AF_INET
        )
    except OSError as error:
        raise MsdecError(f"cannot listen on {config.host} port {config.port}: {describe(error)}") from error
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # connections inherit it
    return listener


def _leave_at_once(status: int) -> NoReturn:
    """Exit without cleaning up. A compilation takes a minute, and LLVM crashes if Python shuts down under it."""
    sys.stderr.flush()
    os._exit(status)


def run(config: Config, report: Callable[[str], None]) -> None:
    """Serve until SIGTERM or Ctrl-C, and then finish the work in flight."""
    service = Service(config, may_fork=True)
    server: uvicorn.Server = uvicorn.Server(
        uvicorn.Config(
            create_app(service, lambda: len(server.server_state.connections)),
            http=_protocol_with_limits(config.timeout),
            timeout_keep_alive=math.ceil(config.timeout),
            log_level="warning",
            access_log=False,
            proxy_headers=False,
            ws_max_size=config.max_body,
            ws_per_message_deflate=False,
            ws_ping_interval=None,  # firmware need not answer pings; `timeout` finds dead links
        )
    )
    failures: list[Exception] = []

    def warm() -> None:
        try:
            service.scheduler.warm()
            gc.freeze()  # a full collection would otherwise walk all of torch and Numba, and stall every request
        except Exception as error:
            failures.append(error)
            server.should_exit = True

    # uvicorn raises the signal again once it has shut down, which is then no longer a reason to fail.
    signal.signal(signal.SIGTERM, lambda *_: setattr(server, "should_exit", True))
    with _listen(config) as listener:
        host = f"[{config.host}]" if ":" in config.host else config.host
        report(f"serving on http://{host}:{listener.getsockname()[1]} from {service.scheduler.decoder}")
        (warming := threading.Thread(target=warm)).start()
        try:
            server.run([listener])
        finally:
            if warming.is_alive() and not failures:
                _leave_at_once(130 if sys.exception() else 0)
    if service.store:
        service.store.close()
    if failures:
        raise MsdecError(f"the decoder does not start: {describe(failures[0])}") from failures[0]
