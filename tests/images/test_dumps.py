"""Cameras' headerless dumps, and the advice for one that is misread."""

import re
from pathlib import Path

import numpy as np
import pytest
from support import gap, photograph

import msdec
from msdec.images.packings import Dump, Packing
from msdec.images.raster import ReadOptions
from msdec.images.reading import read_raster

RGB = photograph(grey=False)[:88, :120].copy()
RGB[:4, :4] = 0  # which video range could not have
SIZE = {"raw_size": (120, 88)}
WEIGHTS = {"bt601": (0.299, 0.114), "bt709": (0.2126, 0.0722)}


def ycbcr(pixels, matrix="bt601", video_range=False):
    red, blue = WEIGHTS[matrix]
    luma = pixels @ np.array([red, 1 - red - blue, blue])
    chroma = (pixels[..., 2] - luma) / (2 - 2 * blue), (pixels[..., 0] - luma) / (2 - 2 * red)
    halves = [
        it.reshape(len(it) // 2, 2, -1, 2).mean((1, 3)) * (224 / 255 if video_range else 1) + 128 for it in chroma
    ]
    return [
        it.round().clip(0, 255).astype(np.uint8) for it in (16 + luma * 219 / 255 if video_range else luma, *halves)
    ]


def dump(packing, pixels=RGB, stride=None, rows=None, **options):
    """The bytes that a camera would write."""
    luma, blue, red = ycbcr(pixels, **options)
    words = (pixels >> np.uint8([3, 2, 3])).astype(np.uint16) @ np.uint16([1 << 11, 1 << 5, 1])
    pairs = np.dstack([blue, red]).reshape(len(blue), -1).repeat(2, 0)
    planes = {
        "raw8": [luma],
        "raw10": [np.dstack([luma.reshape(len(luma), -1, 4), luma[:, ::4] * np.uint8(37)])],
        "raw16": [(luma.astype(np.uint16) * 4 + 1).astype("<u2")],
        "raw16be": [(luma.astype(np.uint16) * 4 + 1).astype(">u2")],
        "rgb565": [words.astype("<u2")],
        "rgb565be": [words.astype(">u2")],
        "i420": [luma, blue, red],
        "nv12": [luma, np.dstack([blue, red])],
        "nv21": [luma, np.dstack([red, blue])],
        "yuyv": [np.dstack([luma, pairs])],
        "uyvy": [np.dstack([pairs, luma])],
    }[packing]
    lines = [np.frombuffer(it.tobytes(), np.uint8).reshape(len(it), -1) for it in planes]
    growth = (rows or len(luma)) / len(luma) - 1, (stride or lines[0].shape[1]) / lines[0].shape[1] - 1
    return b"".join(
        np.pad(it, [(0, round(n * by)) for n, by in zip(it.shape, growth, strict=True)]).tobytes() for it in lines
    )


@pytest.mark.filterwarnings("error::msdec.MsdecWarning")
@pytest.mark.parametrize("rows", [None, 96])
@pytest.mark.parametrize("packing", ["i420", "nv12", "nv21", "yuyv", "uyvy"])
def test_every_ycbcr_packing_gives_the_same_stream(packing, rows):
    stride = rows and 128 * Packing(packing).size // Packing(packing).pixels
    data = dump(packing, stride=stride, rows=rows)
    expected = msdec.encode(dump("i420"), raw_packing="i420", **SIZE)
    assert msdec.encode(data, raw_packing=packing, raw_stride=stride, raw_rows=rows, **SIZE) == expected


def test_the_last_planes_padding_may_be_missing():
    data = dump("nv12", rows=96)
    streams = [msdec.encode(it, raw_packing="nv12", raw_rows=96, **SIZE) for it in (data, data[: -4 * 120])]
    assert streams[0] == streams[1]


@pytest.mark.parametrize("packing", [Packing.RGB565, Packing.RGB565BE])
def test_rgb565_spans_the_whole_range(packing):
    pixels = RGB.copy()
    pixels[0, :2] = [[0] * 3, [255] * 3]
    raster = read_raster(dump(packing, pixels), ReadOptions(dump=Dump(120, 88, packing)))
    assert (gap(raster.pixels, pixels) <= 7, gap(raster.pixels[0, :2], pixels[0, :2]), raster.notes) == (True, 0, ())


@pytest.mark.parametrize("is_y4m", [False, True])
def test_bt709_gives_the_planes_of_bt601(is_y4m):
    bars = np.uint8([[(191, 0, 0), (0, 191, 0), (0, 191, 191), (191, 0, 191)]]).repeat(88, 0).repeat(30, 1)
    data, options = (
        dump("i420", bars, matrix="bt709", video_range=True),
        {"raw_packing": "i420", "raw_video_range": True},
    )
    if is_y4m:
        data, options = b"YUV4MPEG2 W120 H88 C420\nFRAME\n" + data, {"raw_size": None}
    pictures = [msdec.decode(msdec.encode(data, 6, raw_matrix=it, **SIZE | options), "fast", "cpu") for it in WEIGHTS]
    wrong, right = (gap(it[:, 44, 15::30].T, bars[44, 15::30]) for it in pictures)
    assert right <= 4 < 15 < wrong


def test_video_range_is_remarked_on_once_in_a_run_unless_it_was_said(cli):
    for name in "ab":
        Path(f"{name}.yuv").write_bytes(dump("nv12", video_range=True))
    command = "encode a.yuv b.yuv -o out/ --raw-size 120x88 --raw-packing nv12"
    assert [cli(command + more).err.count("--raw-video-range") for more in ("", " --raw-video-range")] == [1, 0]


@pytest.mark.parametrize(
    ("name", "given", "truth", "expected"),
    [
        ("a.nv12", "", {"packing": "nv12"}, "--raw-packing nv12"),
        ("a.nv21", "--raw-packing yuyv", {"packing": "nv21"}, "--raw-packing nv21"),
        ("a.yuv", "", {"packing": "i420"}, "--raw-packing i420"),
        ("a.yuv", "--raw-packing nv12", {"packing": "uyvy"}, "--raw-packing uyvy"),
        ("a.raw", "", {"packing": "raw10"}, "--raw-packing raw10"),
        ("a.raw", "", {"packing": "raw8", "stride": 128}, "--raw-stride 128"),
        ("a.raw", "", {"packing": "raw8", "stride": 150}, "--raw-stride 150"),
        ("a.yuv", "--raw-packing nv12", {"packing": "nv12", "rows": 96}, "--raw-rows 96"),
        (
            "a.nv12",
            "",
            {"packing": "nv12", "stride": 128, "rows": 96},
            "--raw-packing nv12 --raw-stride 128 --raw-rows 96",
        ),
        ("a.raw", "--raw-packing raw16 --input-bits 10", {"packing": "raw16be"}, "--raw-packing raw16be"),
        ("a.raw", "--raw-packing raw16be --input-bits 10", {"packing": "raw16"}, "--raw-packing raw16"),
        ("a.raw", "--raw-packing rgb565", {"packing": "rgb565be"}, "--raw-packing rgb565be"),
        ("a.yuv", "--raw-packing yuyv", {"packing": "uyvy"}, "--raw-packing uyvy"),
        ("a.nv21", "--raw-packing nv12", {"packing": "nv21"}, "--raw-packing nv21"),
    ],
)
def test_the_first_advice_leads_to_the_picture(cli, name, given, truth, expected):
    Path(name).write_bytes(dump(**truth))
    said = cli(f"encode {name} -o a.msh --raw-size 120x88 {given}").err
    assert re.search(r"--[\w-]+ \w+( --[\w-]+ \w+)*", said)[0] == expected, said
    assert ("--raw-stride" in said) == ("stride" in truth), said


def test_a_dull_frame_that_meets_neither_limit_of_video_range_gets_no_remark(cli):
    luma = np.linspace(30, 220, 120 * 88).astype(np.uint8)
    Path("a.yuv").write_bytes(luma.tobytes() + b"\x80" * (120 * 44))
    result = cli("encode a.yuv -o a.msh --raw-size 120x88 --raw-packing nv12")
    assert (result.status, "--raw-video-range" in result.err) == (0, False)
