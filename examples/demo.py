"""Encode a photograph, decode it by every method, and write a picture that compares them. `make demo` runs this."""

import sys
import time
from pathlib import Path

from skimage import data

import msdec
from msdec.engine.job import as_image
from msdec.engine.methods import Method
from msdec.errors import describe
from msdec.evaluation.baselines import codecs_for
from msdec.evaluation.crops import compare_crops
from msdec.evaluation.metrics import psnr
from msdec.evaluation.scores import rival_score
from msdec.images.reading import read_raster

OUTPUT = Path("build/demo.png")
FACE = (225, 130)  # in NASA's public-domain portrait of Eileen Collins


def main(path: str | None = None) -> None:
    original = read_raster(path or data.astronaut()).pixels
    stream = msdec.encode(original, coder="ans")
    height, width = original.shape[:2]
    print(f"{width}×{height}: {len(stream):,} bytes, {8 * len(stream) / (width * height):.3f} bits a pixel")
    pictures = {}
    for method in Method:
        msdec.decode(stream, method)  # the first call warms up
        began = time.perf_counter()
        pictures[method.value] = picture = as_image(msdec.decode(stream, method))
        milliseconds = 1000 * (time.perf_counter() - began)
        print(f"{method:12}{psnr(original, picture):6.2f} dB{milliseconds:8.1f} ms")
    for codec in codecs_for(original):
        rival = rival_score("", original, codec, len(stream))
        print(f"{codec + ' ' + (rival.subsampling or ''):12}{rival.psnr:6.2f} dB   at equal size")
    del pictures[Method.HEURISTIC]
    OUTPUT.parent.mkdir(exist_ok=True)
    compare_crops(original, pictures, len(stream), None if path else FACE).save(OUTPUT)
    print(f"Wrote {OUTPUT}")


if __name__ == "__main__":
    try:
        main(*sys.argv[1:])
    except (msdec.MsdecError, OSError) as error:
        sys.exit(describe(error))
