"""Who may talk to the server. Every HTTP request and WebSocket passes here first, and is counted."""

import hmac
import time
from urllib.parse import urlsplit

from starlette.datastructures import Headers
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from msdec.service.config import Config, as_address, is_loopback
from msdec.service.metrics import Metrics

_SAFETY_HEADERS = [
    (b"content-security-policy", b"default-src 'self'; img-src 'self' blob: data:; frame-ancestors 'none'"),
    (b"x-content-type-options", b"nosniff"),
]


def error_response(status: int, code: str, message: str, headers: dict[str, str] | None = None) -> JSONResponse:
    extra = {401: {"WWW-Authenticate": "Bearer"}, 503: {"Retry-After": "1"}}.get(status, {})
    return JSONResponse(
        {"code": code, "message": message.encode(errors="replace").decode()}, status, extra | (headers or {})
    )


class Guard:
    def __init__(self, app: ASGIApp, config: Config, metrics: Metrics) -> None:
        self._app, self._config, self._metrics = app, config, metrics
        self._names = {name.lower() for name in (config.host, *config.allowed_hosts)}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        refusal = None if scope["type"] == "lifespan" else self._refusal(scope)
        if scope["type"] != "http":
            return await (refusal or self._app)(scope, receive, send)
        began = time.monotonic()

        async def counted(message: Message) -> None:
            if message["type"] == "http.response.start":
                route = getattr(scope.get("route"), "path", "other")  # never the client's own text, which is unbounded
                self._metrics.requests.labels(route, message["status"]).inc()
                self._metrics.latency.labels(route).observe(time.monotonic() - began)
                message["headers"] = [*message["headers"], *_SAFETY_HEADERS]
            await send(message)

        return await (refusal or self._app)(scope, receive, counted)

    def _refusal(self, scope: Scope) -> JSONResponse | None:
        headers, token = Headers(scope=scope), self._config.token
        host, origin = headers.get("host", "").lower(), headers.get("origin", "").lower()
        if not self._answers_to(_hostname(f"//{host}")):
            return error_response(403, "forbidden_host", "this server does not answer to that name; see --allow-host")
        if (
            origin
            and origin.partition("://")[2] != host
            and _hostname(origin) not in map(str.lower, self._config.allowed_hosts)
        ):
            return error_response(403, "forbidden_origin", "pages from other sites may not use this server")
        if token and scope["path"].startswith(("/v1", "/metrics")):
            scheme, _, offered = headers.get("authorization", "").partition(" ")
            if scheme.lower() != "bearer" or not hmac.compare_digest(offered.strip().encode(), token.encode()):
                return error_response(401, "unauthorized", "send the header Authorization: Bearer TOKEN")
        return None

    def _answers_to(self, name: str) -> bool:
        """A foreign page can point its own name at this server, but not an address, and it lacks the token."""
        if name in self._names or is_loopback(name):
            return True
        return not self._config.on_loopback and bool(self._config.token or as_address(name))


def _hostname(url: str) -> str:
    try:
        return urlsplit(url).hostname or ""
    except ValueError:
        return ""
