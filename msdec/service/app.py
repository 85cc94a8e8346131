"""The routes."""

import asyncio
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from enum import StrEnum
from http import HTTPStatus
from pathlib import Path
from typing import Annotated, Any, Literal

from fastapi import APIRouter, FastAPI, Query, Request, Response, WebSocket
from fastapi.exceptions import RequestValidationError
from fastapi.requests import HTTPConnection
from fastapi.responses import FileResponse
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from pydantic import AwareDatetime, BaseModel, BeforeValidator
from starlette.exceptions import HTTPException
from starlette.staticfiles import StaticFiles

import msdec
from msdec.encoder.encode import DROPPED_METADATA, Encoding
from msdec.engine.methods import Method
from msdec.errors import LimitError, MsdecError, SettingsError
from msdec.evaluation.baselines import nearest_rival
from msdec.format.header import describe_header
from msdec.format.settings import Bayer, Chroma, Coder, Overflow, Quantiser, choose
from msdec.format.source import info
from msdec.images.opening import claimed_samples
from msdec.images.raster import ReadOptions
from msdec.images.reading import read_raster
from msdec.images.writing import Format, image_bytes
from msdec.pipeline.items import Item
from msdec.pipeline.stages import Encode
from msdec.service.bodies import MOST_FILES, OPENAPI_BODY
from msdec.service.config import AbandonedError, BusyError, EncodingError, SlowError, UnhealthyError, check_sensor_name
from msdec.service.guard import Guard, error_response
from msdec.service.many import TarResponse, is_many
from msdec.service.sensor_memory import SensorState
from msdec.service.state import Service

_PAGE = Path(__file__).with_name("page")
_STATUS = {
    LimitError: 413,
    EncodingError: 415,
    BusyError: 503,
    UnhealthyError: 503,
    SlowError: 408,
}  # any other is the caller's fault
_EARLIEST, _CLOCK_ERROR = 946_684_800, 300  # the year 2000; seconds
_CLIENT_LEFT = 499  # nobody reads it, but the metrics count it
_ENCODING_COST, _RIVAL_COST = 2, 40  # of a pixel; see `Scheduler.call`


class Error(BaseModel):
    """`code` is stable; `message` is for people."""

    code: str
    message: str


def _service(connection: HTTPConnection) -> Service:
    return connection.app.state.service


def _binary(*media_types: str) -> dict[int | str, dict[str, Any]]:
    return {200: {"content": {kind: {"schema": {"type": "string", "format": "binary"}} for kind in media_types}}}


def _in_any_case(kind: type[StrEnum]) -> BeforeValidator:
    def member(value: object) -> object:
        with suppress(SettingsError):  # which pydantic then words
            return choose(kind, value, "")
        return value

    return BeforeValidator(member)


AnyMethod = Annotated[Method, _in_any_case(Method)]
router = APIRouter(responses={status: {"model": Error} for status in (400, 401, 403, 404, 408, 413, 415, 422, 503)})


@router.post(
    "/v1/decode",
    response_class=Response,
    responses=_binary(*(it.media_type for it in Format), TarResponse.media_type),
    openapi_extra=OPENAPI_BODY,
)
async def decode(
    request: Request,
    method: AnyMethod = Method.MRF,
    subimages: Annotated[int | None, Query(ge=1, le=16)] = None,
    allow_partial: bool = False,
    format: Annotated[Format, _in_any_case(Format)] = Format.PNG,
    demosaic: bool = False,
) -> Response:
    """Decode a stream. The headers `X-Subimages` and `X-Subimages-Total` say how many were used, of how many.

    A tar, or a form of several files, is answered with a tar, in which a bad member becomes `NAME.error.json`.
    """
    service = _service(request)
    stage = service.scheduler.stage(method, format, demosaic, subimages, allow_partial)
    with ExitStack() as held:
        claim = held.enter_context(service.queue.claim())
        uploads = await service.files(request, claim, MOST_FILES)
        if not is_many(uploads):
            return await service.picture(request, uploads[0].data, stage, claim)
        held.enter_context(service.queue.waiting(claim))
        return TarResponse(service, uploads, stage, held.pop_all())


@router.post(
    "/v1/encode", response_class=Response, responses=_binary("application/octet-stream"), openapi_extra=OPENAPI_BODY
)
async def encode(
    request: Request,
    bits: Annotated[int, Query(ge=2, le=6)] = 3,
    block: Annotated[int, Query(ge=2, le=4)] = 3,
    overflow: Annotated[Overflow, _in_any_case(Overflow)] = Overflow.CARRY,
    coder: Annotated[Coder, _in_any_case(Coder)] = Coder.RANGE,
    bayer: Annotated[Bayer | None, _in_any_case(Bayer)] = None,
    grey: bool = False,
    icc: bool = True,
    input_bits: Annotated[int | None, Query(ge=8, le=16)] = None,
    metadata: bool = False,
    chroma: Chroma | None = None,
) -> Response:
    """Encode an image file. The header `X-Warning` tells of anything that was dropped."""
    service = _service(request)
    reading = ReadOptions(grey, bayer, input_bits, service.config.max_pixels)
    stage = Encode(Encoding(Quantiser.checked(bits, block, overflow), coder, chroma, reading, icc, metadata))
    with service.queue.claim() as claim:
        ((name, data),) = await service.files(request, claim)
        claim(pixels := await asyncio.to_thread(stage.pixels, data))
        (item,) = await service.unless_left(
            request, _ENCODING_COST * pixels, lambda _: stage([Item(name, content=data)])
        )
    notes = [*item.notes, *(hint for hint in item.hints if hint != DROPPED_METADATA)]
    warning = {"X-Warning": "; ".join(notes).encode("ascii", "replace").decode()} if notes else None
    return Response(item.result(), media_type="application/octet-stream", headers=warning)


@router.post("/v1/info", openapi_extra=OPENAPI_BODY)
async def describe(request: Request, allow_partial: bool = False) -> dict[str, Any]:
    """Describe a stream and verify its checksums, as `msdec info --json` does."""
    service = _service(request)
    with service.queue.claim() as claim:
        ((_, data),) = await service.files(request, claim)
        header = await asyncio.to_thread(info, data, allow_partial, max_pixels=service.config.max_pixels)
        return describe_header(header, len(data))


@router.get("/v1/sensors")
async def sensors(request: Request, asleep: bool = False) -> list[dict[str, Any]]:
    """List the connected sensors, and with `asleep` the disconnected ones too; see `docs/service.md`."""
    states = sorted(_service(request).sensors.states.items())
    return [_describe_sensor(name, state) for name, state in states if state.connections or asleep]


def _describe_sensor(name: str, state: SensorState) -> dict[str, Any]:
    return {
        "name": name,
        "frames": state.frames,
        "header": state.header and describe_header(state.header, len(state.latest)),
        "connected": state.connections > 0,
        "age": round(time.monotonic() - state.heard, 1),
        "stopped": state.stopped,
        "bytes_sent": state.sent,
        "bytes_saved": state.saved,
        "picture": state.pictures if state.shown else None,
        "picture_age": round(max(time.time() - state.shown_at, 0), 1) if state.shown and state.shown_at > 0 else None,
        "sequence": state.history is not None,
    }


@router.get("/v1/sensors/{name}/image", response_class=Response, responses=_binary("image/png"))
async def sensor_image(
    request: Request, name: str, method: AnyMethod = Method.FAST, best: bool = False, sequence: bool = True
) -> Response:
    """A connected sensor's latest frame, as far as it has arrived; or with `best`, any sensor's newest picture.

    If the sensor moves its pattern, its earlier frames improve the picture, unless `sequence` is false.
    """
    service = _service(request)
    state = service.sensors.states.get(name) or SensorState()
    stream = state.shown if best else state.latest if state.connections else b""
    if not stream:
        hint = "; this one is asleep, and best=true gives its newest picture" if state.shown else ""
        raise HTTPException(404, f"no connected sensor of that name has sent a subimage{hint}")
    stage = service.scheduler.stage(method, Format.PNG, demosaic=True, partial=True)
    with service.queue.claim() as claim:
        if sequence and state.history:
            return await service.picture_in_sequence(request, stream, state.history, method, claim)
        return await service.picture(request, stream, stage, claim)


@router.post("/v1/sensors/{name}/frames", status_code=201, openapi_extra=OPENAPI_BODY)
async def hand_in(
    request: Request, name: str, allow_partial: bool = False, captured: AwareDatetime | None = None
) -> dict[str, Any]:
    """Take one frame, whole or stopped, from a gateway. The answer describes it, and comes once it is stored.

    `captured` is when it was taken, in ISO 8601 with a zone or in seconds since 1970; by default, now.
    """
    service, taken_at = _service(request), captured.timestamp() if captured else None
    check_sensor_name(name)
    if taken_at is not None and not _EARLIEST <= taken_at <= time.time() + _CLOCK_ERROR:
        raise SettingsError(f"captured is {captured}, so a clock is wrong; set it, or leave captured out")
    with service.queue.claim() as claim:
        ((_, data),) = await service.files(request, claim)
        return describe_header(*await service.sensors.hand_in(name, data, allow_partial, taken_at))


@router.websocket("/v1/live/{name}")
async def live(socket: WebSocket, name: str) -> None:
    await _service(socket).sensors.serve(socket, name)


@router.get("/healthz")
async def health(request: Request) -> dict[str, str]:
    """Answer 200 after warm-up, for as long as every device works and the store is writable.

    `decoder` names the devices and their kernels. `workers` counts the worker processes, if the server has any.
    """
    await _service(request).check_health()
    return {"status": "ok"} | _service(request).scheduler.status()


@router.get("/metrics", response_class=Response, responses={200: {"content": {"text/plain": {}}}})
async def metrics(request: Request) -> Response:
    """Prometheus text."""
    return Response(generate_latest(_service(request).metrics.registry), media_type=CONTENT_TYPE_LATEST)


@router.get("/", include_in_schema=False)
async def page() -> Response:
    return FileResponse(_PAGE / "index.html")


_page_router = APIRouter(include_in_schema=False)


@_page_router.post("/v1/page/rival")
async def rival(request: Request, codec: Literal["PNG", "JPEG", "WEBP", "AVIF"], size: int = 0) -> Response:
    """For the page alone: an image as the encoder reads it, exactly, or in another codec's file of about `size`."""
    service = _service(request)
    reading = ReadOptions(max_pixels=service.config.max_pixels)

    def work(go_on: Callable[[], None]) -> Response:
        pixels = read_raster(data, reading).pixels
        if codec == "PNG":
            return Response(image_bytes(pixels, Format.PNG), media_type="image/png")
        found = nearest_rival(pixels, codec, size, go_on)
        headers = {"X-Subsampling": found.subsampling} if found.subsampling else None
        return Response(found.file, media_type=f"image/{codec.lower()}", headers=headers)

    with service.queue.claim() as claim:
        ((_, data),) = await service.files(request, claim)
        claim(pixels := await asyncio.to_thread(claimed_samples, data, reading))
        return await service.unless_left(request, _RIVAL_COST * pixels, work)


async def _as_json(request: Request, error: Exception) -> Response:
    scope = request.scope
    if isinstance(error, MsdecError):
        return error_response(scope, _STATUS.get(type(error), 400), error.code, str(error))
    if isinstance(error, RequestValidationError):
        message = "; ".join(f"{it['loc'][-1]}: {it['msg']}" for it in error.errors())
        return error_response(scope, 422, "bad_setting", message)
    if isinstance(error, HTTPException):
        code = HTTPStatus(error.status_code).name.lower()
        return error_response(scope, error.status_code, code, error.detail, dict(error.headers or {}))
    _service(request).metrics.cancelled.inc()
    return Response(status_code=_CLIENT_LEFT)


def create_app(service: Service, connections: Callable[[], int] = lambda: 0) -> FastAPI:
    # FastAPI's own documentation pages load scripts from elsewhere.
    app = FastAPI(title="msdec", version=msdec.__version__, docs_url=None, redoc_url=None)
    app.state.service = service
    app.include_router(router)
    app.include_router(_page_router)
    app.mount("/page", StaticFiles(directory=_PAGE))
    app.add_middleware(Guard, config=service.config, metrics=service.metrics, connections=connections)
    for kind in (MsdecError, RequestValidationError, HTTPException, AbandonedError):
        app.add_exception_handler(kind, _as_json)
    return app
