"""Servers on loopback that fail as real ones do, and a bucket behind one."""

import http.client
import http.server
import random
import socket
import subprocess
import sys
import threading
from contextlib import closing, contextmanager, suppress
from functools import cache

from pyftpdlib.authorizers import DummyAuthorizer
from pyftpdlib.handlers import FTPHandler
from pyftpdlib.ioloop import IOLoop
from pyftpdlib.servers import FTPServer
from waiting import wait_until


class Quiet(http.server.BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def answer(self, status, headers, body, is_dropped=False):
        self.send_response(status)
        for name, value in ({"Content-Length": len(body)} | headers).items():
            self.send_header(name, str(value))
        self.end_headers()
        with suppress(OSError):
            self.wfile.write(body[: len(body) // 2] if is_dropped else body)


@contextmanager
def running(handler):
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.02]).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


@contextmanager
def scripted(answers, ranges=True):
    """Yields its address and its requests. An answer is a status, or (data, ETag, is_dropped); the last repeats."""
    requests = []

    class Handler(Quiet):
        def do_GET(self):
            answer = answers[min(len(requests), len(answers) - 1)]
            requests.append((self.path, self.headers))
            if isinstance(answer, int):
                return self.answer(answer, {}, b"")
            data, tag, is_dropped = answer
            first = int(self.headers.get("Range", "bytes=0-")[6:-1]) if ranges else 0
            headers = {"Content-Range": f"bytes {first}-{len(data) - 1}/{len(data)}"} if first else {}
            return self.answer(
                206 if first else 200, headers | ({"ETag": tag} if tag else {}), data[first:], is_dropped
            )

    with running(Handler) as address:
        yield address, requests


@contextmanager
def bucket():
    """The address of an S3 server."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]

    def is_up():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    command = [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", str(port)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as server:
        try:
            wait_until(is_up)
            yield f"http://127.0.0.1:{port}"
        finally:
            server.kill()


class Proxy(Quiet):
    def do_GET(self):
        length = int(self.headers.get("Content-Length", 0))
        if len(body := self.rfile.read(length)) == length:
            self.handle_body(body)

    do_HEAD = do_PUT = do_POST = do_DELETE = do_GET

    def parse_request(self):
        is_sound = super().parse_request()
        if is_sound and "Expect" in self.headers:
            self.wfile.write(b"HTTP/1.1 100 Continue\r\n\r\n")
        return is_sound

    def ask(self, address, body):
        with closing(http.client.HTTPConnection(address.removeprefix("http://"))) as server:
            server.request(self.command, self.path, body, {k: v for k, v in self.headers.items() if k != "Expect"})
            with server.getresponse() as answer:
                return answer.status, dict(answer.headers), answer.read()


def dropping(address, share):
    """A proxy for `address` that cuts so many of its connections, half on the way there and half on the way back."""
    chance = random.Random(0)

    class Dropping(Proxy):
        def handle_body(self, body):
            if (luck := chance.random()) >= share / 2:
                self.answer(*self.ask(address, body), luck < share)

    return running(Dropping)


def forbidding(address, forbids):
    """A proxy for an S3 server. `forbids` gets each request's method, its path, and a function that passes it on."""

    class Forbidding(Proxy):
        def handle_body(self, body):
            ask = cache(lambda: self.ask(address, body))
            if forbids(self.command, self.path, ask):
                self.answer(403, {}, b"" if self.command == "HEAD" else b"<Error><Code>AccessDenied</Code></Error>")
            else:
                self.answer(*ask())

    return running(Forbidding)


@contextmanager
def ftp_server(folder):
    """The URL of `folder`, with a user and a password."""
    handler = type("Handler", (FTPHandler,), {"authorizer": DummyAuthorizer()})
    handler.authorizer.add_user("me", "secret", str(folder), perm="elradfmw")
    server, has_ended = FTPServer(("127.0.0.1", 0), handler, IOLoop()), threading.Event()

    def serve():
        while not has_ended.is_set():
            server.serve_forever(0.01, blocking=False, handle_exit=False)

    (thread := threading.Thread(target=serve)).start()
    try:
        yield f"ftp://me:secret@127.0.0.1:{server.address[1]}"
    finally:
        has_ended.set()
        thread.join()
        server.close_all()


def s3_variables(address):
    keys = {"AWS_ACCESS_KEY_ID": "dummy", "AWS_SECRET_ACCESS_KEY": "dummy", "AWS_EC2_METADATA_DISABLED": "true"}
    return keys | {"AWS_ENDPOINT_URL": address, "AWS_DEFAULT_REGION": "us-east-1", "no_proxy": "127.0.0.1"}
