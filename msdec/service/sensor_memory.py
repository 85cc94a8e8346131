"""All that the server keeps for sensors, within one limit. Only the event loop touches it."""

import math
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from msdec.format.header import Header
from msdec.service.config import BusyError
from msdec.service.sequences import History

_REMEMBERED = 8  # sensors that have gone are remembered up to this many times the limit for live ones
_MOST_WEIGHED = 10_000  # objects in a stop rule's memory


@dataclass
class SensorState:
    """A sensor's state between frames. It is kept for a while after the sensor disconnects.

    Attributes:
        latest: The frame in progress or the last one, as a valid stream.
        is_latest_kept: Whether that is over, and in any store.
        last_kept: The last whole frame.
        shown: `latest`; or `last_kept`, if that was found to show the same. `pictures` counts its changes.
        shown_at: When that was taken, in seconds since 1970; likewise `latest_at` and `kept_at`.
        memory: The stop rule's own, of `memory_bytes`.
        history: Its earlier frames, if they move the pattern.
        saved: An estimate of the bytes that stopping has spared the radio.
    """

    connections: int = 0
    frames: int = 0
    stopped: int = 0
    sent: int = 0
    saved: int = 0
    heard: float = field(default_factory=time.monotonic)
    header: Header | None = None  # of `latest`, without its metadata
    latest: bytes = b""
    is_latest_kept: bool = False
    last_kept: bytes | None = None
    shown: bytes = b""
    shown_at: float = -math.inf
    latest_at: float = -math.inf
    pictures: int = 0
    memory: dict[str, Any] = field(default_factory=dict)
    memory_bytes: int = 0
    history: History | None = None
    kept_at: float = -math.inf

    @property
    def size(self) -> int:
        streams = {id(it): len(it) for it in (self.latest, self.last_kept or b"", self.shown)}
        return sum(streams.values()) + self.memory_bytes + (self.history.size if self.history else 0)

    def show(self, last_kept: bool = False) -> None:
        """Show the latest frame, or else the last whole one."""
        stream, self.shown_at = (self.last_kept or b"", self.kept_at) if last_kept else (self.latest, self.latest_at)
        self.pictures += stream is not self.shown
        self.shown = stream

    def forget_rule_memory(self) -> None:
        self.memory, self.memory_bytes = {}, 0

    def forget_history(self) -> None:
        self.history = None

    def forget_pictures(self) -> None:
        self.forget_rule_memory()
        self.latest = self.shown = b""
        self.last_kept = None


@dataclass(eq=False)
class Charge:
    """What one frame in progress holds: its bytes, and perhaps its levels."""

    data: int = 0
    levels: int = 0


class SensorMemory:
    """Enforces the limit. To make room for frames in progress, it evicts the least recently heard sensors."""

    def __init__(self, limit: int, most_sensors: int) -> None:
        self._limit = limit
        self._most_states = (1 + _REMEMBERED) * most_sensors
        self._charges: set[Charge] = set()
        self.states: dict[str, SensorState] = {}

    @property
    def used(self) -> int:
        return self._in_progress() + sum(state.size for state in self.states.values())

    @contextmanager
    def connection(self, name: str) -> Iterator[SensorState]:
        state = self.states.setdefault(name, SensorState())
        state.connections += 1
        try:
            yield state
        finally:
            state.connections -= 1
            asleep = sorted((it for it in self.states.items() if not it[1].connections), key=lambda it: it[1].heard)
            for gone, _ in asleep[: max(len(self.states) - self._most_states, 0)]:
                del self.states[gone]

    @contextmanager
    def frame(self) -> Iterator[Charge]:
        charge = Charge()
        self._charges.add(charge)
        try:
            yield charge
        finally:
            self._charges.remove(charge)
            self.trim()

    def charge_data(self, charge: Charge, size: int) -> None:
        """Raise a frame's charge for its bytes, or refuse. A frame that is alone always fits."""
        if len(self._charges) > 1 and self._in_progress() - charge.data + size > self._limit:
            raise BusyError("too many bytes of frames are in flight; try again shortly")
        charge.data = size
        self.trim()

    def charge_levels(self, charge: Charge, size: int) -> bool:
        """Whether the frame may keep its levels between messages. All those get a quarter of the limit at most."""
        if sum(it.levels for it in self._charges) + size > self._limit // 4 or self._in_progress() + size > self._limit:
            return False
        charge.levels = size
        self.trim()
        return True

    def trim(self) -> None:
        """Evict what can be recomputed, then sequences, and then pictures, until the rest fits."""
        excess = self.used - self._limit
        stages = SensorState.forget_rule_memory, SensorState.forget_history, SensorState.forget_pictures
        for forget in stages if excess > 0 else ():
            for state in sorted(self.states.values(), key=lambda it: (-it.memory_bytes, it.heard)):
                if excess <= 0:
                    return
                before = state.size
                forget(state)
                excess -= before - state.size

    def _in_progress(self) -> int:
        return sum(charge.data + charge.levels for charge in self._charges)


def weigh(memory: dict[str, Any]) -> int:
    """About how many bytes a stop rule keeps: in arrays, tensors and strings, within dicts, lists and tuples."""
    total = 0
    waiting: list[object] = [memory]
    for _ in range(_MOST_WEIGHED):
        if not waiting:
            break
        value = waiting.pop()
        size = getattr(value, "nbytes", None)
        total += size if isinstance(size, int) else sys.getsizeof(value)
        if isinstance(value, dict):
            waiting += value.values()
        elif isinstance(value, list | tuple | set):
            waiting += value
    return total
