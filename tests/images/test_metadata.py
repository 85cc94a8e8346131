"""What surrounds the pixels."""

import io
import os
import re
import struct
import tarfile
from pathlib import Path

import imagecodecs
import pytest
from archives import pack
from pictures import saved
from PIL import Image, ImageCms, PngImagePlugin
from support import scene

import msdec

COLOUR = scene(20, 30, 3)
TAKEN = "2020:01:02 03:04:05"
XMP = b'<x:xmpmeta><rdf:Description tiff:Orientation="6" dc:creator="someone"/></x:xmpmeta>'


def photo(kind):
    exif = Image.Exif()
    exif.update({274: 6, 306: TAKEN, 34665: {36867: TAKEN}})
    if kind == "TIFF":
        exif[700] = XMP
    return saved(COLOUR, kind, exif=exif.tobytes(), xmp=XMP, dpi=(300, 150))


@pytest.mark.parametrize("suffix", ["png", "jpg", "tiff", "webp"])
@pytest.mark.parametrize("kind", ["JPEG", "TIFF"])
def test_records_come_back_on_request_with_no_second_turn(cli, kind, suffix):
    Path("a").write_bytes(photo(kind))
    assert re.fullmatch(r"msdec: \d+ bytes, [\d.]+ bits a pixel\n", cli("encode a -o a.msh --metadata").err)
    assert cli(f"decode a.msh -o a.{suffix}").err == ""
    result = Image.open(f"a.{suffix}")
    exif = result.getexif()
    assert (result.size, exif[274], exif[306], exif.get_ifd(34665)[36867]) == ((20, 30), 1, TAKEN, TAKEN)
    assert result.info["xmp"] == XMP.replace(b'"6"', b'"1"')
    assert suffix == "webp" or [round(it) for it in result.info["dpi"]] == [150, 300]


def test_dropping_them_is_the_default_and_is_said_once(cli):
    pack("in", {"a.jpg": photo("JPEG"), "b.jpg": photo("JPEG")})
    assert cli("encode in -o out").err.count("--metadata") == 1
    assert msdec.info("out/a.msh").fields == ()
    pack("bare", {"a.png": saved(COLOUR, "PNG"), "b.jpg": saved(COLOUR, "JPEG")})
    assert "--metadata" not in cli("encode bare -o out").err


def test_gamma_and_chromaticities_are_kept_as_a_profile_is(cli):
    chunks, colours = PngImagePlugin.PngInfo(), (31270, 32900, 68000, 32000, 26500, 69000, 15000, 6000)
    chunks.add(b"gAMA", struct.pack(">I", 100_000))
    chunks.add(b"cHRM", struct.pack(">8I", *colours))
    data = saved(COLOUR, "PNG", pnginfo=chunks)
    assert msdec.encode(data, icc=False) == msdec.encode(COLOUR)
    Path("a.msh").write_bytes(msdec.encode(data))
    assert cli("decode a.msh -o a.png").status == cli("decode a.msh -o a.tif").status == 0
    assert Image.open("a.png").info == Image.open(io.BytesIO(data)).info
    profile, srgb = io.BytesIO(Image.open("a.tif").info["icc_profile"]), ImageCms.createProfile("sRGB")
    shown = ImageCms.profileToProfile(Image.new("RGB", (1, 1), "#808080"), profile, srgb)
    assert shown.getpixel((0, 0)) == pytest.approx([188] * 3, abs=1)


def test_keep_times_through_every_container(cli):
    pack("in", {"a.png": saved(COLOUR, "PNG"), "a.cls": b"1"})
    for path in Path("in").iterdir():
        os.utime(path, (1_600_000_001, 1_600_000_001))
    for command in (
        "encode in -o a.zip",
        "repack a.zip -o b.tar",
        "decode b.tar -o out",
        "decode b.tar -o out --resume",
    ):
        assert cli(f"{command} --keep-times").status == 0
    assert [path.stat().st_mtime for path in Path("out").iterdir()] == [1_600_000_001] * 2
    cli("encode in -o plain.tar")
    with tarfile.open("plain.tar") as archive:
        assert {entry.mtime for entry in archive} == {315_619_200}


def test_the_pillow_plugin_verifies_and_gives_colours_no_grey_profile():
    stream = msdec.encode(
        saved(scene(20, 30), "PNG", icc_profile=imagecodecs.cms_profile("gray", gamma=2.2)), bayer="RGGB"
    )
    for demosaic in (True, False):
        msdec.register_pillow(demosaic=demosaic)
        assert ("icc_profile" in Image.open(io.BytesIO(stream)).info) != demosaic
    Image.open(io.BytesIO(stream)).verify()
    for broken in (stream[:-1], stream[:-9] + b"x" + stream[-8:]):
        with pytest.raises(OSError, match="subimage"):
            Image.open(io.BytesIO(broken)).verify()
