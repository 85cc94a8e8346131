"""Sensors that move their pattern, gateways, and what a restart keeps."""

import asyncio
import gc
import http.client
import io
import threading
import time
from contextlib import closing
from pathlib import Path
from unittest.mock import AsyncMock, Mock

import numpy as np
import pytest
from PIL import Image
from serving import ask, link, metric, serving, stored
from support import as_array, decoded, gap, photograph, pieces
from waiting import wait_until

import msdec
from msdec.format.container import end_record
from msdec.pipeline.items import Item
from msdec.service.config import Config
from msdec.service.live import Sensors
from msdec.service.metrics import Metrics
from msdec.service.sensor import Sensor

STREAMS = [msdec.encode(photograph(), frame=number) for number in range(6)]
STOPPED = b"".join(pieces(STREAMS[5])[:4]) + end_record(pieces(STREAMS[5])[3])


def picture(server, name, query=""):
    answer = server.get(f"/v1/sensors/{name}/image?best=true&method=mrf{query}")
    return np.array(Image.open(io.BytesIO(answer.content)))


@pytest.mark.exhaustive
@pytest.mark.slow
def test_frames_from_a_gateway_a_link_or_a_file_are_joined_and_outlast_a_restart(cli):
    expected = as_array(msdec.SequenceDecoder(device="cpu").decode(STREAMS)[-1])
    Path("token").write_text("s3cret")
    Path("line").write_bytes(b"boot\r\n" + b"\n".join(STREAMS))
    Path("clip.pgm").write_bytes((b"P5 192 192 255\n" + photograph().tobytes()) * 6)
    options = "--store", Path("store").absolute(), "--token-file", Path("token").absolute(), "--threads", 1
    with serving(*options, token="s3cret") as server:
        assert {server.post("/v1/sensors/gate/frames", content=it).status_code for it in STREAMS} == {201}
        assert cli(f"send line --to {server.url} --name line --token-file token").status == 0
        assert cli(f"send clip.pgm --sequence --to {server.url} --name clip --token-file token").status == 0
        for name in ("gate", "line", "clip"):
            assert gap(picture(server, name), expected) == 0
        assert gap(picture(server, "gate", "&sequence=false"), decoded(STREAMS[-1])) == 0
        wait_until(lambda: metric(server, "sensor_memory_bytes") > 3 * 28 * 192**2)

        assert server.post("/v1/sensors/gate/frames", content=STOPPED).json()["subimages"] == 3
        assert server.post("/v1/sensors/bad/frames", content=STREAMS[0][:-9]).json()["code"] == "truncated"
        assert server.post("/v1/sensors/a.b/frames", content=STREAMS[0]).status_code == 400
        assert server.post("/v1/sensors/bad/frames", headers={"Authorization": ""}).status_code == 401
    assert stored(Path("store"), "gate") == [9] * 6 + [3]
    Path("store/gate/99999999.msh").write_bytes(b"junk")
    with serving(*options, "--sensor-memory", 8, "--stop", "after:1", "--whole-every", 900, token="s3cret") as server:
        assert [it["name"] for it in server.get("/v1/sensors?asleep=true").json()] == ["clip", "gate", "line"]
        assert "best=true" in server.get("/v1/sensors/gate/image").json()["message"]
        newest = msdec.SequenceDecoder(device="cpu").decode([*STREAMS, STOPPED])[-1]
        assert gap(picture(server, "gate"), as_array(newest)) == 0
        for number in range(12):
            for stream in STREAMS[:2]:
                server.post(f"/v1/sensors/many{number}/frames", content=stream)
        wait_until(lambda: 4 << 20 < metric(server, "sensor_memory_bytes") <= 8 << 20)
        with link(server, "due", "s3cret") as socket:  # its first frame is let through whole
            first = b"".join(pieces(STREAMS[0])[:2])
            assert [ask(socket, it) for it in (first, STREAMS[0][len(first) :], first)] == ["more", "stop", "stop"]


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    store = tmp_path_factory.mktemp("store")
    with serving("--store", store, "--threads", 1, "--timeout", 20) as client:
        client.store = store
        yield client


def card(server, name):
    return next(it for it in server.get("/v1/sensors?asleep=true").json() if it["name"] == name)


@pytest.mark.slow
def test_the_newest_frame_is_shown_however_coarse_and_a_cut_one_is_taken_on_request(server):
    later = msdec.encode(photograph()[::-1])
    cut = b"".join(pieces(later)[:5]) + b"junk"
    server.post("/v1/sensors/busy/frames", content=STREAMS[0])
    assert server.post("/v1/sensors/busy/frames", content=cut).status_code == 400
    assert server.post("/v1/sensors/busy/frames?allow_partial=true", content=cut[:60]).status_code == 400
    assert server.post("/v1/sensors/busy/frames?allow_partial=true", content=cut).json()["subimages"] == 4
    assert gap(picture(server, "busy"), decoded(later, subimages=4)) == 0
    assert stored(server.store, "busy") == [9, 4]


@pytest.mark.slow
def test_a_backlog_is_dated_by_its_capture_and_a_frame_sent_twice_is_stored_once(server):
    def post(stream, captured=None):
        return server.post("/v1/sensors/late/frames", content=stream, params={"captured": captured} if captured else {})

    first, second, third = (msdec.encode(np.roll(photograph(), 9 * it)) for it in range(3))
    for stream, captured in [(second, time.time() - 60), (first, "2024-05-06T09:08:09+02:00")] * 2:
        assert post(stream, captured if isinstance(captured, str) else int(captured)).status_code == 201
    assert min(path.name for path in (server.store / "late").iterdir()).startswith("20240506T070809_000000Z-")
    assert gap(picture(server, "late"), decoded(second)) == 0
    assert 59 < card(server, "late")["picture_age"] < 120
    assert [post(third).status_code for _ in range(2)] == [201, 201]
    assert (len(stored(server.store, "late")), card(server, "late")["frames"]) == (3, 3)
    assert [post(first, it).status_code for it in ("12", "2999-01-01T00:00Z", "2024-05-06T09:08")] == [400, 400, 422]


def test_a_damaged_frame_is_let_go_at_once():
    class Socket:
        accept = send_text = close = AsyncMock()
        receive = AsyncMock(return_value={"type": "websocket.receive", "bytes": STREAMS[0][:-1] + b"?"})

    sensors = Sensors(Config(), None, Metrics(), Mock(suits=lambda _: False))
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)  # what only the collector can free then goes to gc.garbage
    try:
        asyncio.run(sensors.serve(Socket(), "porch"))
        assert "error damaged" in Socket.send_text.call_args_list[-2].args[0]
        gc.collect()
        assert "_Arrival" not in {type(it).__name__ for it in gc.garbage}
    finally:
        gc.set_debug(0)
        gc.garbage.clear()


@pytest.mark.exhaustive
def test_an_idle_connection_lasts_as_long_as_the_timeout(server):
    with closing(http.client.HTTPConnection(server.url.removeprefix("http://"))) as connection:
        for pause in (0, 6):
            time.sleep(pause)
            connection.request("GET", "/healthz")
            assert b"ok" in connection.getresponse().read()


@pytest.mark.slow
def test_send_forwards_the_sound_subimages_of_a_damaged_frame(server, cli):
    Path("line").write_bytes(STREAMS[0] + b"".join(pieces(STREAMS[1])[:4]) + b"?" + STREAMS[2][:50] + STREAMS[3])
    result = cli(f"send line --to {server.url} --name lossy")
    assert (result.status, "only its intact subimages" in result.err) == (1, True)
    assert stored(server.store, "lossy") == [9, 3, 9]
    Path("line").write_bytes(STREAMS[0][:-9])
    assert cli(f"send line --to {server.url} --name lossy --allow-partial").status == 0


def test_a_live_input_outlasts_any_outage_and_counts_what_it_drops(monkeypatch):
    monkeypatch.setattr("msdec.service.backlog._MOST_BYTES", 2.5 * (len(STREAMS[0]) + 1024))
    monkeypatch.setattr("msdec.service.sensor._FIRST_PAUSE", 0)
    attempts, sent, all_read, is_back = [], [], threading.Event(), threading.Event()

    def camera():
        yield Item("", content=STREAMS[0])
        wait_until(lambda: attempts)
        yield from (Item("", content=it) for it in STREAMS[1:])
        all_read.set()
        is_back.wait()

    def offer(_, messages):
        attempts.append(None)
        if len(attempts) < 50 or not all_read.is_set():
            raise ConnectionRefusedError
        is_back.set()
        sent.append(b"".join(messages))

    monkeypatch.setattr(Sensor, "_offer", offer)
    sensor = Sensor("http://127.0.0.1:9", "porch", None, rate=None, fps=None, retries=1, report=lambda _: None)
    for item in sensor.buffered(camera()):
        sensor.send(item.content)
    assert (sent, sensor.totals.dropped) == ([STREAMS[0], *STREAMS[-2:]], 3)
