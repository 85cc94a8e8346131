"""The reference sensor: the client's side of `docs/protocol.md`. Never imports torch."""

import time
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from typing import Self
from urllib.parse import urlsplit

from websockets.exceptions import ConnectionClosed, InvalidStatus, WebSocketException
from websockets.sync.client import ClientConnection, connect

from msdec.encoder.encode import Encoding
from msdec.errors import MsdecError, SettingsError, describe
from msdec.files.inputs import Input
from msdec.format.container import stop_after
from msdec.format.header import MAGIC
from msdec.format.incoming import Found, Incoming, split_streams
from msdec.format.limits import pixel_limit
from msdec.format.source import parse
from msdec.images.frames import has_frames
from msdec.pipeline.items import Item, Status
from msdec.pipeline.sequences import Frames
from msdec.pipeline.stages import Encode
from msdec.service.backlog import Backlog
from msdec.service.config import check_sensor_name

_PATIENCE = 60  # seconds to wait for an answer
_FIRST_PAUSE, _LONGEST_PAUSE = 0.25, 8.0  # seconds between attempts; it doubles
_PASSING_FAULTS = ("busy", "timeout", "internal")


@dataclass
class Totals:
    frames: int = 0
    stopped: int = 0
    sent: int = 0
    saved: int = 0
    dropped: int = 0

    def __str__(self) -> str:
        share = self.saved / max(self.sent + self.saved, 1)
        frames = f"{self.frames} frames, {self.stopped} stopped early"
        if self.dropped:
            frames += f", {self.dropped} dropped"
        return f"{frames}: {self.sent} bytes sent, {self.saved} bytes saved ({share:.1%})"


@dataclass(frozen=True)
class _Frames(Encode):
    """Streams count as inputs too, and pass unchanged."""

    splits_images: bool = False

    def takes_suffix(self, suffix: str, is_included: bool) -> bool:
        return suffix == ".msh" or super().takes_suffix(suffix, is_included)

    def recognises(self, data: bytes) -> bool:
        return data.startswith(MAGIC) or super().recognises(data)

    def split(self, incoming: Incoming, suffix: str) -> Iterator[Found]:
        incoming.has(len(MAGIC))
        if not incoming.held.startswith(MAGIC) and (super().takes_suffix(suffix, False) or has_frames(incoming)):
            return super().split(incoming, suffix) if self.splits_images else iter([Found(incoming.take_rest())])
        return split_streams(incoming, pixel_limit(self.encoding.reading.max_pixels))


def read_frames(
    inputs: Sequence[Input], encoding: Encoding, is_sequence: bool = False
) -> Generator[Item[bytes], None, None]:
    """Yield each image or stream among `inputs`, as a stream."""
    stage = _Frames(encoding, splits_images=is_sequence)
    for item in Frames(stage, is_sequence=is_sequence).of(inputs):
        if item.status is not Status.COPIED:
            yield item if item.content is None or item.content.startswith(MAGIC) else stage([item])[0]


class Sensor:
    """One link to a server, made when it is needed and again whenever it breaks."""

    def __init__(
        self,
        url: str,
        name: str,
        token: str | None,
        *,
        rate: float | None,
        fps: float | None,
        retries: int,
        report: Callable[[str], None],
    ) -> None:
        check_sensor_name(name)
        self._url = f"{_base(url)}/v1/live/{name}"
        self._headers = {"Authorization": f"Bearer {token}"} if token else {}
        self._rate = rate
        self._period = 1 / fps if fps else 0
        self._retries = retries
        self._report = report
        self._link: ClientConnection | None = None
        self._next_frame = 0.0
        self._backlog: Backlog | None = None
        self.totals = Totals()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._link:
            self._link.close()
        self._link = None

    def buffered(self, items: Iterable[Item[bytes]]) -> Generator[Item[bytes], None, None]:
        """Yield a live input's frames from a backlog. For as long as that input goes on, `send` never gives up."""
        self._backlog = backlog = Backlog(items)
        try:
            yield from backlog
        finally:
            self.totals.dropped = backlog.dropped + len(backlog)

    def send(self, stream: bytes) -> MsdecError | None:
        """Return once the frame is acknowledged. A fault of the frame is an `MsdecError`; of the link, an `OSError`.

        Of a cut or damaged frame, the intact subimages are sent, and what is wrong with the rest is returned.
        """
        parser = parse(stream)
        if problem := parser.problem():
            if not parser.payloads:
                raise problem.detached()
            stream = stop_after(stream, parser, len(parser.payloads))
            parser = parse(stream)
        messages = [stream[start:end] for start, end in pairwise([0, *parser.ends[1:]])]
        time.sleep(max(self._next_frame - time.monotonic(), 0))
        self._next_frame = time.monotonic() + self._period
        self._offer_patiently(messages)
        return problem

    def _offer_patiently(self, messages: list[bytes]) -> None:
        retries, pause, backlog = self._retries, _FIRST_PAUSE, self._backlog
        while True:
            try:
                self._offer(messages)
                break
            except (OSError, WebSocketException) as error:
                self.__exit__()
                if backlog is not None:
                    backlog.is_in_outage = True
                retries -= backlog is None or backlog.has_ended
                if retries < 0 or (isinstance(error, InvalidStatus) and error.response.status_code < 500):
                    raise ConnectionError(f"cannot send to {self._url}: {describe(error)}") from error
                self._report(f"reconnecting after: {describe(error)}")
                time.sleep(pause)
                pause = min(2 * pause, _LONGEST_PAUSE)
        if backlog is not None:
            backlog.is_in_outage = False

    def _offer(self, messages: list[bytes]) -> None:
        self._link = (
            self._link or connect(self._url, additional_headers=self._headers, compression=None, proxy=None).__enter__()
        )
        for index, message in enumerate(messages):
            time.sleep(len(message) / self._rate if self._rate else 0)
            with suppress(ConnectionClosed):  # the server's last word, such as a timeout, says why
                self._link.send(message)
            self.totals.sent += len(message)
            try:
                answer = str(self._link.recv(_PATIENCE))
            except TimeoutError:
                raise TimeoutError(f"timeout: the server did not answer within {_PATIENCE} seconds") from None
            if answer == "stop":
                saved = sum(map(len, messages[index + 1 :]))
                self.totals.frames += 1
                self.totals.stopped += saved > 0
                self.totals.saved += saved
                return
            if answer != "more":
                _, code, reason = [*answer.split(" ", 2), "", ""][:3]
                self.__exit__()
                raise (
                    ConnectionError(f"{code}: {reason}")
                    if code in _PASSING_FAULTS
                    else MsdecError(f"the server refused it: {reason}")
                )
        raise ConnectionError("the server wants more than the whole frame")


def _base(url: str) -> str:
    schemes = {"http": "ws", "https": "wss", "ws": "ws", "wss": "wss"}
    try:
        parts = urlsplit(url if "://" in url else f"http://{url}")
        if parts.hostname and parts.port != 0:
            return f"{schemes[parts.scheme]}://{parts.netloc}{parts.path.rstrip('/')}"
    except (KeyError, ValueError):
        pass
    raise SettingsError(f"--to must be the server's address, such as http://127.0.0.1:8000, not {url!r}")
