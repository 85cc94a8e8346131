"""A real `msdec serve` process on loopback."""

import re
import subprocess
from contextlib import contextmanager

import httpx
from support import MSDEC
from waiting import wait_until
from websockets.sync.client import connect

import msdec


@contextmanager
def serving(*options, token=None, folder=None):
    """Yields a client with the server's `process`, and its `url`."""
    with subprocess.Popen(
        [*MSDEC, "serve", "--port", "0", *map(str, options)], cwd=folder, stderr=subprocess.PIPE, text=True
    ) as process:
        try:
            url = re.search(r"http://\S+", process.stderr.readline())[0]
            headers = {"Authorization": f"Bearer {token}"} if token else {}
            with httpx.Client(base_url=url, headers=headers, timeout=100, trust_env=False) as client:
                client.process, client.url = process, url
                wait_until(lambda: client.get("/healthz").status_code == 200)
                yield client
        finally:
            process.kill()


def metric(client, name):
    found = re.search(rf"^msdec_{re.escape(name)} (\S+)", client.get("/metrics").text, re.MULTILINE)
    return float(found[1]) if found else 0


def link(server, name, token=None, **options):
    headers = {"Authorization": f"Bearer {token}"} if token else {}
    return connect(f"ws{server.url[4:]}/v1/live/{name}", additional_headers=headers, proxy=None, **options)


def ask(socket, message):
    socket.send(message)
    return socket.recv(100)


def stored(store, name):
    return [msdec.info(path).subimages for path in sorted((store / name).glob("*.msh"))]
