"""Ordinary image files, arrays and tensors."""

import io
import struct
import subprocess
import zlib

import cv2
import numpy as np
import pytest
import tifffile
import torch
from pictures import saved, tiff
from PIL import Image, ImageCms, ImageFile, ImageOps, PngImagePlugin
from support import decoded, gap, program, scene, shared

import msdec
from msdec.images.raster import ReadOptions
from msdec.images.reading import read_raster
from msdec.images.tiff import read_tiff

GREY, COLOUR = scene(20, 30), scene(20, 30, 3)
PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def png(width, depth, colour_type, row, transparent=b""):
    chunks = [
        (b"IHDR", struct.pack(">IIBB3x", width, 1, depth, colour_type)),
        *[(b"tRNS", transparent)] * bool(transparent),
    ]
    chunks += [(b"IDAT", zlib.compress(b"\0" + row)), (b"IEND", b"")]
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(it)) + name + it + struct.pack(">I", zlib.crc32(name + it)) for name, it in chunks
    )


@pytest.mark.parametrize("kind", ["PNG", "TIFF", "BMP", "PPM", "WEBP", "GIF", "JPEG"])
def test_files_are_known_by_content_and_not_stopped_by_pillows_limit(kind, tmp_path, monkeypatch):
    path = tmp_path / "näme [1].TXT"
    path.write_bytes(saved(COLOUR, kind, lossless=True))
    expected = msdec.encode(np.asarray(Image.open(path).convert("RGB")))
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 10)
    assert msdec.encode(path) == expected
    with pytest.raises(msdec.LimitError):
        msdec.encode(path, max_pixels=599)
    with pytest.raises(msdec.ImageError):
        msdec.encode(path.read_bytes()[: path.stat().st_size // 2])


@pytest.mark.parametrize("kind", ["PNG", "TIFF", "JPEG"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_orientation_is_applied_once_and_never_to_a_mosaic(kind, orientation):
    exif = Image.Exif()
    exif[274] = orientation
    data = saved(GREY, kind, exif=exif)
    upright = ImageOps.exif_transpose(Image.open(io.BytesIO(data)))
    assert (
        msdec.encode(data)
        == msdec.encode(Image.open(io.BytesIO(data)))
        == msdec.encode(upright)
        == msdec.encode(np.asarray(upright))
    )
    assert msdec.encode(data, bayer="RGGB") == msdec.encode(saved(GREY, kind), bayer="RGGB")


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        (saved(GREY.astype(np.uint16) * 257, "PNG"), GREY),
        (tiff(GREY.astype(np.uint16) * 257, byteorder=">"), GREY),
        (tiff(GREY.astype(np.uint16) * 257, photometric="miniswhite"), 255 - GREY),
        (tiff((GREY.astype(int) * 257 - 32768).astype(np.int16)), GREY),
        (cv2.imencode(".png", COLOUR[..., ::-1].astype(np.uint16) * 257)[1].tobytes(), COLOUR),
        (b"P2\n# by hand\n3 1\n1023\n0 512 1023\n", [[0, 128, 255]]),
        (b"P5 3 1 15\n\0\5\x0f", [[0, 85, 255]]),
        (saved(GREY > 99, "PNG"), (GREY > 99) * 255),
        (png(4, 2, 0, b"\x1b"), [[0, 85, 170, 255]]),
        (png(4, 2, 0, b"\x1b", b"\0\1"), [[0, 255, 170, 255]]),
        (png(2, 16, 2, bytes([1, 2] * 3 + [1, 3] * 3), bytes([1, 2] * 3)), [[[255] * 3, [1] * 3]]),
        (png(1, 16, 4, b"\x40\x40\xff\xff"), [[64]]),
        (saved(Image.fromarray(GREY).convert("P"), "PNG"), GREY),
        (saved(Image.fromarray(COLOUR).convert("CMYK"), "TIFF"), COLOUR),
        (saved(Image.fromarray(COLOUR).convert("RGBA"), "PNG"), COLOUR),
    ],
    ids=range(15),
)
def test_samples_reach_the_encoder_as_they_look(data, expected):
    assert np.array_equal(read_raster(data).pixels, expected)


def test_sensor_data_in_sixteen_bits():
    data = saved(np.rint(GREY * (4095 / 255)).astype(np.uint16), "TIFF")
    with pytest.warns(msdec.MsdecWarning, match="--input-bits 12"):
        msdec.encode(data)
    assert msdec.encode(data, input_bits=12) == msdec.encode(GREY)
    with pytest.raises(msdec.ImageError, match="does not fit"):
        msdec.encode(data, input_bits=10)


def test_what_is_dropped_is_warned_of():
    with pytest.warns(msdec.MsdecWarning, match="over white"):
        assert msdec.encode(Image.new("RGBA", (3, 3), (0, 0, 0, 51))) == msdec.encode(np.full((3, 3, 3), 204, np.uint8))
    with pytest.warns(msdec.MsdecWarning, match="several frames"):
        assert msdec.encode(saved(GREY, "TIFF", save_all=True, append_images=[Image.new("L", (5, 5))])) == msdec.encode(
            GREY
        )


@pytest.mark.parametrize(
    ("image", "advice"),
    [
        (tiff(np.zeros((4, 4), np.float32)), "floating-point"),
        (tiff(np.zeros((4, 4, 3), np.float32), photometric="rgb"), "floating-point"),
        (tiff(np.zeros((4, 4), np.uint32)), "32-bit"),
        (b"hello", "not a PNG"),
        (msdec.encode(GREY), "stream already"),
        (GREY / 255, "astype"),
        (COLOUR.transpose(2, 0, 1), "transpose"),
        (GREY[:0], "no pixels"),
        (torch.zeros(3, 4, 4), "torch.uint8"),
        (torch.tensor(COLOUR), "permute"),
    ],
    ids=range(10),
)
def test_refusals_say_what_to_do(image, advice):
    with pytest.raises(msdec.ImageError, match=advice):
        msdec.encode(image)


def test_any_memory_layout():
    frozen = np.asfortranarray(COLOUR)
    frozen.flags.writeable = False
    assert msdec.encode(frozen) == msdec.encode(torch.tensor(COLOUR).permute(2, 0, 1)) == msdec.encode(COLOUR)
    assert msdec.encode(GREY[::-1, ::2, None]) == msdec.encode(torch.tensor(GREY[::-1, ::2].copy())[None])


@pytest.mark.parametrize("suffix", ["png", "tiff", "jpg", "webp"])
def test_the_icc_profile_travels(cli, tmp_path, suffix):
    data = saved(COLOUR, "PNG", icc_profile=PROFILE)
    assert msdec.info(msdec.encode(data, icc=False)).icc is msdec.info(msdec.encode(data, grey=True)).icc is None
    (tmp_path / "a.msh").write_bytes(msdec.encode(data))
    assert cli(f"decode a.msh -o a.{suffix}").status == 0
    assert Image.open(tmp_path / f"a.{suffix}").info["icc_profile"] == PROFILE


def test_pillow_opens_and_saves(tmp_path, monkeypatch):
    msdec.register_pillow()
    Image.fromarray(COLOUR).save(path := tmp_path / "a.msh", bits=4, icc_profile=PROFILE)
    data = path.read_bytes()
    assert (msdec.info(data).bits, Image.open(path).info["icc_profile"]) == (4, PROFILE)
    assert np.array_equal(Image.open(path).convert("RGB"), decoded(data))
    cut = Image.open(file := io.BytesIO(data[:-5]))
    assert (cut.format, cut.size, file.tell()) == ("MSH", (30, 20), 33 + 5 + len(PROFILE))
    with pytest.raises(OSError, match="truncated"):
        cut.load()
    with pytest.raises(OSError, match="floating-point"):
        Image.new("F", (2, 2)).save(tmp_path / "b.msh")
    monkeypatch.setattr(ImageFile, "LOAD_TRUNCATED_IMAGES", True)
    assert np.array_equal(Image.open(io.BytesIO(data[:-5])), decoded(data, subimages=8))


def without_its_cmyk_profile(path, pixels):
    if path.suffix.startswith(".tif"):
        with tifffile.TiffFile(path) as tif, path.open("rb") as file:
            is_cmyk = tif.pages.first.photometric == tifffile.PHOTOMETRIC.SEPARATED
            return is_cmyk, read_tiff(file, ReadOptions(), ignore_profile=True).pixels if is_cmyk else pixels
    with Image.open(path) as image:
        is_cmyk = image.mode == "CMYK"
        return is_cmyk, read_raster(image).pixels if is_cmyk and image.info.pop("icc_profile", None) else pixels


@pytest.mark.exhaustive
@pytest.mark.slow
def test_public_files_read_as_imagemagick_reads_them():
    """To one level. JPEG and WebP get three, since decoders round differently; CMYK goes without profiles."""
    convert, failures = program("convert-im6"), {}
    paths = [path for path in sorted(shared("data/formats").rglob("*")) if path.is_file()]
    for path in paths:
        try:
            picture = read_raster(path, ReadOptions())
        except msdec.ImageError as error:
            assert "floating-point" in str(error), error  # noqa: PT017
            continue
        assert msdec.info(msdec.encode(picture.pixels)).complete
        is_cmyk, pixels = without_its_cmyk_profile(path, picture.pixels)
        space = ["-colorspace", "sRGB"] if is_cmyk else ["-set", "colorspace", "sRGB"]
        command = [
            convert,
            f"{path}[0]",
            "-auto-orient",
            *["+repage"] * (path.suffix == ".jpg"),
            *space,
            "-background",
            "white",
            "-flatten",
            "-depth",
            "8",
            "ppm:-",
        ]
        theirs = np.asarray(Image.open(io.BytesIO(subprocess.run(command, capture_output=True, check=True).stdout)))
        if (error := gap(np.atleast_3d(pixels), theirs)) > (3 if path.suffix in (".jpg", ".webp") else 1):
            failures[path.name] = error
    assert len(paths) > 200
    assert not failures


def test_a_png_with_a_huge_profile_and_huge_text_is_read_unless_it_is_a_bomb(monkeypatch):
    profile, text = bytes(16) + b"RGB " + bytes(3 << 20), PngImagePlugin.PngInfo()
    text.add_text("history", "x" * (3 << 20), zip=True)
    text.add_itxt("XML:com.adobe.xmp", "y" * (3 << 20), zip=True)
    data = saved(COLOUR, "PNG", icc_profile=profile, pnginfo=text)
    header = msdec.info(msdec.encode(data, metadata=True))
    assert (header.icc, dict(header.fields)[5]) == (profile, b"y" * (3 << 20))
    monkeypatch.setattr("msdec.images.png.MAX_PNG_TEXT", 8 << 20)
    with pytest.raises(msdec.LimitError, match="mogrify"):
        msdec.encode(data)
