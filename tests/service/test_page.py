"""The page, in Chromium. MSDEC_SCREENSHOTS names a folder in which to keep pictures of it."""

import os
import re

import numpy as np
import pytest
from PIL import Image
from playwright.sync_api import expect, sync_playwright
from serving import ask, link, serving
from support import ROOT, decoded, gap, photograph, pieces, program

import msdec
from msdec.evaluation.metrics import psnr

pytestmark = pytest.mark.slow

SAMPLE = np.asarray(Image.open(ROOT / "msdec/service/page/sample.png"))


@pytest.fixture(scope="module")
def server():
    with serving("--stop", "unchanged", "--sensitivity", "18:48") as client:
        yield client


@pytest.fixture(scope="module")
def browser():
    expect.set_options(timeout=60_000)
    with sync_playwright() as playwright:
        offline = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
        yield playwright.chromium.launch(executable_path=program("chromium"), args=[offline])


@pytest.fixture
def page(server, browser, tmp_path):
    page, errors, urls = browser.new_page(viewport={"width": 1100, "height": 760}), [], []
    page.on("pageerror", lambda error: errors.append(error))
    page.on("request", lambda request: urls.append(request.url))
    page.shoot = lambda name: page.screenshot(path=f"{os.environ.get('MSDEC_SCREENSHOTS', tmp_path)}/{name}.png")
    page.goto(server.url)
    expect(page.locator("#busy")).to_be_hidden()
    yield page
    page.close()
    assert not errors
    assert all(url.startswith((server.url, "blob:", "data:")) for url in urls)


def expect_numbers(page, side, pixels, stream, method, subimages=9):
    picture = decoded(stream, method, subimages=subimages)
    expect(page.locator(f"#{side}-psnr")).to_have_text(f"{psnr(pixels, picture):.2f} dB")
    expect(page.locator(f"#{side}-worst")).to_have_text(f"{gap(pixels, picture):.0f}")
    expect(page.locator(f"#{side}-bytes")).to_have_text(f"{sum(map(len, pieces(stream)[: 1 + subimages])):,}")


def open_file(page, path, pixels):
    Image.fromarray(pixels).save(path)
    page.set_input_files("#file", path)


def test_it_opens_on_the_sample_beside_jpeg_and_fits_at_both_widths(page):
    stream = msdec.encode(SAMPLE, coder="ans")
    expect_numbers(page, "right", SAMPLE, stream, "neural")
    assert int(page.inner_text("#left-bytes").replace(",", "")) == pytest.approx(len(stream), rel=0.03)
    numbers = page.locator("#right-psnr").bounding_box()
    assert numbers["y"] + numbers["height"] <= 760
    page.shoot("page")
    page.set_viewport_size({"width": 360, "height": 780})
    page.shoot("phone")
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_comparing_any_two_by_keyboard(page, tmp_path):
    open_file(page, tmp_path / "photo.tif", photo := photograph(grey=False))
    page.select_option("#left", "fast")
    page.select_option("#bits", "5")
    expect_numbers(page, "left", photo, msdec.encode(photo, 5), "fast")
    expect_numbers(page, "right", photo, msdec.encode(photo, 5), "mrf")
    page.select_option("#right", "original")
    page.press("#subimages", "Home")
    expect_numbers(page, "left", photo, msdec.encode(photo, 5), "fast", 1)
    expect(page.locator("#right-psnr")).to_have_text("exact")

    views = [page.locator("#viewer").screenshot()]
    for target, key in [("#divider", "ArrowRight"), ("#viewer", "+"), ("#viewer", "ArrowDown"), ("#layout", "End")]:
        page.press(target, key)
        views.append(page.locator("#viewer").screenshot())
    assert len(set(views)) == 5
    assert page.get_attribute("#divider", "aria-valuenow") == "55"
    assert page.get_attribute("#left-canvas", "style") == page.get_attribute("#right-canvas", "style")

    page.press("#play", "Enter")
    expect(page.locator("#count")).to_have_text(re.compile("[3-8] of 9"))
    expect(page.locator("#play")).to_contain_text("Play")
    expect_numbers(page, "left", photo, msdec.encode(photo, 5), "fast")


def test_while_busy_it_shows_no_old_numbers_and_cancels_what_is_overtaken(page, tmp_path):
    page.route("**/v1/decode?method=neural&*", lambda _: None)  # never answered
    with page.expect_request("**/v1/decode?method=neural&*"):
        open_file(page, tmp_path / "photo.png", photograph())
    expect(page.get_by_text("Working")).to_be_visible()
    assert [page.inner_text(f"#right-{it}") for it in ("bytes", "psnr", "worst")] == ["…"] * 3
    with page.expect_event("requestfailed", lambda request: "method=neural" in request.url):
        page.select_option("#right", "mrf")
    expect_numbers(page, "right", photograph(), msdec.encode(photograph(), coder="ans"), "mrf")
    expect(page.locator("#busy")).to_be_hidden()


def test_a_stream_has_no_original_and_a_bad_file_gets_its_error(page, tmp_path):
    (tmp_path / "cut.msh").write_bytes(msdec.encode(photograph())[:-9])
    (tmp_path / "bad.msh").write_bytes(b"hello")
    page.set_input_files("#file", tmp_path / "cut.msh")
    expect(page.locator("#left-psnr")).to_have_text("no original")
    expect(page.locator("#note")).to_contain_text("after subimage 8")
    page.set_input_files("#file", tmp_path / "bad.msh")
    expect(page.get_by_role("alert")).to_contain_text("bad.msh: not a .msh stream")
    assert page.inner_text("#right-bytes") == "…"


def test_the_live_view_keeps_the_last_good_picture_and_a_sleeping_sensor(page, server):
    stream = msdec.encode(photograph(grey=False))
    page.get_by_role("link", name="Live sensors").click()
    card = page.locator("#cards figure")
    with link(server, "porch") as sensor:
        expect(card).to_contain_text("waiting for a frame")
        assert ask(sensor, stream) == "stop"
        expect(card.locator("canvas")).to_have_attribute("width", "192")
        whole = card.locator("canvas").evaluate("it => it.toDataURL()")
        assert ask(sensor, b"".join(pieces(stream)[:2])) == "stop"
        expect(card).to_contain_text(f"2 frames, 1 stopped early; about {sum(map(len, pieces(stream)[2:])):,} radio")
        page.shoot("live")
    expect(card).to_contain_text(re.compile(r"asleep, last heard [1-9]\d* seconds? ago; picture from \d+ seconds? ago"))
    expect(card.locator("canvas")).to_have_css("opacity", "1")
    assert card.locator("canvas").evaluate("it => it.toDataURL()") == whole
    assert page.locator("img").count() == 0


def test_a_fallback_does_not_stick_and_a_rival_names_its_subsampling(page, tmp_path):
    open_file(page, tmp_path / "photo.png", photo := photograph(grey=False))
    for bits, better in ((5, "4:2:0"), (6, "4:4:4")):
        page.select_option("#bits", str(bits))
        expect_numbers(page, "right", photo, msdec.encode(photo, bits), "mrf")
        expect(page.locator("#left-kind")).to_have_text(better)
    page.select_option("#bits", "2")
    page.select_option("#chroma", "420")
    page.select_option("#left", "AVIF")
    expect_numbers(page, "right", photo, msdec.encode(photo, 2, coder="ans", chroma="420"), "neural")
    expect(page.locator("#left-psnr")).to_contain_text("dB")


def test_a_frame_alone_can_be_shown_beside_it_in_sequence(page, server):
    for number in range(5):
        server.post("/v1/sensors/yard/frames", content=msdec.encode(photograph(), frame=number))
    page.get_by_role("link", name="Live sensors").click()
    canvases = page.locator("#cards figure", has_text="yard").locator("canvas")
    page.get_by_label("Compare").check()
    expect(canvases).to_have_count(2)
    assert len(set(canvases.evaluate_all("all => all.map(it => it.toDataURL())"))) == 2
    page.shoot("sequence")
    page.get_by_label("Compare").uncheck()
    expect(canvases).to_have_count(1)
