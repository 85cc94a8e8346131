"""Reading a request's file, raw or from a form, within the limits of size and time."""

import asyncio
from collections.abc import AsyncGenerator, Callable

from python_multipart.exceptions import FormParserError
from starlette.datastructures import UploadFile
from starlette.formparsers import MultiPartException, MultiPartParser
from starlette.requests import ClientDisconnect, Request

from msdec.errors import LimitError, SettingsError, describe
from msdec.service.config import Config, SlowError
from msdec.service.metrics import Metrics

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


async def read_file(request: Request, config: Config, metrics: Metrics, claim: Callable[[int], None]) -> bytes:
    """Bytes count against the queue like pixels, as they arrive."""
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
                return await _uploaded(MultiPartParser(request.headers, chunks(), max_files=1, max_fields=16))
            return b"".join([chunk async for chunk in chunks()])
    except (TimeoutError, ClientDisconnect):
        raise SlowError(f"the body did not arrive within {config.timeout:g} seconds") from None


async def _uploaded(parser: MultiPartParser) -> bytes:
    try:
        form = await parser.parse()
    except (MultiPartException, FormParserError, UnicodeError) as error:
        raise SettingsError(f"the form cannot be read: {describe(error)}") from None
    try:
        for _, value in form.multi_items():
            if isinstance(value, UploadFile):
                return await value.read()
        raise SettingsError("the form has no file; with curl, use -F file=@NAME")
    finally:
        await form.close()
