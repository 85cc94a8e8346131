"""A server under mixed load, and what it tells its operator."""

import asyncio
import shutil
import socket
from contextlib import ExitStack

import httpx
import numpy as np
import pytest
from serving import ask, link, metric, serving, stored
from support import pieces, scene
from waiting import wait_until

import msdec
from msdec.service.app import create_app
from msdec.service.capacity import Capacity
from msdec.service.config import BusyError, Config
from msdec.service.sensor_memory import SensorMemory, weigh
from msdec.service.state import Service

pytestmark = pytest.mark.slow

SMALL = msdec.encode(scene(60, 50))
RULES = """
def picky(frame):
    if frame.sensor == "unlucky":
        raise KeyError("oops")
    return False
"""


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sharing")
    (folder / "rules.py").write_text(RULES)
    options = "--store store --repack --stop rules:picky --threads 1 --memory 64 --sensor-memory 16 --max-sensors 65"
    with serving(*options.split(), folder=folder) as client:
        client.store = folder / "store"
        yield client


def test_small_requests_and_sensors_pass_a_large_one_which_ends_when_its_client_leaves(server):
    large = msdec.encode(np.tile(scene(500, 500, 3), (7, 7, 1)), coder="ans")
    with socket.create_connection(("127.0.0.1", server.base_url.port), 60) as client:
        client.sendall(b"POST /v1/decode?method=neural HTTP/1.1\r\nHost: localhost\r\n")
        client.sendall(b"Content-Length: %d\r\n\r\n%b" % (len(large), large))
        wait_until(lambda: metric(server, 'wait_seconds_count{method="neural"}'))
        assert {server.post("/v1/decode?method=fast", content=SMALL).status_code for _ in range(5)} == {200}
        with link(server, "beside") as sensor:
            assert ask(sensor, SMALL) == "stop"
        assert metric(server, "queue_depth_pixels") == 3 * 3500**2
    wait_until(lambda: metric(server, "queue_depth_pixels") == 0)
    assert metric(server, "cancelled_total") == 1


def test_sensors_that_claim_much_and_send_little_take_no_room(server):
    claim = b"".join(pieces(msdec.encode(np.zeros((8192, 8192), np.uint8), coder="golomb"))[:1])
    flat = b"".join(pieces(msdec.encode(np.zeros((2500, 2500), np.uint8)))[:2])
    with ExitStack() as stack:
        for index in range(64):
            assert ask(stack.enter_context(link(server, f"liar{index}")), claim if index % 8 else flat) == "more"
        with link(server, "honest") as sensor:
            assert ask(sensor, SMALL) == "stop"
        assert metric(server, "sensor_memory_bytes") < 1 << 20
    wait_until(lambda: not server.get("/v1/sensors").json())


def test_a_stop_rule_that_raises_loses_no_frame_and_says_what_to_do(server):
    with link(server, "unlucky") as sensor:
        assert [ask(sensor, piece) for piece in pieces(SMALL)] == ["more"] * 9 + ["stop"]
    assert (stored(server.store, "unlucky"), metric(server, "stop_rule_errors_total")) == ([9], 8)
    assert "fix it and restart" in next(line for line in server.process.stderr if "rules:picky" in line)


def test_stored_frames_are_repacked_afterwards(server):
    with link(server, "packed") as sensor:
        assert ask(sensor, SMALL) == "stop"
    (path,) = (server.store / "packed").glob("*.msh")
    assert wait_until(lambda: path.read_bytes() == msdec.repack(SMALL))


def test_health_fails_while_the_store_cannot_be_written(server):
    wait_until(lambda: not server.get("/v1/sensors").json())
    server.store.rename(moved := server.store.with_name("moved"))
    server.store.write_text("in the way")
    assert server.get("/healthz").json()["code"] == "unhealthy"
    with link(server, "refused") as sensor:
        assert ask(sensor, SMALL).startswith("error internal")
    server.store.unlink()
    shutil.move(moved, server.store)
    assert server.get("/healthz").status_code == 200


def test_a_failed_device_gives_a_counted_and_logged_500_and_fails_the_health_check(monkeypatch, caplog):
    def broken(*_):
        raise RuntimeError("CUDA error: device-side assert triggered")

    service = Service(Config(device="cpu"))
    service.scheduler.is_warm = True
    monkeypatch.setattr(service.scheduler.fleet.engines[0], "fault", None)  # so that it is put back
    monkeypatch.setattr("msdec.engine.host_call.HostCall._queue", broken)
    monkeypatch.setattr("msdec.engine.engine.fault_of", lambda _: "device-side assert")

    async def ask_in_turn():
        transport = httpx.ASGITransport(create_app(service))
        async with httpx.AsyncClient(transport=transport, base_url="http://localhost") as client:
            before, failed = await client.get("/healthz"), await client.post("/v1/decode", content=SMALL)
            return before, failed, await client.get("/healthz"), await client.get("/metrics")

    *answers, metrics = asyncio.run(ask_in_turn())
    assert [it.status_code for it in answers] == [200, 500, 503]
    assert 'msdec_requests_total{route="/v1/decode",status="500"} 1' in metrics.text
    assert "device-side assert triggered" in caplog.text
    assert "503 for GET /healthz" in caplog.text


def test_a_large_claim_leaves_room_for_small_ones_and_gets_in_beside_them():
    capacity = Capacity(1 << 25)
    with capacity.claim() as small, capacity.claim() as large, capacity.claim() as second, capacity.claim() as late:
        small(1 << 18)
        large(1 << 27)
        with pytest.raises(BusyError):
            second(1 << 24)
        second(11 << 20)
        late(1 << 21)
    assert capacity.used == 0


def test_what_is_kept_for_sensors_stays_within_its_limit():
    memory = SensorMemory(10_000, 4)
    for index in range(50):
        with memory.connection(f"s{index}") as state, memory.frame() as charge:
            memory.charge_data(charge, 2000)
            state.last_kept, state.memory = bytes(1000), {"planes": [(np.zeros(3000, np.uint8),)]}
            state.memory_bytes = weigh(state.memory)
            memory.trim()
            assert memory.used <= 10_000
    assert (len(memory.states), memory.states["s49"].last_kept) == (36, bytes(1000))
    with memory.frame() as first, memory.frame() as second:
        memory.charge_data(first, 9000)
        assert not memory.charge_levels(second, 2000)
        with pytest.raises(BusyError):
            memory.charge_data(second, 2000)
