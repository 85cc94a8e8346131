"""Opening an object over HTTP. The standard library sends a URL as it was typed, and honours the proxy variables."""

import base64
import http.client
import re
import ssl
import urllib.error
import urllib.parse
import urllib.request

from msdec.errors import describe
from msdec.files.network import Connection, Unreachable

IDLE_SECONDS = 60  # for each wait on the server. A transfer as a whole may take any time.
_PRINTABLE = "".join(map(chr, range(ord("!"), ord("~") + 1)))


def connect(url: str, start: int) -> Connection:
    try:
        answer = urllib.request.build_opener().open(_request(url, start), timeout=IDLE_SECONDS)
    except urllib.error.HTTPError as error:
        with error:
            if start and error.code == http.HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
                return connect(url, 0)  # the connection dropped after the last byte, or the object has shrunk
            pause = error.headers.get("Retry-After", "")
            is_passing = error.code in (408, 429) or error.code >= 500
            raise Unreachable(
                f"the server answered {error.code}", is_passing, int(pause) if pause.isdecimal() else 0
            ) from None
    except (ValueError, http.client.InvalidURL):  # whose words would repeat the URL, with its secrets
        raise Unreachable("this is not a valid URL") from None
    except (OSError, http.client.HTTPException) as error:
        cause = error.reason if isinstance(error, urllib.error.URLError) else error
        is_passing = not isinstance(cause, ssl.SSLCertVerificationError | str)
        raise Unreachable(cause if isinstance(cause, str) else describe(cause), is_passing) from None
    version = answer.headers.get("ETag") or answer.headers.get("Last-Modified")
    if answer.status != http.HTTPStatus.PARTIAL_CONTENT:
        return Connection(answer, 0, answer.length, version)
    if not (part := re.fullmatch(rf"bytes {start}-\d+/(\d+|\*)", answer.headers.get("Content-Range", ""))):
        answer.close()
        raise Unreachable("the server sent other bytes than those that were asked for")
    return Connection(answer, start, None if part[1] == "*" else int(part[1]), version)


def _request(url: str, start: int) -> urllib.request.Request:
    """With any headers that fsspec is configured to send. Neither they nor a password follow a redirect."""
    from fsspec.config import conf

    parts = urllib.parse.urlsplit(url)
    credentials, _, host = parts.netloc.rpartition("@")
    request = urllib.request.Request(urllib.parse.quote(url.replace(parts.netloc, host, 1), _PRINTABLE))
    options = conf.get(parts.scheme) or conf.get("http") or {}
    for name, value in (options.get("client_kwargs", {}).get("headers", {}) | options.get("headers", {})).items():
        request.add_unredirected_header(name, value)
    if credentials:
        encoded = base64.b64encode(
            urllib.parse.unquote_to_bytes(credentials if ":" in credentials else f"{credentials}:")
        )
        request.add_unredirected_header("Authorization", f"Basic {encoded.decode()}")
    if start:
        request.add_header("Range", f"bytes={start}-")
    return request
