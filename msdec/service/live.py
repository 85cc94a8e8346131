"""The server's side of a sensor's link. `docs/protocol.md` specifies it."""

import asyncio
import logging
import secrets
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from typing import Any

from starlette.websockets import WebSocket, WebSocketDisconnect

from msdec.entropy.frame import Levels
from msdec.errors import LimitError, MsdecError, SettingsError, describe
from msdec.files.atomic import sync_folder, write_atomically
from msdec.format.container import Parser, stop_after
from msdec.format.header import Header
from msdec.service.config import BusyError, Config, SlowError, check_sensor_name
from msdec.service.metrics import Metrics
from msdec.service.stop_rules import LiveFrame, find_rule
from msdec.service.workers import Capacity, Workers

_log = logging.getLogger("msdec.service")
_REMEMBERED = 8  # sensors that have gone, and their pixels, are remembered up to so many times the limits for live ones


@dataclass
class SensorState:
    """What outlives a frame, and for a while a connection."""

    connections: int = 0
    frames: int = 0
    header: Header | None = None  # of `latest`
    latest: bytes = b""  # the frame in progress or the last one, as a valid stream
    last_kept: bytes | None = None
    kept_pixels: int = 0
    memory: dict[str, Any] = field(default_factory=dict)


class _Arrival:
    """One frame as it comes in."""

    def __init__(self, max_pixels: int) -> None:
        self.data, self.parser = bytearray(), Parser(max_pixels)
        self.levels = Levels(self.parser)

    def stream(self) -> bytes:
        return stop_after(self.data, self.parser, self.levels.count)


class Sensors:
    """All links. Only the event loop touches its state."""

    def __init__(self, config: Config, workers: Workers, metrics: Metrics) -> None:
        self._config, self._workers, self._metrics = config, workers, metrics
        self._rule = find_rule(config.stop)
        # Apart from the HTTP queue's, since a slow radio holds its share for a whole frame.
        self._capacity = Capacity(max(config.queue_pixels, config.max_pixels))
        self.states: dict[str, SensorState] = {}
        metrics.sensors.set_function(self._connected)
        if config.store:
            config.store.mkdir(parents=True, exist_ok=True)

    def _connected(self) -> int:
        return sum(state.connections for state in self.states.values())

    async def serve(self, socket: WebSocket, name: str) -> None:
        await socket.accept()
        try:
            check_sensor_name(name)
            if self._connected() >= self._config.max_sensors:
                raise BusyError(f"{self._config.max_sensors} sensors are connected already")
            self.states[name] = state = self.states.pop(name, None) or SensorState()  # the most recent goes last
            state.connections += 1
            try:
                while True:
                    await self._frame(socket, name, state)
            finally:
                state.connections -= 1
                self._forget_old()
        except WebSocketDisconnect:
            pass
        except MsdecError as error:
            await _refuse(socket, error.code, str(error), 1013 if isinstance(error, BusyError) else 1008)
        except Exception as error:  # the store's fault, or the stop rule's
            _log.error("sensor %s: %s", name, describe(error))
            await _refuse(socket, "internal", "the server could not keep the frame", 1011)

    async def _frame(self, socket: WebSocket, name: str, state: SensorState) -> None:
        """Receive one frame. However it ends, its whole subimages are stored, and only then is it acknowledged."""
        arrival, deadline = _Arrival(self._config.max_pixels), time.monotonic() + self._config.timeout
        message = await self._receive(socket, deadline)
        with self._capacity.claim() as claim:
            try:
                while True:
                    before = arrival.levels.count
                    await self._absorb(arrival, message, claim)
                    if arrival.levels.count > before:
                        deadline = time.monotonic() + self._config.timeout  # only progress earns more time
                        state.frames += before == 0
                        state.latest = arrival.stream()
                        state.header = replace(arrival.parser.summary(), icc=None)
                        if not arrival.parser.finished and await self._should_stop(name, state, arrival):
                            break
                    if arrival.parser.finished:
                        break
                    await _send(socket, "more")
                    message = await self._receive(socket, deadline)
            finally:
                if arrival.levels.count:
                    await self._keep(name, state, arrival)
        await _send(socket, "stop")

    async def _receive(self, socket: WebSocket, deadline: float) -> bytes:
        try:
            message = await asyncio.wait_for(socket.receive(), deadline - time.monotonic())
        except TimeoutError:
            raise SlowError(f"no whole segment came within {self._config.timeout:g} seconds") from None
        if message["type"] == "websocket.disconnect":
            raise WebSocketDisconnect
        if message.get("bytes") is None:
            raise SettingsError("a sensor sends binary messages only")
        self._metrics.received.inc(len(message["bytes"]))
        return message["bytes"]

    async def _absorb(self, arrival: _Arrival, message: bytes, claim: Callable[[int], None]) -> None:
        if (size := len(arrival.data) + len(message)) > self._config.max_body:
            raise LimitError(f"the frame is over the limit of {self._config.max_body:,} bytes")
        claim(size)
        arrival.data += message
        await self._workers.call(arrival.parser.feed, message)
        if header := arrival.parser.header:
            claim(header.width * header.height * header.channels)
            await self._workers.call(arrival.levels.catch_up)  # so that what is stored is sure to open
        if arrival.levels.damage:
            raise arrival.levels.damage

    async def _should_stop(self, name: str, state: SensorState, arrival: _Arrival) -> bool:
        frame = LiveFrame(name, arrival.parser.summary(), state.latest, state.last_kept, state.memory)
        if stops := bool(await self._workers.call(self._rule, frame)):
            self._metrics.stopped.inc()
        return stops

    async def _keep(self, name: str, state: SensorState, arrival: _Arrival) -> None:
        stream, header = arrival.stream(), arrival.parser.summary()
        self._metrics.frames.inc()
        if store := self._config.store:
            path = store / name / f"{datetime.now(UTC):%Y%m%dT%H%M%S.%fZ}-{secrets.token_hex(3)}.msh"
            await asyncio.to_thread(write_atomically, path, stream, durable=True)
            await asyncio.to_thread(sync_folder, store)  # the sensor's folder may be new
        if arrival.levels.count == header.block**2:
            state.last_kept, state.kept_pixels, state.memory = stream, header.width * header.height, {}

    def _forget_old(self) -> None:
        room, pixels = _REMEMBERED * self._config.max_sensors, _REMEMBERED * self._config.queue_pixels
        for name, state in reversed(list(self.states.items())):
            if not state.connections:
                state.latest, state.header = b"", None
                room, pixels = room - 1, pixels - state.kept_pixels - len(state.last_kept or b"")
                if room < 0 or pixels < 0:
                    del self.states[name]


async def _send(socket: WebSocket, text: str) -> None:
    try:
        await socket.send_text(text)
    except RuntimeError:  # how Starlette says that the link has closed meanwhile
        raise WebSocketDisconnect from None


async def _refuse(socket: WebSocket, code: str, message: str, status: int) -> None:
    with suppress(WebSocketDisconnect, RuntimeError):
        await socket.send_text(f"error {code} {message}")
        await socket.close(status)
