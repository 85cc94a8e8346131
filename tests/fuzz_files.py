"""The fuzzer's cases for the readers of pictures and archives."""

import gzip
import io
import warnings
from functools import cache

from archives import deflate64_zip, tar_bytes
from pictures import deep, dng, mipi, npy, saved, tiff
from PIL import Image
from support import scene

import msdec
from msdec.files.inputs import input_at
from msdec.files.tars import open_zstd


@cache
def exif_block():
    exif = Image.Exif()
    exif.update({274: 6, 306: "2020:01:02 03:04:05", 34665: {36867: "2020:01:02 03:04:05"}})
    return exif.tobytes()[6:]


def seed_files():
    """Pairs of a file and the options of `encode`; None for an archive."""
    grey, colour, exif = scene(20, 32), scene(20, 32, 3), b"Exif\0\0" + exif_block()
    levels = [
        (50713, "H", 2, (2, 2)),
        (50714, "H", 4, (1, 2, 3, 4)),
        (50717, "H", 1, 4095),
        (50829, "H", 4, (2, 2, 18, 30)),
    ]
    pictures = [
        tiff(deep(colour).transpose(2, 0, 1), photometric="rgb", planarconfig="separate", compression="lzw"),
        tiff(colour, tile=(16, 16), compression="jpeg", bigtiff=True, byteorder=">"),
        tiff(grey, photometric="palette", colormap=deep(scene(3, 256)), extratags=[(306, "s", 0, "2020")]),
        dng(deep(grey, 12), tags=levels),
        saved(colour, "JPEG", exif=exif)[:-2],
        saved(colour, "JPEG", progressive=True)[:-2],
        saved(colour, "PNG", exif=exif, dpi=(300, 300)),
        b"P6 32 20 65535\n" + deep(colour).tobytes(),
        npy(colour),
    ]
    tar = tar_bytes({"a": b"x" * 700, "long" * 40: b"y", "c": b""})
    with open_zstd(packed := io.BytesIO(), "wb") as file:
        file.write(tar)
    archives = [tar[:5120], gzip.compress(tar), packed.getvalue(), deflate64_zip("é", b"abc" * 99)]
    dump = b"".join(mipi(deep(grey, 10), 10)), {"raw_size": (32, 20), "raw_packing": "raw10"}
    return [*((it, {"metadata": True}) for it in pictures), dump, *((it, None) for it in archives)]


def file_case(rng, files, mutate, folder):
    data, options = rng.choice(files)
    data = bytearray(mutate(rng, data) if rng.random() < 0.3 else data)
    for _ in range(rng.randrange(4) if data else 0):
        data[rng.randrange(min(len(data), rng.choice([400, 9999])))] = rng.choice([0, 1, 3, 255, rng.randrange(256)])
    if options is None:
        (folder / "a.tar").write_bytes(data)
        for member in input_at(folder / "a.tar").members():
            member.read()
        return
    with warnings.catch_warnings(action="ignore"):
        msdec.encode(data, max_pixels=1 << 16, **options)
