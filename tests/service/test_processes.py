"""The worker processes that a busy server on the CPU decodes with."""

import gc
import os
import shutil
import signal
import subprocess
import weakref
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from unittest.mock import Mock

import psutil
import pytest
from deadly import deadly
from serving import metric, serving
from support import MSDEC, heed_sigint, scene
from waiting import wait_until

import msdec
from msdec.jit.cache import NOTICE
from msdec.pipeline.executors.processes import CAN_FORK, Processes
from msdec.pipeline.executors.window import finished_items
from msdec.pipeline.items import Item
from msdec.reconstruct.neural.weights import shipped
from msdec.service.workers import InWorkers

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not CAN_FORK, reason="worker processes need Linux")]

STREAM = msdec.encode(scene(200, 150))
REQUESTS = [
    ("", STREAM),
    ("method=fast&format=npy&subimages=4", msdec.encode(scene(90, 120, 3), coder="ans")),
    ("method=neural", STREAM),
    ("allow_partial=true", STREAM[: len(STREAM) // 2]),
    ("", STREAM[: len(STREAM) // 2]),
]


def answer(server, query, body):
    response = server.post(f"/v1/decode?{query}", content=body)
    return response.status_code, response.headers.get("X-Subimages"), response.content


def answers_in_a_crowd(server):
    with ThreadPoolExecutor(8) as clients:
        return list(clients.map(lambda request: answer(server, *request), REQUESTS * 8))


def workers_of(server):
    return psutil.Process(server.process.pid).children(recursive=True)


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_workers_answer_as_threads_do_and_their_death_loses_no_request(tmp_path):
    weights = tmp_path / "own.safetensors"
    shutil.copy(shipped(1, "-lite"), weights)
    with serving("--device", "cpu", "--threads", 2, "--weights", weights) as server:
        weights.unlink()  # the server keeps to the weights that it started with
        alone = [answer(server, *request) for request in REQUESTS]
        assert [status for status, _, _ in alone] == [200, 200, 200, 200, 400]
        workers = workers_of(server)
        assert len(workers) == 4  # with the nursery

        written = sum(worker.io_counters().write_chars for worker in workers)
        assert answers_in_a_crowd(server) == alone * 8
        assert sum(worker.io_counters().write_chars for worker in workers) > written + len(alone[0][2])

        nursery, *workers = workers
        for worker in workers:
            worker.kill()
        assert answers_in_a_crowd(server) == alone * 8
        health = {"status": "ok", "decoder": "cpu with the fused Numba kernels", "workers": "3 of 3; 3 died"}
        assert (server.get("/healthz").json(), metric(server, "worker_deaths")) == (health, 3)
        assert any("a worker process died" in line for line in server.process.stderr)

        for worker in [nursery, *nursery.children()]:
            worker.kill()
        assert answers_in_a_crowd(server) == alone * 8
        assert server.get("/healthz").json()["workers"] == "0 of 3; 6 died"


@pytest.mark.one_in(2)
@pytest.mark.parametrize(("ending", "status"), [(signal.SIGTERM, 0), (signal.SIGKILL, -signal.SIGKILL)])
def test_workers_leave_signals_to_the_server_and_end_with_it(ending, status):
    with serving("--device", "cpu", "--threads", 2) as server:
        workers = workers_of(server)
        for worker in workers:
            worker.send_signal(signal.SIGINT)
            worker.send_signal(signal.SIGTERM)
        answers_in_a_crowd(server)
        assert [has_ended(worker) for worker in workers] == [False] * 4
        server.process.send_signal(ending)
        assert server.process.wait(60) == status
        wait_until(lambda: all(map(has_ended, workers)))
        assert [line for line in server.process.stderr if "warming up" not in line and NOTICE not in line] == []


def test_ctrl_c_during_a_first_compilation_ends_the_server_at_once(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    with subprocess.Popen(
        [*MSDEC, "serve", "--port", "0"], env=environment, stderr=subprocess.PIPE, text=True, preexec_fn=heed_sigint
    ) as server:
        assert "from cpu with the fused Numba kernels" in server.stderr.readline()
        assert "compiling" in server.stderr.readline()
        server.send_signal(signal.SIGINT)
        assert server.wait(200) == 130
    assert not list(tmp_path.rglob("*_descend*"))  # which the warm-up would have reached


def test_a_stream_that_kills_workers_fails_alone_and_never_runs_in_the_server():
    with closing(Processes(is_fresh=True)) as processes:
        processes.start(2)
        chunk = [Item(name, content=b"a") for name in ("first", "deadly", "last")]
        first, failed, last = finished_items(InWorkers(processes, pytest.fail), deadly, [chunk])
        assert (first.content, last.content, processes.alive) == (b"A", b"A", 2)
        assert "killed its worker" in str(failed.error)


def test_a_finished_request_is_freed_without_the_collector():
    """The server collects seldom, so a cycle would hold hundreds of megabytes of pictures."""
    executor = InWorkers(Mock(run=lambda _work, chunk, waits: chunk), pytest.fail)
    alive = weakref.ref(executor)
    gc.disable()
    try:
        assert len(list(finished_items(executor, deadly, [[Item("first", content=b"a")]]))) == 1
        del executor
        assert alive() is None
    finally:
        gc.enable()
