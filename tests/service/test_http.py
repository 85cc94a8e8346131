"""HTTP, and the page, against a real server."""

import io
import os
import re
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from PIL import Image
from serving import serving, wait_until
from support import MSDEC, decoded, photograph, program, scene

import msdec
from msdec.evaluation.baselines import save
from msdec.evaluation.metrics import psnr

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
    assert "msdec_queue_depth_pixels 0.0" in server.get("/metrics").text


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


def test_the_page(server, tmp_path):
    """MSDEC_SCREENSHOTS names a folder in which to keep pictures of it."""
    from playwright.sync_api import expect, sync_playwright

    chromium, photo, shots = program("chromium"), photograph(grey=False), os.environ.get("MSDEC_SCREENSHOTS", tmp_path)
    Image.fromarray(photo).save(tmp_path / "photo.png")
    (tmp_path / "bad.msh").write_bytes(b"hello")
    expect.set_options(timeout=60_000)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=chromium, args=["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
        )
        page, errors = browser.new_page(viewport={"width": 1000, "height": 820}), []
        page.on("pageerror", lambda error: errors.append(error))
        page.goto(server.url)
        page.set_input_files("#file", tmp_path / "photo.png")
        expect(page.locator("#psnr")).to_have_text(f"{psnr(photo, decoded(msdec.encode(photo))):.2f} dB")
        expect(page.locator("#bytes")).to_have_text(f"{len(msdec.encode(photo)):,}")
        whole = page.locator("#decoded").screenshot()
        page.screenshot(path=f"{shots}/page.png")
        page.press("#subimages", "Home")
        expect(page.locator("#psnr")).to_have_text(f"{psnr(photo, decoded(msdec.encode(photo), subimages=1)):.2f} dB")
        assert page.locator("#decoded").screenshot() != whole
        page.set_viewport_size({"width": 360, "height": 900})
        page.press("#zoom", "ArrowRight")
        page.screenshot(path=f"{shots}/phone.png")
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
        page.set_input_files("#file", tmp_path / "bad.msh")
        expect(page.get_by_role("alert")).to_contain_text("bad.msh: not a .msh stream")
        page.get_by_role("link", name="Live sensors").click()
        with subprocess.Popen(
            [*MSDEC, "send", *[tmp_path / "photo.png"] * 30, "--to", server.url, "--name", "porch", "--rate", "4000"]
        ) as sensor:
            try:
                expect(page.locator("#cards figcaption")).to_contain_text(re.compile(r"porch: frame \d+, [3-9] of 9"))
                page.screenshot(path=f"{shots}/live.png")
            finally:
                sensor.kill()
        assert not errors
