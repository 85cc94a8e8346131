"""What could be lost without a word: missing data, further frames, a colour space, contrast, a stream's settings."""

import io
import struct
import warnings
from pathlib import Path

import numpy as np
import pytest
from pictures import saved
from PIL import Image
from support import photograph, scene

import msdec
from msdec.images.metadata import Metadata
from msdec.images.png_writing import chunk

RGB = photograph(grey=False)[:90, :123]
JPEGS = [{}, {"optimize": True}, {"progressive": True}, {"subsampling": 0, "restart_marker_rows": 1}]


def remarks(source, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            msdec.encode(source, **options)
        except msdec.ImageError as error:
            return str(error)
    return " ".join(str(it.message) for it in caught)


@pytest.mark.parametrize("options", JPEGS)
@pytest.mark.parametrize("share", [0.3, 0.6, 0.97])
def test_a_jpeg_whose_data_stops_early_or_ends_in_zeros_is_remarked_on(options, share):
    data = saved(RGB, "JPEG", quality=95, **options)
    kept = data[: int(share * len(data))]
    for damaged in (kept + b"\xff\xd9", kept.ljust(len(data), b"\0"), kept.ljust(9 * len(data), b"\0") + b"\xff\xd9"):
        assert remarks(damaged)


@pytest.mark.parametrize("options", JPEGS)
@pytest.mark.parametrize("value", [0, 128, 255])
def test_a_whole_jpeg_is_not_though_it_ends_flat_or_is_padded(options, value):
    data = saved(np.pad(RGB, ((0, 400), (0, 0), (0, 0)), constant_values=value), "JPEG", **options)
    for whole in (data, data + bytes(999), data + b"a phone's trailer" + saved(RGB[:9, :9], "JPEG")):
        assert remarks(whole) == ""


def test_padding_before_a_jpegs_end_marker_is_harmless():
    data = saved(RGB, "JPEG")
    assert (
        msdec.encode(data[:-2] + bytes(999) + data[-2:]) == msdec.encode(data[:-2] + bytes(999)) == msdec.encode(data)
    )


@pytest.mark.parametrize("kind", ["JPEG", "PNG", "PPM"])
def test_further_frames_in_one_file_are_remarked_on_or_taken(cli, kind):
    Path("clip").write_bytes(b"".join(saved(it, kind) for it in (RGB, RGB[::-1], 255 - RGB)))
    assert "several frames" in remarks("clip")
    assert (cli("encode clip -o out/ --sequence").status, len(list(Path("out").iterdir()))) == (0, 3)


def tagged(kind, primaries, transfer):
    data = saved(RGB, kind)
    if kind == "PNG":
        return data[:33] + chunk(b"cICP", bytes([primaries, transfer, 0, 1])) + data[33:]
    at = data.index(b"colrnclx") + 8
    return data[:at] + struct.pack(">HH", primaries, transfer) + data[at + 4 :]


@pytest.mark.parametrize("kind", ["PNG", "AVIF"])
def test_a_wide_gamut_is_kept_and_hdr_is_remarked_on(kind):
    assert Metadata.of(msdec.info(msdec.encode(tagged(kind, 1, 13)))) == Metadata()
    for source in (tagged(kind, 12, 13), Image.open(io.BytesIO(tagged(kind, 12, 13)))):
        assert Metadata.of(msdec.info(msdec.encode(source))).chromaticities[2:4] == (0.68, 0.32)
    assert [remarks(tagged(kind, 9, transfer))[:14] for transfer in (16, 18)] == ["it is HDR (PQ)", "it is HDR (HLG"]
    assert "not kept" in remarks(tagged(kind, 22, 13))


def test_a_dark_or_flat_picture_gets_advice_once_in_a_run(cli):
    for name, pixels in {"dark": RGB // 8, "flat": RGB // 8 + 100}.items():
        Image.fromarray(pixels).save(f"{name}.png")
        assert "--bits" in remarks(pixels)
    said = cli("encode dark.png flat.png -o out/").err
    assert (said.count("more gain"), "dark.png: a dark or flat" in said) == (1, True)
    with pytest.warns(msdec.MsdecWarning, match=r"flat\.png: a dark or flat"):
        msdec.encode("flat.png")
    assert remarks(RGB // 8, bits=5) == remarks(RGB) == remarks(0 * RGB) == ""


@pytest.mark.parametrize(
    "options",
    [{"bits": 6, "block": 2, "overflow": "clamp"}, {"coder": "micro", "frame": 5}, {"coder": "ans", "bayer": "GRBG"}],
)
def test_a_stream_that_pillow_opens_and_saves_is_the_same_stream(options):
    msdec.register_pillow("fast")
    image = Image.open(io.BytesIO(stream := msdec.encode(scene(30, 40), **options)))
    image.save(again := io.BytesIO(), image.format)
    image.save(finer := io.BytesIO(), image.format, bits=5)
    assert (again.getvalue(), msdec.info(finer.getvalue()).bits) == (stream, 5)


def test_pillow_keeps_the_halved_chroma_too():
    msdec.register_pillow("fast")
    Image.open(io.BytesIO(stream := msdec.encode(RGB, chroma="420"))).save(again := io.BytesIO(), "MSH")
    assert msdec.info(again.getvalue()) == msdec.info(stream)
