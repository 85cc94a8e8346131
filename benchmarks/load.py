"""The service under load, on loopback: `python benchmarks/load.py`. Linux, on an idle machine."""

import http.client
import re
import subprocess
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import chdir, closing
from statistics import median

import numpy as np
import psutil
from scale import here, mixed_streams, seconds, write_tar
from skimage import data

import msdec
from msdec.files.writing import Format, image_bytes

BUSY_ROUNDS, OVERLOAD_SECONDS = 9, 60


def ask(port: int, path: str, body: bytes | None = None) -> tuple[int, bytes]:
    with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=120)) as link:
        link.request("POST" if body else "GET", path, body)
        response = link.getresponse()
        return response.status, response.read()


def png(stream: bytes, method: str) -> bytes:
    return image_bytes(msdec.decode(stream, method, "cpu")[0].numpy(), Format.PNG)


def lone(port: int) -> None:
    stream = msdec.encode(data.camera())
    ratios = [
        seconds(lambda: ask(port, "/v1/decode?method=fast", stream)) / seconds(lambda: png(stream, "fast"))
        for _ in range(51)
    ]
    print(f"a lone request: {median(ratios):.2f}× the library call and its PNG")


def busy(port: int) -> None:
    write_tar("in.tar", streams := mixed_streams(1000))
    png(streams[0], "mrf")
    with ThreadPoolExecutor(16) as clients:

        def share() -> float:
            served = seconds(lambda: list(clients.map(lambda stream: ask(port, "/v1/decode", stream), streams)))
            return here("decode in.tar -o out.tar --device cpu") / served

        shares = [share() for _ in range(BUSY_ROUNDS)]
    print(f"16 clients: {median(shares):.0%} of the pipeline's throughput ({min(shares):.0%} to {max(shares):.0%})")


def overloaded(port: int, server: psutil.Process) -> None:
    stream = msdec.encode(np.tile(data.camera(), (2, 2)))
    expected, health, memory = png(stream, "mrf"), [], []

    def outcome(_: object = None) -> str:
        status, body = ask(port, "/v1/decode", stream)
        return "right" if body == expected else str(status)

    with ThreadPoolExecutor(256) as clients:
        rate = 4 * 24 / seconds(lambda: list(clients.map(outcome, range(24))))
        began, requests = time.monotonic(), []
        for index in range(int(rate * OVERLOAD_SECONDS)):
            time.sleep(max(began + index / rate - time.monotonic(), 0))
            requests.append(clients.submit(outcome))
            if index % int(rate) == 0:
                health.append(seconds(lambda: ask(port, "/healthz")))
                memory.append(server.memory_info().rss // 10**6)
    print(
        f"four times the load: {dict(Counter(it.result() for it in requests))}; "
        f"/healthz at most {1000 * max(health):.0f} ms"
    )
    print(f"memory every ten seconds, in MB: {memory[::10]}")


if __name__ == "__main__":
    command = [sys.executable, "-m", "msdec", "serve", "--port", "0", "--device", "cpu"]
    with (
        tempfile.TemporaryDirectory() as scratch,
        chdir(scratch),
        psutil.Popen(command, stderr=subprocess.PIPE) as process,
    ):
        try:
            port = int(re.findall(rb":(\d+)", process.stderr.readline())[0])
            while ask(port, "/healthz")[0] != 200:
                time.sleep(0.2)
            lone(port)
            busy(port)
            overloaded(port, process)
        finally:
            process.terminate()
