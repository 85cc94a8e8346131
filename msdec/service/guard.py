"""Who may talk to the server. Every HTTP request and WebSocket passes here first, and is counted."""

import hmac
import time
from collections.abc import Callable
from contextlib import suppress
from urllib.parse import parse_qsl, quote, urlsplit

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from msdec.errors import describe
from msdec.service.config import Config, as_address, is_loopback
from msdec.service.log import Recurring, logger
from msdec.service.metrics import Metrics

_SAFETY_HEADERS = [
    (b"content-security-policy", b"default-src 'self'; img-src 'self' blob: data:; frame-ancestors 'none'"),
    (b"x-content-type-options", b"nosniff"),
]
_MOST_HTTP_CONNECTIONS = 1024
_MOST_WARNINGS, _LONGEST_NAME = 16, 64
_IGNORED, _FAILURE = "msdec.ignored", "msdec.failure"  # keys of a request's scope


def error_response(
    scope: Scope, status: int, code: str, message: str, headers: dict[str, str] | None = None
) -> JSONResponse:
    scope[_FAILURE] = code, message
    extra = {401: {"WWW-Authenticate": "Bearer"}, 503: {"Retry-After": "1"}}.get(status, {})
    content = {"code": code, "message": message.encode(errors="replace").decode()}
    return JSONResponse(content, status, extra | (headers or {}))


def note_ignored(scope: Scope, kind: str, name: str) -> None:
    """Have `X-Warning` name something unknown. It is not refused, since released clients may send it."""
    scope.setdefault(_IGNORED, []).append(f"unknown {kind} {quote(name[:_LONGEST_NAME], errors='replace')} was ignored")


class Guard:
    """`connections` tells how many connections are open."""

    def __init__(self, app: ASGIApp, config: Config, metrics: Metrics, connections: Callable[[], int]) -> None:
        self._app = app
        self._config = config
        self._metrics = metrics
        self._connections = connections
        self._names = {name.lower() for name in (config.host, *config.allowed_hosts)}
        self._refusals = Recurring()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            return await self._app(scope, receive, send)
        if scope["type"] != "http":
            return await (self._refusal(scope) or self._app)(scope, receive, send)
        if scope["method"] == "HEAD":  # uvicorn, which has the original, leaves the body out
            scope = {**scope, "method": "GET"}
        began = time.monotonic()
        has_answered = False

        async def answer(message: Message) -> None:
            nonlocal has_answered
            if message["type"] == "http.response.start":
                has_answered = True
                self._count(scope, message["status"], time.monotonic() - began)
                message["headers"] = [*message["headers"], *_SAFETY_HEADERS]
                _add_warnings(scope, message)
            await send(message)

        try:
            return await (self._refusal(scope) or self._app)(scope, receive, answer)
        except Exception as error:
            logger.exception("msdec: 500 for %s %s: %s", scope["method"], _route_of(scope), describe(error))
            if has_answered:  # returning unfinished closes the connection, which the client can tell
                return self._metrics.server_errors.labels("internal").inc()
            with suppress(OSError):
                failure = error_response(scope, 500, "internal", "the server failed; its log has the cause")
                return await failure(scope, receive, answer)

    def _count(self, scope: Scope, status: int, seconds: float) -> None:
        route = _route_of(scope)
        self._metrics.requests.labels(route, status).inc()
        self._metrics.latency.labels(route).observe(seconds)
        if status >= 500:
            code, message = scope.get(_FAILURE, ("internal", ""))
            self._metrics.server_errors.labels(code).inc()
            if status > 500:
                self._refusals.log(f"{route} {code}", f"{status} for {scope['method']} {route}: {message}")

    def _refusal(self, scope: Scope) -> JSONResponse | None:
        headers, token = Headers(scope=scope), self._config.token
        host, origin = headers.get("host", "").lower(), headers.get("origin", "").lower()
        if not self._answers_to(_hostname(f"//{host}")):
            return error_response(
                scope, 403, "forbidden_host", "this server does not answer to that name; see --allow-host"
            )
        scheme, _, offered = headers.get("authorization", "").partition(" ")
        has_token = (
            token and scheme.lower() == "bearer" and hmac.compare_digest(offered.strip().encode(), token.encode())
        )
        if (
            origin
            and not has_token  # which no foreign page can send, and some sensors' libraries always send an origin
            and origin.partition("://")[2] != host
            and _hostname(origin) not in map(str.lower, self._config.allowed_hosts)
        ):
            return error_response(scope, 403, "forbidden_origin", "pages from other sites may not use this server")
        if token and not has_token and scope["path"].startswith(("/v1", "/metrics")):
            return error_response(scope, 401, "unauthorized", "send the header Authorization: Bearer TOKEN")
        if self._connections() > _MOST_HTTP_CONNECTIONS + self._config.max_sensors:
            return error_response(scope, 503, "busy", "the server has too many connections", {"Connection": "close"})
        return None

    def _answers_to(self, name: str) -> bool:
        """Check `Host` against DNS rebinding. An IP address cannot be rebound, and an attacker lacks the token."""
        if name in self._names or is_loopback(name):
            return True
        return not self._config.on_loopback and bool(self._config.token or as_address(name))


def _route_of(scope: Scope) -> str:
    """Return the route's pattern for the metrics. Raw paths would give unbounded labels."""
    return getattr(scope.get("route"), "path", "other")


def _add_warnings(scope: Scope, message: Message) -> None:
    if scope["query_string"] and (dependant := getattr(scope.get("route"), "dependant", None)):
        known = {parameter.name for parameter in dependant.query_params}
        for name in dict(parse_qsl(scope["query_string"].decode("latin-1"), keep_blank_values=True)):
            if name not in known:
                note_ignored(scope, "parameter", name)
    if warnings := scope.get(_IGNORED):
        headers = MutableHeaders(scope=message)
        headers["X-Warning"] = "; ".join([*headers.getlist("X-Warning"), *warnings[:_MOST_WARNINGS]])


def _hostname(url: str) -> str:
    try:
        return urlsplit(url).hostname or ""
    except ValueError:
        return ""
