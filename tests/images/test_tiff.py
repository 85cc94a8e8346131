"""TIFF files, raw frames, and other pictures from cameras."""

import io
import struct
import zlib

import imagecodecs
import numpy as np
import pillow_heif
import pytest
from archives import pack, unpack
from hypothesis import given, settings
from hypothesis import strategies as st
from pictures import deep, dng, mipi, npy, png_chunk, saved, tiff
from PIL import Image, ImageOps
from support import PATTERNS, gap, photograph, python, scene

import msdec
from msdec.images.reading import read_raster

GREY, COLOUR = scene(24, 40), scene(24, 40, 3)
choice = st.sampled_from


@settings(max_examples=300)
@given(
    choice([1, 4, 8, 12, 16, 32]),
    choice("uif"),
    choice(["contig", "separate"]),
    choice([None, (16, 16)]),
    choice("<>"),
    st.booleans(),
    choice([(1, 0), (1, 1), (1, 3), (3, 0), (3, 1), (3, 2)]),
    choice([None, "lzw", "zlib", "packbits", "zstd", "lzma"]),
)
def test_any_tiff_reads_as_its_pixels_or_is_refused_with_the_cause(
    bits, kind, planes, tile, order, big, bands, packing
):
    colours, extras = bands
    if bits in (1, 4, 12):
        kind, packing, order = "u", None, "<"  # tifffile writes packed samples in no other way
    kind = "u" if kind == "f" and bits == 8 else kind
    counts = np.rint(scene(21, 35, 5)[..., : colours + extras] * ((2**bits - 1) / 255))
    counts = counts / 2**bits if kind == "f" else counts  # which float16 can hold
    samples = (counts - (kind == "i") * 2 ** (bits - 1)).astype(f"{kind}{(bits + 7) // 8}")
    data = tiff(
        np.squeeze(np.moveaxis(samples, 2, 0) if planes == "separate" else samples),
        photometric="rgb" if colours == 3 else "minisblack",
        planarconfig=planes if colours + extras > 1 else None,
        extrasamples=["unspecified"] * extras,
        bitspersample=bits,
        tile=tile,
        rowsperstrip=8,
        byteorder=order,
        bigtiff=big,
        compression=packing,
    )
    if kind == "f" or bits == 32:
        with pytest.raises(msdec.ImageError, match="floating-point" if kind == "f" else "32-bit"):
            read_raster(data)
        return
    raster = read_raster(data)
    assert np.array_equal(np.atleast_3d(raster.pixels), np.rint(counts[..., :colours] * (255 / (2**bits - 1))))
    assert ["dropped" in note for note in raster.notes] == [True] * bool(extras)


@pytest.mark.parametrize("scale", [1, 256, 257])
def test_a_palette_of_either_depth(scale):
    colours = scene(3, 256)
    data = tiff(GREY, photometric="palette", colormap=colours.astype(np.uint16) * scale)
    assert np.array_equal(read_raster(data).pixels, colours.T[GREY])


@pytest.mark.parametrize(("meaning", "stored"), [("unassalpha", 200), ("assocalpha", 80)])
def test_alpha_in_sixteen_bit_planes(meaning, stored):
    planes = deep(np.stack([np.full((4, 5), stored), np.full((4, 5), 102)]))
    raster = read_raster(tiff(planes, photometric="minisblack", planarconfig="separate", extrasamples=[meaning]))
    assert (raster.pixels == 233).all()
    assert raster.notes == ("transparency was laid over white",)


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("is_loaded", [False, True])
def test_a_pillow_image_gives_the_picture_of_its_file(tmp_path, orientation, is_loaded):
    (path := tmp_path / "a.tif").write_bytes(tiff(GREY, extratags=[(274, "H", 1, orientation)]))
    upright = Image.fromarray(GREY)
    upright.getexif()[274] = orientation
    with Image.open(path) as image:
        if is_loaded:
            image.load()
        assert msdec.encode(image) == msdec.encode(path) == msdec.encode(np.asarray(ImageOps.exif_transpose(upright)))


@pytest.mark.parametrize("bits", [10, 12, 14])
@pytest.mark.parametrize(
    "write",
    [
        lambda it: tiff(it, photometric="rgb"),
        lambda it: tiff(it.astype(np.int16), photometric="rgb"),
        imagecodecs.png_encode,
        lambda it: b"P6 40 24 65535\n" + it.astype(">u2").tobytes(),
        lambda it: b"P3 40 24 65535\n" + " ".join(map(str, it.ravel())).encode(),
        npy,
    ],
)
def test_input_bits_for_colour(write, bits):
    data = write(deep(COLOUR, bits))
    assert msdec.encode(data, input_bits=bits) == msdec.encode(COLOUR)
    with pytest.warns(msdec.MsdecWarning, match=f"--input-bits {bits}"):
        msdec.encode(data)


@pytest.mark.parametrize("pattern", PATTERNS)
@pytest.mark.parametrize("options", [{}, {"tile": (16, 16), "compression": "zlib"}, {"bitspersample": 12}])
def test_a_dng_gives_its_mosaic_from_black_to_white(pattern, options):
    black = np.tile([[64, 65], [66, 70]], (12, 20))
    counts = np.pad(np.rint(black + GREY * (3930 / 255)), [(2, 1), (4, 0)]).astype(np.uint16)
    tags = [
        (50713, "H", 2, (2, 2)),
        (50714, "2I", 4, (128, 2, 65, 1, 66, 1, 70, 1)),
        (50717, "H", 1, 4000),
        (50829, "H", 4, (2, 4, 26, 44)),
    ]
    assert msdec.encode(dng(counts, pattern, tags, **options)) == msdec.encode(GREY, bayer=pattern)


def test_a_dng_in_lossless_jpeg_with_a_linearisation_table():
    table = [(50712, "H", 256, tuple(4 * np.arange(256)[::-1])), (50717, "H", 1, 1020)]
    data = dng(
        GREY.astype(np.uint16), tags=table, compression="jpeg", compressionargs={"lossless": True}, bitspersample=12
    )
    assert np.array_equal(read_raster(data).pixels, 255 - GREY)


def test_a_sensor_that_is_not_bayer_is_refused():
    with pytest.raises(msdec.ImageError, match="not a 2×2 Bayer"):
        msdec.encode(dng(deep(GREY), "GGRGGBGGBGGRBRGRBGGGBGGRGGRGGBRBGBRG"))


def test_a_cameras_own_file_goes_through_rawpy_and_never_gives_its_preview(tmp_path, monkeypatch):
    pixels = scene(64, 96)
    (path := tmp_path / "a.NEF").write_bytes(dng(deep(pixels, 12), "GRBG", [(50717, "H", 1, 4095)]))
    assert msdec.encode(path) == msdec.encode(pixels, bayer="GRBG")
    monkeypatch.setattr("msdec.extras.find_spec", lambda _: None)
    canon = tiff(COLOUR)[:8] + b"CR\2\0" + bytes(99)
    for source in (path, dng(deep(pixels), is_dng=False), canon, b"FUJIFILMCCD-RAW " + bytes(99)):
        with pytest.raises(msdec.ImageError, match=r'pip install ".\[raw\]"'):
            msdec.encode(source)


@pytest.mark.parametrize("padding", [0, 6])
@pytest.mark.parametrize("packing", ["raw8", "raw10", "raw12", "raw16", "raw16be"])
def test_a_headerless_dump(cli, packing, padding):
    pixels = scene(6, 39)
    if packing in ("raw10", "raw12"):
        rows = mipi(deep(pixels, int(packing[3:])), int(packing[3:]))
    else:
        rows = map(bytes, pixels if packing == "raw8" else deep(pixels, 14).astype(">u2" if "be" in packing else "<u2"))
    dump = b"".join(row + bytes(padding) for row in rows)
    pack("in", {"a.raw": dump, "notes.txt": b"hello"})
    command = f"encode in -o out --raw-size 39x6 --raw-packing {packing} --input-bits 14 --bayer rggb"
    if padding:
        assert f"--raw-stride {len(dump) // 6}" in cli(command).err
    assert cli(command + f" --raw-stride {len(dump) // 6}" * bool(padding)).status == 0
    assert unpack("out") == {"a.msh": msdec.encode(pixels, bayer="RGGB"), "notes.txt": b"hello"}


def test_an_array_is_an_input_only_when_it_is_named_or_included(cli):
    pack("in", {"a.npy": npy(np.asfortranarray(COLOUR)), "objects.npy": npy(np.array([{}]))})
    assert cli("encode in -o copied").status == cli("encode in/a.npy -o named/").status == 0
    assert unpack("copied") == unpack("in")
    assert "must be uint8" in cli("encode in -o included --include *.npy").err
    assert unpack("named") == unpack("included") == {"a.msh": msdec.encode(COLOUR)}


def test_avif_and_heic_are_encoded_and_what_cannot_be_read_names_the_remedy(cli, monkeypatch):
    photo = photograph(grey=False)
    pillow_heif.from_pillow(Image.fromarray(photo)).save(heic := io.BytesIO(), quality=95)
    files = {"a.avif": saved(photo, "AVIF", quality=95), "b": heic.getvalue(), "c.jp2": saved(photo, "JPEG2000")}
    pack("in", files)
    result = cli("encode in -o out")
    assert (result.status, list(unpack("out")), "convert it first" in result.err) == (1, ["a.msh", "b.msh"], True)
    assert all(np.abs(read_raster(files[it]).pixels - photo.astype(int)).mean() < 3 for it in ("a.avif", "b"))
    monkeypatch.setattr("msdec.extras.find_spec", lambda _: None)
    assert 'pip install ".[heic]"' in cli("encode in -o out").err


@pytest.mark.parametrize("options", [{}, {"progressive": True}, {"restart_marker_rows": 1, "progressive": True}])
def test_a_jpeg_is_whole_without_its_end_marker_and_with_nothing_less(options):
    data = saved(photograph(grey=False)[:40, :48], "JPEG", **options)
    whole = read_raster(data).pixels
    assert gap(read_raster(data[:-2]).pixels, whole) == gap(read_raster(data[:-1]).pixels, whole) == 0
    for length in range(len(data) - 300, len(data) - 2):
        with pytest.raises(msdec.ImageError):
            read_raster(data[:length])


def test_large_png_text_is_read_up_to_a_limit():
    plain = saved(GREY, "PNG")

    def with_text(size):
        return plain[:33] + png_chunk(b"zTXt", b"history\0\0" + zlib.compress(bytes(size), 1)) + plain[33:]

    assert msdec.encode(with_text(5 << 20)) == msdec.encode(plain)
    with pytest.raises(msdec.LimitError, match="text chunk"):
        msdec.encode(with_text(65 << 20))
    with pytest.raises(ValueError, match="too large"):  # Pillow's own limit is left as it was
        Image.open(io.BytesIO(with_text(5 << 20)))


def with_tags(data, **values):
    """A little-endian TIFF, with other values for some tags of its first page."""
    codes = {"width": 256, "height": 257, "bands": 277, "rows": 278, "tile_width": 322, "tile_height": 323}
    data, wanted = bytearray(data), {codes[name]: value for name, value in values.items()}
    (start,) = struct.unpack_from("<I", data, 4)
    for entry in range(start + 2, start + 2 + 12 * data[start], 12):
        if (code := struct.unpack_from("<H", data, entry)[0]) in wanted:
            struct.pack_into("<HII", data, entry + 2, 4, 1, wanted[code])
    return bytes(data)


def test_huge_claims_are_refused_under_a_two_gigabyte_cap(tmp_path):
    in_jpeg = tiff(GREY, compression="jpeg")
    frame = in_jpeg.index(b"\xff\xc0") + 5
    files = [
        with_tags(tiff(GREY), width=60_000, height=60_000),
        with_tags(tiff(GREY), width=9000, height=9000, bands=60_000),
        with_tags(tiff(GREY, compression="zlib"), width=16_000, height=16_000),
        with_tags(tiff(GREY, compression="zlib"), width=16_000, height=16_000, rows=16_000),
        with_tags(tiff(GREY, tile=(32, 48), compression="zlib"), tile_width=1 << 20, tile_height=1 << 20),
        in_jpeg[:frame] + b"\xfd\0\xfd\0" + in_jpeg[frame + 4 :],
        npy(GREY).replace(b"(24, 40), }      ", b"(16000, 16000), }"),
    ]
    for index, data in enumerate(files):
        (tmp_path / str(index)).write_bytes(data)
    code = f"""
import pathlib, resource, msdec
resource.setrlimit(resource.RLIMIT_DATA, (2 << 30, 2 << 30))
for path in pathlib.Path({str(tmp_path)!r}).iterdir():
    try:
        msdec.encode(path)
    except (msdec.LimitError, msdec.ImageError) as error:
        print("memory" not in str(error))
"""
    assert python(code).split() == ["True"] * len(files)


def lzw_tiff(codes, old_style):
    """A row of grey pixels, whose one strip holds these codes. A 256 clears the table."""
    bits, since_clear = "", 0
    for code in codes:
        width = min((since_clear + (257 if old_style else 258)).bit_length(), 12)
        bits += f"{code:0{width}b}"[:: -1 if old_style else 1]
        since_clear = 0 if code == 256 else since_clear + 1
    bits += "0" * (-len(bits) % 8)
    strip = bytes(int(bits[at : at + 8][:: -1 if old_style else 1], 2) for at in range(0, len(bits), 8))
    shape = 1, sum(1 if code < 256 else 2 for code in codes if code not in (256, 257))
    return tiff(iter([strip]), shape=shape, dtype="u1", compression="lzw")


@pytest.mark.parametrize("old_style", [False, True])
@pytest.mark.parametrize("before", [0, 5, 254, 255, 256, 800, 3000])
def test_lzw_that_names_an_entry_of_an_empty_table_is_refused(before, old_style):
    start = [index % 251 for index in range(before)]
    sound = lzw_tiff([256, *start, 256, 65, 258, 257], old_style)
    assert msdec.encode(sound) == msdec.encode(np.array([[*start, 65, 65, 65]], np.uint8))
    with pytest.raises(msdec.MsdecError, match="LZW data is damaged"):
        msdec.encode(lzw_tiff([256, *start, 256, 300, 258, 257], old_style))
