"""Encode a photograph, decode it by every method, and write a picture that compares them. `make demo` runs this."""

import sys
import time
from pathlib import Path

from skimage import data

import msdec
from msdec.engine.options import Method
from msdec.engine.transfer import download
from msdec.errors import describe
from msdec.evaluation.crops import compare_crops
from msdec.evaluation.metrics import psnr
from msdec.evaluation.scores import rival_score
from msdec.files.conversion import ReadOptions
from msdec.files.picture import read_picture

OUTPUT = Path("build/demo.png")
FACE = (225, 130)  # in NASA's public-domain portrait of Eileen Collins


def main(path: str | None = None) -> None:
    original = (read_picture(path) if path else read_picture(data.astronaut(), ReadOptions(grey=True))).pixels
    print("Encoding. The first run also compiles the kernels, which takes about a minute.", flush=True)
    stream, (height, width) = msdec.encode(original), original.shape[:2]
    print(f"{width}×{height}: {len(stream):,} bytes, {8 * len(stream) / (width * height):.3f} bits a pixel")
    pictures = {}
    for method in Method:
        msdec.decode(stream, method)  # the first call warms up
        began = time.perf_counter()
        pictures[method.value] = picture = download([msdec.decode(stream, method)])[0]
        milliseconds = 1000 * (time.perf_counter() - began)
        print(f"{method:10}{psnr(original, picture):6.2f} dB{milliseconds:8.1f} ms")
    for codec in ("JPEG", "WEBP"):
        print(f"{codec:10}{rival_score('', original, codec, len(stream)).psnr:6.2f} dB   at equal size")
    del pictures[Method.HEURISTIC]
    OUTPUT.parent.mkdir(exist_ok=True)
    compare_crops(original, pictures, len(stream), None if path else FACE).save(OUTPUT)
    print(f"Wrote {OUTPUT}")


if __name__ == "__main__":
    try:
        main(*sys.argv[1:])
    except (msdec.MsdecError, OSError) as error:
        sys.exit(describe(error))
