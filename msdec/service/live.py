"""The server's side of a sensor's link. `docs/protocol.md` specifies it."""

import asyncio
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, suppress
from dataclasses import replace
from typing import TypeVar

from starlette.websockets import WebSocket, WebSocketDisconnect

from msdec.entropy.frame import Levels
from msdec.errors import LimitError, MsdecError, SettingsError, describe
from msdec.format.container import Parser, end_record, stop_after
from msdec.format.header import Header, sample_count
from msdec.format.source import info
from msdec.service.config import BusyError, Config, SlowError, UnhealthyError, check_sensor_name
from msdec.service.live_frame import LiveFrame
from msdec.service.log import Recurring
from msdec.service.metrics import Metrics
from msdec.service.sensor_memory import Charge, SensorMemory, SensorState, weigh
from msdec.service.sequences import MOST_WAITING, History, Sequences
from msdec.service.stop_rules import find_rule
from msdec.service.store import FrameStore, Stored

T = TypeVar("T")

_COPIES = 2  # of a frame's bytes while it comes in: as they came, and in the parser
_LEVEL_BYTES = 2  # for each sample, with a coder's margins; at least `_LEAST_LEVEL_BYTES` for each row and column
_LEAST_LEVEL_BYTES = 256
_SAMPLES_PER_BYTE = 256  # a frame keeps its levels between messages only once it has sent this share of their size
_SMALL_FRAME = 1 << 23  # samples; larger frames are worked on one at a time, apart from the others
_ANSWERING_THREADS = 4
_RETRY_SECONDS = 600  # a frame without a time is a repeat, if it is the sensor's last again within so long
_BRIEF_MESSAGE = 1 << 18  # bytes, whose checksums take less time than handing them to a thread


class _Arrival:
    """One frame as it comes in.

    Attributes:
        levels: If there is room for them, each segment is decoded as it comes. Otherwise all are, once, at the end.
        taken_at: In seconds since 1970.
        count: How many subimages have come, and are not known to be invalid.
    """

    def __init__(self, max_pixels: int, charge: Charge, taken_at: float | None = None) -> None:
        self.taken_at = time.time() if taken_at is None else taken_at
        self.data = bytearray()
        self.parser = Parser(max_pixels)
        self.charge = charge
        self.levels: Levels | None = None
        self.count = 0
        self.was_stopped = False

    @property
    def samples(self) -> int:
        header = self.parser.header
        return sample_count(header) if header else 0

    @property
    def level_bytes(self) -> int:
        header = self.parser.summary()
        return _LEVEL_BYTES * self.samples + _LEAST_LEVEL_BYTES * (header.width + header.height)

    def gives_up(self, message: bytes) -> bool:
        """Say whether the message is an end record that abandons the frame after its last complete record."""
        ends = self.parser.ends
        return bool(ends) and message == end_record(bytes(self.data[ends[-1] - 4 : ends[-1]]))

    def verify(self) -> MsdecError | None:
        """Entropy-decode the remaining subimages, so that a stored frame is sure to open."""
        levels = self.levels or Levels(self.parser)
        levels.catch_up()
        self.count = levels.count
        return levels.damage

    def stream(self) -> bytes:
        return stop_after(self.data, self.parser, self.count)


class Sensors:
    """Serves all sensors' connections, on threads of its own, so that an answer never waits behind a picture."""

    def __init__(self, config: Config, store: FrameStore | None, metrics: Metrics, sequences: Sequences) -> None:
        self._sequences = sequences
        self._config = config
        self._store = store
        self._metrics = metrics
        self._rule = find_rule(config.stop, config.sensitivity)
        self._memory = SensorMemory(config.sensor_memory, config.max_sensors)
        self._small_frames = ThreadPoolExecutor(_ANSWERING_THREADS)
        self._large_frames = ThreadPoolExecutor(1)
        self._faults = Recurring()
        self.states = self._memory.states
        metrics.sensors.set_function(self._connected)
        metrics.sensor_memory.set_function(lambda: self._memory.used)
        if store:
            for name in store.sensors():
                self._recall(name, store)

    def _recall(self, name: str, store: FrameStore) -> None:
        """Restore a sensor and its last pictures from the store, after a restart."""
        recent: list[Stored] = []
        whole = None
        for frame in store.newest_first(name, self._config.max_body):
            recent += [frame] if len(recent) < MOST_WAITING else []
            whole = whole or (frame if frame.header.complete else None)
            if whole and len(recent) == MOST_WAITING:
                break
        if not recent:
            return
        stream, header, taken_at = recent[0]
        with self._memory.connection(name) as state:
            state.latest, state.latest_at, state.header = stream, taken_at, replace(header, icc=None, fields=())
            state.last_kept, state.is_latest_kept = whole.stream if whole else None, True
            state.heard -= max(time.time() - taken_at, 0)
            state.show()
            if self._sequences.suits(header):
                state.history = History(waiting=[frame.stream for frame in reversed(recent)])
        self._memory.trim()

    def _connected(self) -> int:
        return sum(state.connections for state in self.states.values())

    def _admitted(self, name: str) -> AbstractContextManager[SensorState]:
        check_sensor_name(name)
        if self._connected() >= self._config.max_sensors:
            raise BusyError(f"{self._config.max_sensors} sensors are connected already")
        return self._memory.connection(name)

    async def hand_in(self, name: str, data: bytes, allow_partial: bool, taken_at: float | None) -> tuple[Header, int]:
        """Take a frame that a gateway received, and return the header and the length of what is kept of it.

        One that is refused leaves no trace. One that has come before is not kept again.
        """
        await asyncio.to_thread(info, data, allow_partial, max_pixels=self._config.max_pixels)
        with self._memory.frame() as charge:
            arrival = _Arrival(self._config.max_pixels, charge, taken_at)
            damage = await self._absorb(arrival, data)
            if not arrival.levels:
                damage = await self._work_on(arrival, arrival.verify)
            if (problem := damage or arrival.parser.problem()) and not (allow_partial and arrival.count):
                raise problem.detached()
            with self._admitted(name) as state:
                state.sent += len(data)
                state.heard, stream = time.monotonic(), arrival.stream()
                try:
                    await self._keep_once(name, state, arrival, stream, is_dated=taken_at is not None)
                except OSError as error:
                    self._faults.log("frame", f"a frame of {name} must be sent again: {describe(error)}")
                    raise UnhealthyError("the server could not keep the frame") from error
        is_stopped = arrival.count < arrival.parser.summary().block ** 2
        return replace(arrival.parser.summary(), subimages=arrival.count, stopped=is_stopped), len(stream)

    async def _keep_once(self, name: str, state: SensorState, arrival: _Arrival, stream: bytes, is_dated: bool) -> None:
        taken_at = arrival.taken_at
        apart = 0 if is_dated else _RETRY_SECONDS
        is_latest_again = state.is_latest_kept and state.latest == stream and abs(taken_at - state.latest_at) <= apart
        if is_latest_again or (self._store and self._store.has(name, stream, taken_at)):
            return
        state.frames += 1
        if not is_dated or taken_at >= state.latest_at:
            await self._keep(name, state, arrival)
            return
        self._metrics.frames.inc()
        if self._store:  # it is part of a backlog, and must not be shown as new
            await self._store.keep(name, stream, taken_at)

    async def serve(self, socket: WebSocket, name: str) -> None:
        await socket.accept()
        try:
            with self._admitted(name) as state:
                while True:
                    await self._frame(socket, name, state)
        except WebSocketDisconnect:
            pass
        except MsdecError as error:
            await _refuse(socket, error.code, str(error), 1013 if isinstance(error, BusyError) else 1008)
        except Exception as error:  # most likely the store's fault
            self._metrics.server_errors.labels("internal").inc()
            self._faults.log("frame", f"sensor {name} must send its frame again: {describe(error)}")
            await _refuse(socket, "internal", "the server could not keep the frame", 1011)

    async def _frame(self, socket: WebSocket, name: str, state: SensorState) -> None:
        """Receive one frame. However it ends, its whole subimages are stored, and only then is it acknowledged."""
        deadline = time.monotonic() + self._config.timeout
        message = await self._receive(socket, state, deadline)
        with self._memory.frame() as charge:
            arrival = _Arrival(self._config.max_pixels, charge)
            try:
                while not arrival.gives_up(message):
                    before = arrival.count
                    if damage := await self._absorb(arrival, message):
                        raise damage.detached()
                    if arrival.count > before:
                        deadline = time.monotonic() + self._config.timeout  # only progress earns more time
                        state.frames += before == 0
                        await self._consider(name, state, arrival)
                    if arrival.parser.finished or arrival.was_stopped:
                        break
                    await _send(socket, "more")
                    message = await self._receive(socket, state, deadline)
            finally:
                damage = await self._verify_and_keep(name, state, arrival) if arrival.count else None
        if damage:
            raise damage.detached()
        await _send(socket, "stop")

    async def _receive(self, socket: WebSocket, state: SensorState, deadline: float) -> bytes:
        try:
            async with asyncio.timeout(deadline - time.monotonic()):
                message = await socket.receive()
        except TimeoutError:
            raise SlowError(f"no whole segment came within {self._config.timeout:g} seconds") from None
        if message["type"] == "websocket.disconnect":
            raise WebSocketDisconnect
        if message.get("bytes") is None:
            raise SettingsError("a sensor sends binary messages only")
        self._metrics.received.inc(len(message["bytes"]))
        state.sent += len(message["bytes"])
        state.heard = time.monotonic()
        return message["bytes"]

    async def _work_on(self, arrival: _Arrival, work: Callable[[], T]) -> T:
        workers = self._small_frames if arrival.samples <= _SMALL_FRAME else self._large_frames
        return await asyncio.wrap_future(workers.submit(work))

    async def _absorb(self, arrival: _Arrival, message: bytes) -> MsdecError | None:
        """Parse the bytes, and return any damage. Raise only a copy, or its traceback would keep the frame alive."""
        if (size := len(arrival.data) + len(message)) > self._config.max_body:
            raise LimitError(f"the frame is over the limit of {self._config.max_body:,} bytes")
        self._memory.charge_data(arrival.charge, _COPIES * size)
        arrival.data += message
        if len(message) <= _BRIEF_MESSAGE:
            arrival.parser.feed(message)
        else:
            await asyncio.wrap_future(self._small_frames.submit(arrival.parser.feed, message))
        damage = arrival.parser.damage
        if len(arrival.parser.payloads) > arrival.count:
            has_earned_levels = arrival.samples <= _SAMPLES_PER_BYTE * size
            if (
                not arrival.levels
                and has_earned_levels
                and self._memory.charge_levels(arrival.charge, arrival.level_bytes)
            ):
                arrival.levels = Levels(arrival.parser)
            if arrival.levels:
                damage = await self._work_on(arrival, arrival.verify)
            else:
                arrival.count = len(arrival.parser.payloads)
        return damage

    async def _consider(self, name: str, state: SensorState, arrival: _Arrival) -> None:
        """Record a new subimage, and ask the stop rule whether to stop."""
        _note_latest(state, arrival)
        stream = state.latest
        is_whole_due = time.time() - state.kept_at > self._config.longest_without_whole
        if not arrival.parser.finished and self._rule and not is_whole_due:
            frame = LiveFrame(name, arrival.parser.summary(), stream, state.last_kept, state.memory)
            arrival.was_stopped = await self._asks_to_stop(arrival, frame)
            state.memory_bytes = weigh(state.memory)
        if not arrival.was_stopped:
            state.show()
        self._memory.trim()

    async def _asks_to_stop(self, arrival: _Arrival, frame: LiveFrame) -> bool:
        rule = self._rule
        assert rule is not None
        try:
            return await self._work_on(arrival, lambda: bool(rule(frame)))
        except (Exception, SystemExit) as error:
            self._metrics.rule_errors.inc()
            advice = "frames are not stopped meanwhile; fix it and restart, or use --stop never"
            self._faults.log("rule", f"the stop rule {self._config.stop} raised for {frame.sensor}; {advice}", error)
            return False

    async def _verify_and_keep(self, name: str, state: SensorState, arrival: _Arrival) -> MsdecError | None:
        """Store the frame, and return any damage that is found only now."""
        damage = None if arrival.levels else await self._work_on(arrival, arrival.verify)
        if not arrival.count:
            state.latest, state.header = b"", None
            state.show(last_kept=True)
        else:
            await self._keep(name, state, arrival)
        return damage

    async def _keep(self, name: str, state: SensorState, arrival: _Arrival) -> None:
        _note_latest(state, arrival)
        stream, header = state.latest, arrival.parser.summary()
        self._metrics.frames.inc()
        if self._store:
            await self._store.keep(name, stream, arrival.taken_at)
        state.is_latest_kept = state.latest is stream
        if arrival.count == header.block**2:
            state.last_kept, state.kept_at = stream, arrival.taken_at
            state.forget_rule_memory()
        if arrival.was_stopped:
            self._metrics.stopped.inc()
            state.stopped += 1
            state.saved += _unsent_bytes(arrival, state.last_kept)
        state.show(last_kept=arrival.was_stopped and self._config.stop == "unchanged" and state.last_kept is not None)
        state.history = (state.history or History()) if self._sequences.suits(header) else None
        if state.history:
            self._sequences.add(state.history, stream).add_done_callback(lambda _: self._memory.trim())


def _note_latest(state: SensorState, arrival: _Arrival) -> None:
    state.latest, state.latest_at, state.is_latest_kept = arrival.stream(), arrival.taken_at, False
    state.header = replace(arrival.parser.summary(), subimages=arrival.count, icc=None, fields=())


def _unsent_bytes(arrival: _Arrival, last_kept: bytes | None) -> int:
    """Estimate them: the frame is as long as the last whole one, or else its other segments are like its last."""
    if last_kept:
        return max(len(last_kept) - len(arrival.data), 0)
    return (arrival.parser.summary().block ** 2 - arrival.count) * len(arrival.parser.payloads[-1])


async def _send(socket: WebSocket, text: str) -> None:
    try:
        await socket.send_text(text)
    except RuntimeError:  # how Starlette says that the link has closed meanwhile
        raise WebSocketDisconnect from None


async def _refuse(socket: WebSocket, code: str, message: str, status: int) -> None:
    with suppress(WebSocketDisconnect, RuntimeError):
        await socket.send_text(f"error {code} {message}")
        await socket.close(status)
