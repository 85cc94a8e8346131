"""Sensors that move their pattern, gateways, and what a restart keeps."""

import io
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from serving import ask, link, metric, serving, stored
from support import as_array, decoded, gap, photograph, pieces
from waiting import wait_until

import msdec
from msdec.format.container import end_record

STREAMS = [msdec.encode(photograph(), frame=number) for number in range(6)]
STOPPED = b"".join(pieces(STREAMS[5])[:4]) + end_record(pieces(STREAMS[5])[3])


def picture(server, name, query=""):
    answer = server.get(f"/v1/sensors/{name}/image?best=true&method=mrf{query}")
    return np.array(Image.open(io.BytesIO(answer.content)))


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
        assert gap(picture(server, "gate"), expected) == 0
        for number in range(12):
            for stream in STREAMS[:2]:
                server.post(f"/v1/sensors/many{number}/frames", content=stream)
        wait_until(lambda: 4 << 20 < metric(server, "sensor_memory_bytes") <= 8 << 20)
        with link(server, "due", "s3cret") as socket:  # its first frame is let through whole
            first = b"".join(pieces(STREAMS[0])[:2])
            assert [ask(socket, it) for it in (first, STREAMS[0][len(first) :], first)] == ["more", "stop", "stop"]
