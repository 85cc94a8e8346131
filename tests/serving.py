"""A real `msdec serve` process on loopback."""

import re
import subprocess
import time
from contextlib import contextmanager

import httpx
from support import MSDEC


def wait_until(condition):
    deadline = time.monotonic() + 200
    while not (result := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return result


@contextmanager
def serving(*options, token=None):
    """Yields a client with the server's `process`, and its `url`."""
    with subprocess.Popen(
        [*MSDEC, "serve", "--port", "0", *map(str, options)], stderr=subprocess.PIPE, text=True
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
