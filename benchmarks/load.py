"""The service under load, on loopback: `python benchmarks/load.py [lone] [busy] [mixed] [liars] [overloaded]`.

Linux, on an idle machine.
"""

import http.client
import re
import socket
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, chdir, closing
from functools import partial
from itertools import pairwise
from pathlib import Path
from statistics import median

import numpy as np
import psutil
from scale import here, mixed_streams, seconds, write_tar
from skimage import data
from websockets.sync.client import connect

import msdec
from msdec.format.source import parse
from msdec.images.writing import Format, image_bytes

BUSY_ROUNDS, OVERLOAD_SECONDS = 11, 30


def ask(port: int, path: str, body: bytes | None = None) -> tuple[int, bytes]:
    with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=120)) as link:
        link.request("POST" if body else "GET", path, body)
        response = link.getresponse()
        return response.status, response.read()


def png(stream: bytes, method: str) -> bytes:
    return image_bytes(msdec.decode(stream, method, "cpu")[0].numpy(), Format.PNG)


def memory_of(server: psutil.Process) -> int:
    """Bytes, with its workers; a page that they share counts once."""
    return sum(it.memory_full_info().pss for it in (server, *server.children(recursive=True)))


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
        loads = {
            "16 clients": lambda: list(clients.map(lambda stream: ask(port, "/v1/decode", stream), streams)),
            "one request of many streams": lambda: ask(port, "/v1/decode", Path("in.tar").read_bytes()),
        }
        for name, load in loads.items():
            shares = [here("decode in.tar -o out.tar --device cpu") / seconds(load) for _ in range(BUSY_ROUNDS)]
            print(f"{name}: {median(shares):.0%} of the pipeline's throughput ({min(shares):.0%} to {max(shares):.0%})")


def messages(stream: bytes) -> list[bytes]:
    return [stream[start:end] for start, end in pairwise([0, *parse(stream).ends[1:]])]


def sensor_waits(port: int, name: str, goes_on: Callable[[], bool]) -> list[float]:
    """The wait for each answer, while sending five 512×512 frames a second."""
    waits, pieces = [], messages(msdec.encode(data.camera()))
    with connect(f"ws://127.0.0.1:{port}/v1/live/{name}", proxy=None) as link:
        while goes_on():
            for piece in pieces:
                began = time.perf_counter()
                link.send(piece)
                assert link.recv() in ("more", "stop")
                waits.append(time.perf_counter() - began)
                time.sleep(0.02)
    return waits


def mixed(port: int, server: psutil.Process) -> None:
    """Small requests and four sensors, beside one large request."""
    large, small = msdec.encode(np.tile(data.astronaut(), (6, 7, 1))), msdec.encode(data.camera())
    with ThreadPoolExecutor(5) as clients:

        def slow_answer(goes_on: Callable[[], bool], meanwhile: Callable[[], object]) -> float:
            sensors = [clients.submit(sensor_waits, port, f"s{index}", goes_on) for index in range(4)]
            meanwhile()
            return 1000 * float(np.percentile([wait for it in sensors for wait in it.result()], 99))

        def ask_small() -> None:
            while not running.done():
                began = time.perf_counter()
                statuses[ask(port, "/v1/decode?method=fast", small)[0]] += 1
                times.append(time.perf_counter() - began)
                time.sleep(0.05)

        until = time.monotonic() + 5
        idle = slow_answer(lambda: time.monotonic() < until, lambda: None)
        statuses: Counter[int] = Counter()
        times: list[float] = []
        running = clients.submit(seconds, lambda: statuses.update([ask(port, "/v1/decode?method=neural", large)[0]]))
        loaded = slow_answer(lambda: not running.done(), ask_small)
    print(f"beside 11 MP of neural, in {running.result():.1f} s: statuses {dict(statuses)}")
    print(
        f"  the slowest fast request: {1000 * max(times):.0f} ms, {max(times) / running.result():.1%} of the large one"
    )
    print(f"  sensors' 99th percentile: {loaded:.0f} ms, and {idle:.0f} ms when idle")

    with socket.create_connection(("127.0.0.1", port)) as link:
        link.sendall(b"POST /v1/decode?method=neural HTTP/1.1\r\nHost: localhost\r\n")
        link.sendall(b"Content-Length: %d\r\n\r\n%b" % (len(large), large))
        time.sleep(3)
    began = time.monotonic()
    while b"msdec_queue_depth_pixels 0.0" not in ask(port, "/metrics")[1]:
        time.sleep(0.01)
    print(f"  idle {time.monotonic() - began:.2f} s after its client left, at {server.cpu_percent(1):.0f}% of a core")


def liars(port: int, server: psutil.Process) -> None:
    """All the other sensors send the first subimage of a flat frame of the largest size."""
    start = messages(msdec.encode(np.zeros((8192, 8192), np.uint8)))[0]
    before = memory_of(server)
    with ExitStack() as links:
        for index in range(63):
            link = links.enter_context(connect(f"ws://127.0.0.1:{port}/v1/live/liar{index}", proxy=None))
            link.send(start)
            link.recv()
        until = time.monotonic() + 2
        waits = sensor_waits(port, "honest", lambda: time.monotonic() < until)
        grown = (memory_of(server) - before) / 1e6
    print(
        f"beside 63 sensors that claim 8192×8192: answers within {1000 * max(waits):.0f} ms; {grown:.0f} MB more memory"
    )
    while ask(port, "/v1/sensors")[1] != b"[]":
        time.sleep(0.2)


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
                memory.append(memory_of(server) // 10**6)
    print(
        f"four times the load: {dict(Counter(it.result() for it in requests))}; "
        f"/healthz at most {1000 * max(health):.0f} ms"
    )
    print(f"memory every five seconds, in MB: {memory[::5]}")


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
            sections = {it.__name__: partial(it, port) for it in (lone, busy)}
            sections |= {it.__name__: partial(it, port, process) for it in (mixed, liars, overloaded)}
            for name in sys.argv[1:] or sections:
                sections[name]()
        finally:
            process.terminate()
