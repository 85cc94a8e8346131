"""Reading a request's files, raw or from a form, within the limits of size and time."""

import asyncio
from collections.abc import AsyncGenerator, Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from python_multipart.exceptions import FormParserError
from starlette.datastructures import UploadFile
from starlette.formparsers import MultiPartException, MultiPartParser
from starlette.requests import ClientDisconnect, Request

from msdec.errors import LimitError, SettingsError, describe
from msdec.service.capacity import Claim
from msdec.service.config import Config, EncodingError, SlowError
from msdec.service.guard import note_ignored
from msdec.service.metrics import Metrics

MOST_FILES = 4096  # in a form
_MOST_FIELDS = 16

_BINARY = {"type": "string", "format": "binary"}
OPENAPI_BODY = {
    "requestBody": {
        "required": True,
        "content": {
            "application/octet-stream": {"schema": _BINARY},
            "multipart/form-data": {
                "schema": {"type": "object", "properties": {"file": _BINARY}, "required": ["file"]}
            },
        },
    }
}


class SentFile(NamedTuple):
    name: str
    data: bytes


async def read_files(request: Request, config: Config, metrics: Metrics, claim: Claim, most: int) -> list[SentFile]:
    """At least one. Bytes count against the queue like pixels, as they arrive."""
    if (encoding := request.headers.get("content-encoding", "identity").strip().lower()) not in ("identity", ""):
        raise EncodingError(f"a body with the Content-Encoding {encoding[:20]} is not accepted; send it uncompressed")
    too_large = f"the body is over the limit of {config.max_body:,} bytes"
    if int(request.headers.get("content-length", 0)) > config.max_body:
        raise LimitError(too_large)

    async def chunks() -> AsyncGenerator[bytes, None]:
        size = 0
        async for chunk in request.stream():
            metrics.received.inc(len(chunk))
            if (size := size + len(chunk)) > config.max_body:
                raise LimitError(too_large)
            claim(size)
            yield chunk

    try:
        async with asyncio.timeout(config.timeout):
            if request.headers.get("content-type", "").lower().startswith("multipart/form-data"):
                parser = MultiPartParser(request.headers, chunks(), max_files=most, max_fields=_MOST_FIELDS)
                return await _uploaded(parser, request)
            return [SentFile("", b"".join([chunk async for chunk in chunks()]))]
    except (TimeoutError, ClientDisconnect):
        raise SlowError(f"the body did not arrive within {config.timeout:g} seconds") from None


async def _uploaded(parser: MultiPartParser, request: Request) -> list[SentFile]:
    try:
        form = await parser.parse()
    except (MultiPartException, FormParserError, UnicodeError) as error:
        raise SettingsError(f"the form cannot be read: {describe(error)}") from None
    uploads = []
    try:
        for field, value in form.multi_items():
            if isinstance(value, UploadFile):
                uploads.append(SentFile(value.filename or field, await value.read()))
            else:
                note_ignored(request.scope, "form field", field)
    finally:
        await form.close()
    if not uploads:
        raise SettingsError("the form has no file; with curl, use -F file=@NAME")
    return uploads


@contextmanager
def watching(request: Request) -> Iterator[Callable[[], bool]]:
    """Yield a thread-safe function that says whether the client has disconnected. Read the body first."""

    async def until_it_leaves() -> None:
        while (await request.receive())["type"] != "http.disconnect":
            pass

    watcher = asyncio.create_task(until_it_leaves())
    try:
        yield watcher.done
    finally:
        watcher.cancel()
