"""Decoding many streams in one request: a tar or a form in, and a tar streamed back."""

import asyncio
import io
import json
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial

from starlette.requests import Request
from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from msdec.errors import ArchiveError, describe
from msdec.files.archive_sink import TAR_END, tar_record
from msdec.files.folders import is_clutter
from msdec.files.members import FAULTS, Member, refuse
from msdec.files.tars import is_plain_tar, tar_members
from msdec.format.header import MAGIC
from msdec.pipeline.decoding import Decode
from msdec.pipeline.items import Chunk, Item
from msdec.pipeline.planning import plan
from msdec.service.bodies import SentFile, watching
from msdec.service.config import AbandonedError, BusyError
from msdec.service.state import Service

_RETRY_SECONDS = 0.05  # while the queue has no room for the next chunk


def is_many(uploads: list[SentFile]) -> bool:
    return len(uploads) > 1 or _is_tar(uploads[0])


def _is_tar(upload: SentFile) -> bool:
    return is_plain_tar(upload.data) and not upload.data.startswith(MAGIC)


def _members(uploads: list[SentFile]) -> Iterator[Member]:
    for upload in uploads:
        if not _is_tar(upload):
            yield Member(upload.name, upload.name, partial(bytes, upload.data))
            continue
        label = upload.name or "body"
        try:  # a sparse member could be far larger than the tar
            members = tar_members(io.BytesIO(upload.data), upload.data, label, most_bytes=len(upload.data))
            yield from (member for member in members if not is_clutter(member.name))
        except FAULTS as error:
            yield Member(label, label, partial(refuse, f"the archive is cut or damaged: {describe(error)}"))


class TarResponse(Response):
    """Works a few chunks ahead of the client. `held` is the claim for the uploads, and ends with the response.

    It cannot use the pipeline's window, which blocks a thread and starts a chunk without asking the queue for room.
    """

    media_type = "application/x-tar"

    def __init__(self, service: Service, uploads: list[SentFile], stage: Decode, held: ExitStack) -> None:
        self.status_code = 200
        self.background = None
        self.init_headers({"Cache-Control": "no-store"})
        self._service = service
        self._stage = stage
        self._held = held
        items = (plan(member, stage.inputs) for member in _members(uploads))
        self._chunks = stage.chunks(items)
        self._running: deque[tuple[asyncio.Future[Chunk[bytes]], ExitStack]] = deque()
        self._names: set[str] = set()
        self._count = 0

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        with self._held:
            try:
                with watching(Request(scope, receive)) as has_left:
                    await send({"type": "http.response.start", "status": 200, "headers": self.raw_headers})
                    await self._stream(send, has_left)
            except AbandonedError:
                self._service.metrics.cancelled.inc()
            finally:
                for result, claim in self._running:
                    with claim:
                        await asyncio.gather(result, return_exceptions=True)

    async def _stream(self, send: Send, has_left: Callable[[], bool]) -> None:
        scheduler = self._service.scheduler
        most_running = scheduler.threads + len(scheduler.fleet.engines)
        while chunk := await asyncio.to_thread(next, self._chunks, None):
            while len(self._running) >= most_running or (claim := self._claim(chunk)) is None:
                await (self._send_oldest(send) if self._running else asyncio.sleep(_RETRY_SECONDS))
                if has_left():
                    raise AbandonedError
            self._running.append((scheduler.decode(self._stage, chunk, has_left), claim))
        while self._running:
            await self._send_oldest(send)
        await send({"type": "http.response.body", "body": TAR_END})

    def _claim(self, chunk: Chunk[bytes]) -> ExitStack | None:
        """Claim room for a chunk, or return None. Once the answer has begun, a full queue means waiting."""
        try:
            with ExitStack() as stack:
                stack.enter_context(self._service.queue.claim(is_chunk=True))(sum(item.weight for item in chunk))
                return stack.pop_all()
        except BusyError:
            return None

    async def _send_oldest(self, send: Send) -> None:
        result, claim = self._running.popleft()
        with claim:
            records = [piece for item in await result for piece in self._record(item)]
            await send({"type": "http.response.body", "body": b"".join(records), "more_body": True})

    def _record(self, item: Item[bytes]) -> list[bytes]:
        """Return a member of the answer. One that failed becomes `NAME.error.json`, with an error's body."""
        self._count += 1
        if item.name in self._names and not item.error:
            item.fail(ArchiveError(f"an earlier member also has the output name {item.name}"))
        data = item.verbatim if item.content is None else item.content
        if item.name is not None and data is not None:
            self._names.add(item.name)
            return tar_record(item.name, data)
        assert item.error is not None
        stem = (item.name or f"member-{self._count}").removesuffix(f".{self._stage.format}")
        report = {"input": item.origin.removeprefix("body:"), "code": item.error.code, "message": str(item.error)}
        return tar_record(f"{stem}.error.json", json.dumps(report).encode())
