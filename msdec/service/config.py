"""The options of `msdec serve`, and the rules that both ends of a sensor's link share."""

import ipaddress
import math
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import ClassVar

from msdec.errors import MsdecError, SettingsError


class BusyError(MsdecError):
    """There is no room now; the same request may succeed later."""

    code: ClassVar[str] = "busy"


class AbandonedError(Exception):
    """The work was dropped, since nobody waits for it."""


class UnhealthyError(MsdecError):
    code: ClassVar[str] = "unhealthy"


class EncodingError(MsdecError):
    """The body has a `Content-Encoding`."""

    code: ClassVar[str] = "unsupported_encoding"


class SlowError(MsdecError):
    code: ClassVar[str] = "timeout"


@dataclass(frozen=True, kw_only=True)
class Config:
    host: str = "127.0.0.1"
    port: int = 8000
    token: str | None = field(default=None, repr=False)
    allowed_hosts: tuple[str, ...] = ()
    store: Path | None = None
    repack: bool = False
    stop: str = "never"
    sensitivity: str | None = None
    whole_every: float | None = None
    device: str | None = None
    weights: list[Path] | None = None
    params: Path | None = None
    sequence_weights: Path | None = None
    threads: int | None = None
    memory: int | None = None
    sensor_memory: int = 512 << 20
    max_pixels: int = 1 << 26
    max_body: int = 1 << 26
    queue_pixels: int = 1 << 25
    max_sensors: int = 64
    timeout: float = 30.0

    @property
    def longest_without_whole(self) -> float:
        """The seconds after a sensor's last whole frame for which its frames may be stopped."""
        if self.whole_every is not None:
            return self.whole_every
        return 600 if self.stop == "unchanged" else math.inf

    @property
    def on_loopback(self) -> bool:
        return is_loopback(self.host)


def as_address(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(host)
    except ValueError:
        return None


def is_loopback(host: str) -> bool:
    return address.is_loopback if (address := as_address(host)) else host == "localhost"


def is_sensor_name(name: str) -> bool:
    """Say whether a name is safe in a file system and in HTML."""
    return re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_-]{0,63}", name) is not None


def check_sensor_name(name: str) -> None:
    if not is_sensor_name(name):
        raise SettingsError("a sensor's name is 1 to 64 letters, digits, - and _, and starts with a letter or digit")
