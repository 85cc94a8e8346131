"""Encode a photograph, decode it by every method, and draw the results. `make demo` runs this."""

import sys
import time
from pathlib import Path

import numpy as np
from skimage import data

import msdec
from msdec.engine.job import as_image
from msdec.engine.methods import Method
from msdec.errors import describe
from msdec.evaluation.baselines import codecs_for
from msdec.evaluation.crops import compare_crops
from msdec.evaluation.metrics import psnr
from msdec.evaluation.scores import rival_score
from msdec.images.raster import ReadOptions
from msdec.images.reading import read_raster

OUTPUT, SEQUENCE_OUTPUT = Path("build/demo.png"), Path("build/sequence.png")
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
    show_sequence(read_raster(original, ReadOptions(grey=True)).pixels, None if path else FACE)
    print(f"Wrote {OUTPUT} and {SEQUENCE_OUTPUT}")


def show_sequence(still: np.ndarray, centre: tuple[int, int] | None) -> None:
    """Film the picture with a camera that is only simulated: it stands still, and has a little noise."""
    random, decoder = np.random.default_rng(0), msdec.SequenceDecoder()
    for number in range(12):
        frame = np.clip(still + random.normal(0, 2, still.shape), 0, 255).round().astype(np.uint8)
        stream = msdec.encode(frame, coder="micro", frame=number)
        joined = as_image(decoder.decode(stream))
    pictures = {"alone": as_image(msdec.decode(stream)), "in sequence": joined}
    print(
        "frame 12 of a synthetic grey clip:",
        ", ".join(f"{psnr(frame, it):.2f} dB {name}" for name, it in pictures.items()),
    )
    compare_crops(frame, pictures, len(stream), centre).save(SEQUENCE_OUTPUT)


if __name__ == "__main__":
    try:
        main(*sys.argv[1:])
    except (msdec.MsdecError, OSError) as error:
        sys.exit(describe(error))
