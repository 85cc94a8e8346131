"""The worker processes that a busy server on the CPU decodes with."""

import shutil
import signal
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest
from serving import serving, wait_until
from support import scene

import msdec
from msdec.pipeline.executors.processes import CAN_FORK
from msdec.reconstruct.neural.weights import SHIPPED_LITE

pytestmark = pytest.mark.skipif(not CAN_FORK, reason="worker processes need Linux")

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
    shutil.copy(SHIPPED_LITE[1], weights)
    with serving("--device", "cpu", "--threads", 2, "--weights", weights) as server:
        weights.unlink()  # the server keeps to the weights that it started with
        alone = [answer(server, *request) for request in REQUESTS]
        assert [status for status, _, _ in alone] == [200, 200, 200, 200, 400]
        workers = workers_of(server)
        assert len(workers) == 3

        written = sum(worker.io_counters().write_chars for worker in workers)
        assert answers_in_a_crowd(server) == alone * 8
        assert sum(worker.io_counters().write_chars for worker in workers) > written + len(alone[0][2])

        for worker in workers:
            worker.kill()
        assert answers_in_a_crowd(server) == alone * 8
        assert server.get("/healthz").status_code == 200
        assert any("a worker process died" in line for line in server.process.stderr)


@pytest.mark.parametrize(("ending", "status"), [(signal.SIGTERM, 0), (signal.SIGKILL, -signal.SIGKILL)])
def test_workers_leave_signals_to_the_server_and_end_with_it(ending, status):
    with serving("--device", "cpu", "--threads", 2) as server:
        workers = workers_of(server)
        for worker in workers:
            worker.send_signal(signal.SIGINT)
            worker.send_signal(signal.SIGTERM)
        answers_in_a_crowd(server)
        assert [has_ended(worker) for worker in workers] == [False] * 3
        server.process.send_signal(ending)
        assert server.process.wait(60) == status
        wait_until(lambda: all(map(has_ended, workers)))
        assert [line for line in server.process.stderr if "warming up" not in line] == []
