"""Making image files of many kinds."""

import io
import struct
import zlib

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image


def saved(image, kind, **options):
    image = Image.fromarray(image) if isinstance(image, np.ndarray) else image
    image.save(file := io.BytesIO(), kind, **options)
    return file.getvalue()


def skip_if_unwritable(options):
    if options.get("bitspersample") in (4, 12) and options.get("compression") != "jpeg":
        try:
            imagecodecs.packints_encode(np.zeros(2, np.uint16), 12)
        except NotImplementedError:
            pytest.skip("this imagecodecs reads packed samples, but cannot write any")


def tiff(array, **options):
    skip_if_unwritable(options)
    tifffile.imwrite(file := io.BytesIO(), array, **options)
    return file.getvalue()


def npy(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


def png_chunk(name, content):
    return struct.pack(">I", len(content)) + name + content + struct.pack(">I", zlib.crc32(name + content))


def deep(pixels, bits=16):
    return np.rint(pixels * ((2**bits - 1) / 255)).astype(np.uint16)


def dng(counts, pattern="RGGB", tags=(), is_dng=True, **options):
    """As cameras lay one out: a preview first, and the raw frame in a sub-directory."""
    skip_if_unwritable(options)
    side = int(len(pattern) ** 0.5)
    first = [(50706, "B", 4, (1, 4, 0, 0))] * is_dng + [(271, "s", 0, "Maker"), (272, "s", 0, "Model")]
    second = [(33421, "H", 2, (side, side)), (33422, "B", len(pattern), tuple(map("RGB".index, pattern))), *tags]
    with tifffile.TiffWriter(file := io.BytesIO()) as writer:
        preview = np.zeros((8, 8, 3), np.uint8)
        writer.write(preview, photometric="rgb", subfiletype=1, subifds=1, metadata=None, extratags=first)
        writer.write(counts, photometric="cfa", subfiletype=0, metadata=None, extratags=second, **options)
    return file.getvalue()


def mipi(samples, bits):
    """RAW10 or RAW12, sample by sample."""
    rows, count, low = [], 8 // (bits - 8), bits - 8
    for line in samples.tolist():
        groups = [(line[at : at + count] + [0] * count)[:count] for at in range(0, len(line), count)]
        lows = [sum((it % 2**low) << (low * place) for place, it in enumerate(group)) for group in groups]
        rows.append(
            b"".join(bytes([*(it >> low for it in group), rest]) for group, rest in zip(groups, lows, strict=True))
        )
    return rows
