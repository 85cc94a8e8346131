"""HTTP, and the page, against a real server."""

import io
import json
import re
import socket
import subprocess
import sys
import tarfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from archives import tar_bytes
from PIL import Image
from serving import metric, serving
from support import decoded, scene
from waiting import wait_until

import msdec
from msdec.evaluation.baselines import save

pytestmark = pytest.mark.slow

STREAM = msdec.encode(scene(60, 50))


@pytest.fixture(scope="module")
def server():
    with serving(
        "--max-body", 400_000, "--max-pixels", 1_000_000, "--queue-pixels", 1_500_000, "--timeout", 3
    ) as client:
        yield client


def pixels_of(response):
    return np.asarray(Image.open(io.BytesIO(response.content)))


def raw(server, text):
    link = socket.create_connection(("127.0.0.1", server.base_url.port), 60)
    link.sendall(text)
    return link


def test_decode_encode_and_info(server):
    response = server.post("/v1/decode?method=fast&subimages=4", content=STREAM)
    assert (response.headers["content-type"], response.headers["x-subimages"]) == ("image/png", "4")
    assert np.array_equal(pixels_of(response), decoded(STREAM, "fast", subimages=4))
    form = server.post("/v1/decode?allow_partial=true&format=pnm", files={"file": STREAM[:-1]})
    assert np.array_equal(pixels_of(form), decoded(STREAM, subimages=8))
    assert server.post("/v1/encode?bits=4", content=save(scene(9, 9), "PNG")).content == msdec.encode(scene(9, 9), 4)
    assert server.post("/v1/info", content=STREAM).json()["height"] == 60
    assert re.search(r'msdec_requests_total{route="/v1/decode",status="200"} [1-9]', server.get("/metrics").text)


@pytest.mark.parametrize(
    ("path", "options", "status", "code"),
    [
        ("/v1/decode", {"content": STREAM[:-1]}, 400, "truncated"),
        ("/v1/decode", {"content": b"hello"}, 400, "not_a_stream"),
        ("/v1/decode", {"files": {"file": (None, "text")}}, 400, "bad_setting"),
        ("/v1/decode?method=best", {}, 422, "bad_setting"),
        ("/v1/decode?method=neural", {"content": msdec.encode(scene(9, 9), 6)}, 400, "bad_weights"),
        ("/v1/decode", {"content": msdec.encode(np.zeros((1001, 1000), np.uint8))}, 413, "over_limit"),
        ("/v1/decode", {"content": iter([bytes(100_000)] * 5)}, 413, "over_limit"),
        ("/v1/encode", {"content": b"hello"}, 400, "bad_image"),
        ("/v1/info", {"headers": {"Origin": "http://evil.example"}}, 403, "forbidden_origin"),
        ("/v1/info", {"headers": {"Host": "evil.example"}}, 403, "forbidden_host"),
        ("/v1/none", {}, 404, "not_found"),
    ],
)
def test_errors_are_json_with_a_code(server, path, options, status, code):
    response = server.post(path, **options)
    assert (response.status_code, response.json()["code"]) == (status, code)


def test_under_overload_every_answer_is_right_or_503(server):
    streams = [msdec.encode(scene(600, 600, seed=seed)) for seed in range(3)] + [STREAM[:-1]]
    expected = [decoded(it) for it in streams[:3]]
    with ThreadPoolExecutor(24) as pool:
        responses = list(pool.map(lambda index: server.post("/v1/decode", content=streams[index % 4]), range(72)))
    for index, response in enumerate(responses):
        if response.status_code == 503:
            assert response.headers["retry-after"]
        elif index % 4 == 3:
            assert response.json()["code"] == "truncated"
        else:
            assert np.array_equal(pixels_of(response), expected[index % 4])
    assert {200, 503} <= {it.status_code for it in responses}
    assert metric(server, "queue_depth_pixels") == 0
    assert metric(server, 'server_errors_total{code="busy"}') >= sum(it.status_code == 503 for it in responses)


def test_slow_clients_are_dropped(server):
    with (
        raw(server, b"POST /v1/info HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\n") as body,
        raw(server, b"GET / HT") as headers,
    ):
        assert b" 408 " in body.recv(100)
        assert headers.recv(100) == b""


def test_sigterm_finishes_the_work_in_flight():
    with (
        serving() as client,
        raw(client, b"POST /v1/decode HTTP/1.1\r\nHost: localhost\r\nContent-Length: %d\r\n\r\n" % len(STREAM)) as link,
    ):
        wait_until(lambda: "msdec_queue_depth_pixels 0.0" not in client.get("/metrics").text)
        client.process.terminate()
        link.sendall(STREAM)
        assert b" 200 " in link.recv(100)
        assert client.process.wait(60) == 0


@pytest.mark.exhaustive
def test_schemathesis_finds_no_server_error(server, tmp_path):
    command = [
        sys.executable,
        "-c",
        "from schemathesis.cli import schemathesis; schemathesis()",
        "run",
        f"{server.url}/openapi.json",
    ]
    options = ["--checks", "not_a_server_error", "--max-examples", "20", "--seed", "1", "--phases", "coverage,fuzzing"]
    done = subprocess.run([*command, *options], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-3000:]


def test_values_match_in_any_case_and_unknown_names_are_warned_of(server):
    file = save(scene(9, 9), "PNG")
    response = server.post(
        "/v1/encode?bayer=rggb&coder=ANS&overflow=Clamp&qualité=9", files={"file": file}, data={"bits": "4"}
    )
    assert response.content == msdec.encode(file, overflow="clamp", coder="ans", bayer="RGGB")
    assert (
        response.headers["x-warning"]
        == "unknown form field bits was ignored; unknown parameter qualit%C3%A9 was ignored"
    )
    assert (
        "x-warning"
        not in server.post("/v1/decode?method=Neural-Lite&format=TIFF", content=STREAM).raise_for_status().headers
    )


@pytest.mark.parametrize("path", ["/", "/healthz", "/metrics", "/v1/sensors", "/openapi.json", "/page/main.js"])
def test_head_works_wherever_get_does(server, path):
    head = server.head(path)
    assert (head.status_code, head.content) == (200, b"")
    assert head.headers["content-type"] == server.get(path).headers["content-type"]


def members_of(response):
    assert response.headers["content-type"] == "application/x-tar"
    with tarfile.open(fileobj=io.BytesIO(response.content)) as archive:
        return {entry.name: archive.extractfile(entry).read() for entry in archive}


@pytest.mark.parametrize("as_form", [False, True])
def test_many_streams_come_back_as_a_tar_with_a_bad_one_reported_in_its_place(server, as_form):
    large = msdec.encode(scene(700, 700), coder="ans")
    files = {"a.msh": STREAM, "a.cls": b"7", "b.msh": STREAM[:-1], "../c.msh": STREAM} | {
        f"{it}.msh": large for it in range(6)
    }
    body = {"files": [("file", it) for it in files.items()]} if as_form else {"content": tar_bytes(files)}
    members = members_of(server.post("/v1/decode?method=fast", **body))
    assert list(members) == ["a.png", "a.cls", "b.error.json", "member-4.error.json", *(f"{it}.png" for it in range(6))]
    assert (members["a.cls"], json.loads(members["b.error.json"])["code"]) == (b"7", "truncated")
    assert np.array_equal(Image.open(io.BytesIO(members["5.png"])), decoded(large, "fast"))
    wait_until(lambda: metric(server, "queue_depth_pixels") == 0)


def test_a_cut_tar_ends_with_its_fault(server):
    members = members_of(server.post("/v1/decode", content=tar_bytes({"a.msh": STREAM, "b.msh": STREAM})[:2100]))
    assert list(members) == ["a.png", "b.error.json", "member-3.error.json"]
    assert "cut or damaged" in json.loads(members["member-3.error.json"])["message"]


def test_endless_headers_are_refused(server):
    with raw(server, b"GET / HTTP/1.1\r\nHost: localhost\r\nX: " + b"x" * 70_000) as link:
        assert b" 400 " in link.recv(100)
