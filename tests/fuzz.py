"""Mutate streams with their checksums repaired, and weights, pictures and archives. Only `MsdecError` may come of it.

For a long run: NUMBA_BOUNDSCHECK=1 python tests/fuzz.py SECONDS [SEED]
"""

import faulthandler
import json
import random
import struct
import sys
import tempfile
import time
from collections import Counter
from itertools import count, product
from pathlib import Path

import fuzz_files
import safetensors.torch
from forging import assemble, mutate
from reference_decoder import records
from support import CODERS, METHODS, RULES, as_array, noise, scene

import msdec
from msdec.entropy.frame import read_frame
from msdec.images.metadata import Metadata
from msdec.images.writing import Format, image_bytes
from msdec.reconstruct.neural.network import Architecture, Network

PATIENCE = 200  # seconds for one case, which may have kernels to compile; any longer is a hang
ODD_VALUES = [None, True, -1, 0, 1, 2, 3, 4, 2**70, 1.5, float("nan"), "3", "", [], [3, "x"], [[]], {}, {"block": 3}]


def stream_case(rng, seeds):
    parts = list(rng.choice(seeds))
    for _ in range(rng.randint(1, 2)):
        index = rng.randrange(len(parts))
        parts[index] = mutate(rng, parts[index])
    if rng.random() < 0.3 and len(parts[0]) >= 13:  # another valid size or setting over the same payloads
        at, values = rng.choice(
            [
                (0, range(1, 200)),
                (4, range(1, 200)),
                (8, range(7)),
                (9, (2, 3, 4)),
                (10, range(2, 7)),
                (11, range(4)),
                (12, range(4)),
            ]
        )
        parts[0] = parts[0][:at] + bytes([rng.choice(values)]) + parts[0][at + 1 :]
    if rng.random() < 0.1:
        field = rng.choice([rng.randbytes(rng.choice([2, 4, 8, 32])), mutate(rng, fuzz_files.exif_block())])
        parts[0] += struct.pack("<BI", rng.randrange(8), len(field)) + field
    if rng.random() < 0.1:
        parts[rng.randrange(len(parts)) :] = [None]
    data = assemble(parts)
    data = mutate(rng, data) if rng.random() < 0.1 else data
    frame = read_frame(data, allow_partial=True, max_pixels=1 << 16)
    assert frame.levels.max() <= 1 << frame.header.bits
    if rng.random() < 0.1:
        picture = msdec.decode(data, rng.choice(METHODS), "cpu", allow_partial=True)
        image_bytes(as_array(picture), rng.choice(list(Format)), Metadata.of(frame.header))


def weights_case(rng, tensors, path):
    sizes = {"channels": 1, "block": 3, "width": 4, "hidden": 4, "depth": 1}
    facts = {"kind": "refiner", "version": 1, "bits": [3], "architecture": sizes}
    owner = rng.choice([facts, sizes])
    owner[rng.choice(list(owner))] = rng.choice(ODD_VALUES)
    data = safetensors.torch.save(
        tensors, {"msdec": json.dumps(rng.choice(ODD_VALUES) if rng.random() < 0.1 else facts)}
    )
    path.write_bytes(mutate(rng, data) if rng.random() < 0.3 else data)
    msdec.decode(msdec.encode(scene(7, 7)), "neural", "cpu", weights=path)


def fuzz(seed, cases=None, seconds=None):
    """How many cases ended in each way."""
    rng, outcomes = random.Random(seed), Counter()
    pictures = [
        (scene(19, 50), None),
        (scene(14, 9, 3), None),
        (scene(21, 33), "GBRG"),
        (noise(1, 9), "RGGB"),
        (noise(12, 48), None),
        (scene(48, 20), None),  # tall enough for eight payloads in lanes
    ]
    settings = product(pictures, (2, 3, 6), (2, 3, 4), RULES, CODERS)
    seeds = [list(records(msdec.encode(pixels, *options, bayer))) for (pixels, bayer), *options in settings]
    with_ans = product([*pictures, (scene(40, 230), None), (scene(4200, 3), None)], (2, 3, 4), RULES)
    seeds += 3 * [
        list(records(msdec.encode(pixels, bits, 3, rule, "ans", bayer))) for (pixels, bayer), bits, rule in with_ans
    ]
    seeds += 4 * [list(records(msdec.encode(scene(210, 210, 3), coder="ans")))]  # which has all 32 lanes
    halved = product([(1, 1), (7, 10), (26, 45)], (2, 4), RULES, (*CODERS, "ans"))
    seeds += 2 * [
        list(records(msdec.encode(scene(*size, 3), bits, 3, *more, chroma="420"))) for size, bits, *more in halved
    ]
    layouts = [*((pixels, {"bayer": bayer}) for pixels, bayer in pictures), (scene(26, 45, 3), {"chroma": "420"})]
    seeds += 4 * [
        list(records(msdec.encode(pixels, bits, coder="micro", frame=frame, **layout)))
        for (pixels, layout), bits, frame in product(layouts, (2, 3, 4), (None, 5))
    ]
    files = fuzz_files.seed_files()
    tensors = Network(Architecture(1, 3, 4, 4, 1)).state_dict()
    with tempfile.TemporaryDirectory() as folder:
        began = time.monotonic()
        for case in range(cases) if cases else count():
            if seconds and time.monotonic() - began > seconds:
                break
            faulthandler.dump_traceback_later(PATIENCE, exit=True)
            try:
                if case % 20 == 0:
                    weights_case(rng, tensors, Path(folder, "weights"))
                elif case % 5 == 0:
                    fuzz_files.file_case(rng, files, mutate, Path(folder))
                else:
                    stream_case(rng, seeds)
                outcomes["decoded"] += 1
            except msdec.MsdecError as error:
                outcomes[error.code] += 1
    faulthandler.cancel_dump_traceback_later()
    return outcomes


if __name__ == "__main__":
    faulthandler.enable()  # or a crash in a library would end the run without a word
    results = fuzz(int(sys.argv[2]) if sys.argv[2:] else 0, seconds=float(sys.argv[1]))
    print(f"{results.total():,} cases: {dict(results)}")
