"""The routes."""

import asyncio
from collections.abc import Callable
from http import HTTPStatus
from pathlib import Path
from typing import Annotated, Any

from fastapi import APIRouter, Depends, FastAPI, Query, Request, Response, WebSocket
from fastapi.exceptions import RequestValidationError
from fastapi.requests import HTTPConnection
from fastapi.responses import FileResponse
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from pydantic import BaseModel
from starlette.exceptions import HTTPException
from starlette.staticfiles import StaticFiles

import msdec
from msdec.encoder.encode import Encoding
from msdec.engine.options import Method
from msdec.errors import LimitError, MsdecError
from msdec.files.writing import Format
from msdec.format.header import describe_header
from msdec.format.settings import Bayer, Coder, Overflow
from msdec.format.source import info
from msdec.pipeline.decoding import Decode
from msdec.pipeline.encoding import Encode
from msdec.pipeline.items import Item
from msdec.service.bodies import OPENAPI_BODY, read_file
from msdec.service.config import BusyError, Config, SlowError
from msdec.service.guard import Guard, error_response
from msdec.service.live import Sensors
from msdec.service.metrics import Metrics
from msdec.service.workers import Capacity, Workers

_PAGE = Path(__file__).with_name("page")
_STATUS = {LimitError: 413, BusyError: 503, SlowError: 408}  # any other MsdecError is the caller's fault: 400


class Service:
    """The state behind the routes."""

    def __init__(self, config: Config) -> None:
        self.config, self.metrics, self.queue = config, Metrics(), Capacity(config.queue_pixels)
        self.workers = Workers(config, self.metrics)
        self.sensors = Sensors(config, self.workers, self.metrics)
        self.metrics.queue_depth.set_function(lambda: self.queue.used)

    async def picture(
        self, data: bytes, stage: Decode, method: Method, demosaic: bool, claim: Callable[[int], None]
    ) -> Response:
        assert stage.format is not None
        claim(weight := stage.pixels(data))
        item = await self.workers.decode(
            Item("", content=data, weight=max(weight, len(data))), (method, demosaic, stage)
        )
        if item.error:
            raise item.error
        counts = {"X-Subimages": str(item.facts["subimages"]), "X-Subimages-Total": str(item.facts["of"])}
        return Response(
            item.content, media_type=stage.format.media_type, headers=counts | {"Cache-Control": "no-store"}
        )


class Error(BaseModel):
    """`code` is stable; `message` is for people."""

    code: str
    message: str


async def _service(connection: HTTPConnection) -> Service:
    return connection.app.state.service


def _binary(*media_types: str) -> dict[int | str, dict[str, Any]]:
    return {200: {"content": {kind: {"schema": {"type": "string", "format": "binary"}} for kind in media_types}}}


State = Annotated[Service, Depends(_service)]
router = APIRouter(responses={status: {"model": Error} for status in (400, 401, 403, 404, 408, 413, 422, 503)})


@router.post(
    "/v1/decode",
    response_class=Response,
    responses=_binary(*(it.media_type for it in Format)),
    openapi_extra=OPENAPI_BODY,
)
async def decode(
    service: State,
    request: Request,
    method: Method = Method.MRF,
    subimages: Annotated[int | None, Query(ge=1, le=16)] = None,
    allow_partial: bool = False,
    format: Format = Format.PNG,
    demosaic: bool = False,
) -> Response:
    """Decode a stream. The headers `X-Subimages` and `X-Subimages-Total` say how many were used, of how many."""
    with service.queue.claim() as claim:
        data = await read_file(request, service.config, service.metrics, claim)
        stage = Decode(format, subimages, allow_partial, service.config.max_pixels)
        return await service.picture(data, stage, method, demosaic, claim)


@router.post(
    "/v1/encode", response_class=Response, responses=_binary("application/octet-stream"), openapi_extra=OPENAPI_BODY
)
async def encode(
    service: State,
    request: Request,
    bits: Annotated[int, Query(ge=2, le=6)] = 3,
    block: Annotated[int, Query(ge=2, le=4)] = 3,
    overflow: Overflow = Overflow.CARRY,
    coder: Coder = Coder.RANGE,
    bayer: Bayer | None = None,
    grey: bool = False,
    icc: bool = True,
    input_bits: Annotated[int | None, Query(ge=8, le=16)] = None,
) -> Response:
    """Encode an image file. The header `X-Warning` tells of anything that was dropped."""
    limit = service.config.max_pixels
    stage = Encode(
        Encoding.checked(
            bits, block, overflow, coder, bayer, grey=grey, icc=icc, input_bits=input_bits, max_pixels=limit
        )
    )
    with service.queue.claim() as claim:
        data = await read_file(request, service.config, service.metrics, claim)
        claim(await asyncio.to_thread(stage.pixels, data))
        (item,) = await service.workers.call(stage, [Item("", content=data)])
    if item.error:
        raise item.error
    warning = {"X-Warning": "; ".join(item.notes)} if item.notes else None
    return Response(item.content, media_type="application/octet-stream", headers=warning)


@router.post("/v1/info", openapi_extra=OPENAPI_BODY)
async def describe(service: State, request: Request, allow_partial: bool = False) -> dict[str, Any]:
    """Describe a stream and verify its checksums, as `msdec info --json` does."""
    with service.queue.claim() as claim:
        data = await read_file(request, service.config, service.metrics, claim)
        return describe_header(
            await asyncio.to_thread(info, data, allow_partial, max_pixels=service.config.max_pixels), len(data)
        )


@router.get("/v1/sensors")
async def sensors(service: State) -> list[dict[str, Any]]:
    """The connected sensors: each one's `name`, how many `frames` it has begun, and the latest one's `header`."""
    return [
        {"name": name, "frames": it.frames, "header": it.header and describe_header(it.header, len(it.latest))}
        for name, it in sorted(service.sensors.states.items())
        if it.connections
    ]


@router.get("/v1/sensors/{name}/image", response_class=Response, responses=_binary("image/png"))
async def sensor_image(service: State, name: str, method: Method = Method.FAST) -> Response:
    """A connected sensor's latest frame, as far as it has arrived."""
    if not (state := service.sensors.states.get(name)) or not state.latest:
        raise HTTPException(404, "no connected sensor of that name has sent a subimage")
    with service.queue.claim() as claim:
        return await service.picture(
            state.latest, Decode(Format.PNG, max_pixels=service.config.max_pixels), method, True, claim
        )


@router.websocket("/v1/live/{name}")
async def live(service: State, socket: WebSocket, name: str) -> None:
    await service.sensors.serve(socket, name)


@router.get("/healthz")
async def health(service: State) -> dict[str, str]:
    """200 once kernels and weights are warm."""
    if not service.workers.is_warm:
        raise BusyError("the server is warming up")
    return {"status": "ok"}


@router.get("/metrics", response_class=Response, responses={200: {"content": {"text/plain": {}}}})
async def metrics(service: State) -> Response:
    """Prometheus text."""
    return Response(generate_latest(service.metrics.registry), media_type=CONTENT_TYPE_LATEST)


@router.get("/", include_in_schema=False)
async def page() -> Response:
    return FileResponse(_PAGE / "index.html")


async def _as_json(_request: Request, error: Exception) -> Response:
    if isinstance(error, MsdecError):
        return error_response(_STATUS.get(type(error), 400), error.code, str(error))
    if isinstance(error, RequestValidationError):
        return error_response(422, "bad_setting", "; ".join(f"{it['loc'][-1]}: {it['msg']}" for it in error.errors()))
    if isinstance(error, HTTPException):
        return error_response(
            error.status_code, HTTPStatus(error.status_code).name.lower(), error.detail, dict(error.headers or {})
        )
    return error_response(500, "internal", "the server failed; its log has the cause")


def create_app(service: Service) -> FastAPI:
    # FastAPI's own documentation pages load scripts from elsewhere.
    app = FastAPI(title="msdec", version=msdec.__version__, docs_url=None, redoc_url=None)
    app.state.service = service
    app.include_router(router)
    app.mount("/page", StaticFiles(directory=_PAGE))
    app.add_middleware(Guard, config=service.config, metrics=service.metrics)
    for kind in (MsdecError, RequestValidationError, HTTPException, Exception):
        app.add_exception_handler(kind, _as_json)
    return app
