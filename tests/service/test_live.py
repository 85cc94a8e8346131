"""Live sensors, against a real server."""

import re
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from forging import assemble
from reference_decoder import records
from serving import ask, serving, stored
from serving import link as serving_link
from skimage import data
from support import pieces, scene
from waiting import wait_until
from websockets.exceptions import InvalidStatus

import msdec
from msdec.format.container import end_record
from msdec.service.sensor import Sensor

pytestmark = pytest.mark.slow

STREAM = msdec.encode(scene(40, 40))
TOKEN = "s3cret"


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("live")
    (folder / "token").write_text(TOKEN + "\n")
    options = (
        "--store",
        folder / "store",
        "--stop",
        "unchanged",
        "--sensitivity",
        "18:48",  # which the first subimage can show
        "--token-file",
        folder / "token",
        "--timeout",
        3,
        "--max-sensors",
        2,
    )
    with serving(*options, token=TOKEN) as client:
        client.store, client.token_file = folder / "store", folder / "token"
        yield client


link = partial(serving_link, token=TOKEN)


def test_the_token_and_the_origin_guard_everything(server):
    for path in ("/v1/sensors", "/metrics"):
        assert server.get(path, headers={"Authorization": "Bearer wrong"}).status_code == 401
    for options in ({"token": "wrong"}, {"token": None, "origin": "http://evil.example"}):
        with pytest.raises(InvalidStatus, match=r"40[13]"), link(server, "a", **options):
            pass
    assert server.get("/", headers={"Authorization": "", "Origin": "http://evil.example"}).status_code == 403
    with link(server, "browserlike", origin="file://") as socket:
        assert ask(socket, STREAM) == "stop"


@pytest.mark.parametrize(
    ("name", "message", "code"),
    [
        ("%3Cb%3E", None, "bad_setting"),
        ("a", "text", "bad_setting"),
        ("a", b"junk", "not_a_stream"),
        ("a", None, "timeout"),
    ],
)
def test_faults_are_told(server, name, message, code):
    with link(server, name) as socket:
        assert (ask(socket, message) if message else socket.recv(60)).startswith(f"error {code} ")


def test_sensors_are_limited(server):
    wait_until(lambda: not server.get("/v1/sensors").json())
    with link(server, "a"), link(server, "b"), link(server, "c") as third:
        assert third.recv(60).startswith("error busy")


@pytest.mark.parametrize("ending", [b"", b"garbage"])
def test_a_broken_frame_keeps_its_whole_subimages(server, ending):
    with link(server, name := f"broken{len(ending)}") as socket:
        assert [ask(socket, piece) for piece in pieces(STREAM)[:4]] == ["more"] * 4
        assert server.get(f"/v1/sensors/{name}/image").headers["x-subimages"] == "3"
        assert not ending or ask(socket, ending).startswith("error damaged")
    assert wait_until(lambda: stored(server.store, name)) == [3]


@pytest.mark.one_in(2)
@pytest.mark.parametrize("still", ["camera", "step"])
def test_early_stopping_saves_bytes_and_misses_no_movement(server, cli, still):
    rng = np.random.default_rng(0)
    for index in range(40):
        frame = data.camera().astype(float) if still == "camera" else np.full((256, 256), 127.5)  # all on a step
        frame[30:54, 20 + 7 * (index // 10) :][:, :24] = 165
        Path(f"{index:02}.msh").write_bytes(
            msdec.encode(np.clip(frame + rng.normal(0, 2, frame.shape), 0, 255).round().astype(np.uint8))
        )
    result = cli(f"send . --to {server.url} --name {still} --token-file", server.token_file)
    assert stored(server.store, still) == ([9] + [1] * 9) * 4
    if still == "camera":  # on a step, the noise in the first subimage is most of each frame's bytes
        assert float(re.search(r"([\d.]+)%", result.out)[1]) >= 70


def test_a_sensor_that_idled_too_long_is_told_that_it_was_a_timeout(server):
    told = []
    with Sensor(server.url, "idle", TOKEN, rate=None, fps=None, retries=1, report=told.append) as sensor:
        sensor.send(STREAM)
        wait_until(lambda: "idle" not in server.get("/v1/sensors").text)
        sensor.send(STREAM)
    assert [message.split(": ")[1] for message in told] == ["timeout"]


def test_acknowledged_frames_survive_a_kill_and_the_sensor_reconnects(tmp_path):
    messages = []
    with serving("--store", tmp_path, "--stop", "after:2") as first:
        sensor = Sensor(first.url, "cam", None, rate=None, fps=None, retries=3, report=messages.append)
        for _ in range(3):
            sensor.send(STREAM)
    with serving("--store", tmp_path, "--port", first.base_url.port), sensor:
        sensor.send(STREAM)
    assert stored(tmp_path, "cam") == [2, 2, 2, 9]
    assert "reconnecting" in messages[0]
    assert sensor.totals.stopped == 3


@pytest.mark.parametrize(("whole", "part"), [(3, 0), (3, 4), (3, 25), (0, 0), (0, 9)])
def test_the_end_record_gives_a_frame_up_even_inside_a_segment(server, whole, part):
    sent = b"".join(pieces(STREAM)[: 1 + whole])
    with link(server, name := f"quits{whole}-{part}") as socket:
        assert ask(socket, STREAM[: len(sent) + part]) == "more"
        assert ask(socket, end_record(sent)) == "stop"
        assert ask(socket, STREAM) == "stop"
    assert stored(server.store, name) == [whole, 9][not whole :]


def test_closing_the_link_gives_up_a_frame_whose_header_is_not_whole(server):
    with link(server, "early") as socket:
        assert ask(socket, STREAM[:20]) == "more"
    wait_until(lambda: not server.get("/v1/sensors").json())
    assert stored(server.store, "early") == []


@pytest.mark.parametrize("pixels", [scene(40, 40), np.zeros((3000, 3000), np.uint8)], ids=["at once", "at the end"])
def test_a_forged_segment_is_never_stored(server, pixels):
    header, *payloads = records(msdec.encode(pixels))
    with link(server, name := f"forged{len(pixels)}") as socket:
        assert ask(socket, assemble([header, *payloads[:2], b"x", *payloads[3:]])).startswith("error damaged")
    assert stored(server.store, name) == [2]


def test_the_best_picture_outlasts_a_stopped_frame_and_the_connection(server):
    with link(server, "still") as socket:
        assert [ask(socket, STREAM), ask(socket, b"".join(pieces(STREAM)[:2]))] == ["stop", "stop"]
        assert server.get("/v1/sensors/still/image").headers["x-subimages"] == "1"
    wait_until(lambda: not server.get("/v1/sensors").json())
    assert server.get("/v1/sensors/still/image").status_code == 404
    assert server.get("/v1/sensors/still/image?best=true").headers["x-subimages"] == "9"
    (card,) = [it for it in server.get("/v1/sensors?asleep=true").json() if it["name"] == "still"]
    assert (card["connected"], card["frames"], card["bytes_saved"]) == (False, 2, sum(map(len, pieces(STREAM)[2:])))
