"""Measure what a camera loses to a lossy link, and what its sequences lose to sway, exposure and noise.

Usage: python benchmarks/upsets.py CLIP[:SIGMA]...

Clips are given as for `sequences.py`, and should be of cameras that stand still.
"""

import sys
from collections.abc import Callable
from functools import partial
from itertools import count
from math import ceil, comb
from pathlib import Path

import numpy as np
from sequences import read_clip, settled_psnr
from skimage.transform import EuclideanTransform, warp

import msdec
from msdec.engine.job import as_image
from msdec.evaluation.metrics import psnr
from msdec.evaluation.tables import aligned

PACKET_BYTES = 240
TRIALS = 20  # for each frame
WANTED_WHOLE = 0.99

Upset = Callable[[np.ndarray, np.random.Generator], np.ndarray]


def swayed(pixels: float, frame: np.ndarray, random: np.random.Generator) -> np.ndarray:
    return warp(frame, EuclideanTransform(translation=random.normal(0, pixels, 2)), order=3, mode="edge")


def exposed(share: float, frame: np.ndarray, random: np.random.Generator) -> np.ndarray:
    return frame * random.normal(1, share)


def noisy(sigma: float, frame: np.ndarray, random: np.random.Generator) -> np.ndarray:
    return frame + random.normal(0, sigma, frame.shape)


UPSETS: dict[str, Upset] = {
    "none": partial(noisy, 0),
    **{f"sway of {it} pixels": partial(swayed, it) for it in (0.1, 0.3, 1)},
    **{f"exposure by {it:.0%}": partial(exposed, it) for it in (0.01, 0.03, 0.1)},
    **{f"noise of {it}": partial(noisy, it) for it in (2, 4, 8)},
}


def gain_in_sequence(clip: np.ndarray, upset: Upset) -> float:
    """Upset each frame by a random amount, and score against what the camera then saw."""
    random = np.random.default_rng(1)
    frames = np.clip(np.round([upset(frame.astype(float), random) for frame in clip]), 0, 255).astype(np.uint8)
    streams = [msdec.encode(frame, frame=number) for number, frame in enumerate(frames)]
    alone, together = (
        settled_psnr(frames, np.stack([as_image(it) for it in decoder.decode(streams)]))
        for decoder in (msdec.Decoder(), msdec.SequenceDecoder())
    )
    return together - alone


def received(stream: bytes, loss: float, random: np.random.Generator) -> bytes:
    packets = [stream[start : start + PACKET_BYTES] for start in range(0, len(stream), PACKET_BYTES)]
    return b"".join(packet for packet in packets if random.random() >= loss)


def sound_subimages(data: bytes) -> int:
    try:
        return msdec.info(data, allow_partial=True).subimages
    except msdec.MsdecError:
        return 0


def repair_packets(packets: int, loss: float) -> int:
    """Return how many an ideal erasure code must add, so that enough packets come for `WANTED_WHOLE` of the frames."""

    def share_whole(extra: int) -> float:
        sent = packets + extra
        return sum(comb(sent, lost) * loss**lost * (1 - loss) ** (sent - lost) for lost in range(extra + 1))

    return next(extra for extra in count() if share_whole(extra) >= WANTED_WHOLE)


def over_a_lossy_link(frames: list[np.ndarray], loss: float) -> dict[str, object]:
    random = np.random.default_rng(1)
    counts, scores, packets = [], [], []
    for frame in frames:
        stream = msdec.encode(frame, coder="micro")
        arrived = [sound_subimages(received(stream, loss, random)) for _ in range(TRIALS)]
        score_of = {it: psnr(frame, as_image(msdec.decode(stream, "mrf", subimages=it))) for it in set(arrived) - {0}}
        counts += arrived
        scores += [score_of[it] for it in arrived if it]
        packets.append(ceil(len(stream) / PACKET_BYTES))
    return {
        "loss": f"{loss:.1%}",
        "packets": float(np.mean(packets)),
        "whole": f"{np.mean(np.equal(counts, 9)):.0%}",
        "no picture": f"{np.mean(np.equal(counts, 0)):.0%}",
        "dB of the pictures": float(np.mean(scores)),
        "repair": f"{sum(repair_packets(it, loss) for it in packets) / sum(packets):.0%}",
    }


def main(arguments: list[str]) -> None:
    named = [argument.partition(":") for argument in arguments]
    clips = [read_clip(Path(folder), float(sigma or 0)) for folder, _, sigma in named]
    frames = [frame for clip in clips for frame in clip]
    print(aligned([over_a_lossy_link(frames, loss) for loss in (0, 0.01, 0.05, 0.1)]), end="\n\n")
    gains = {name: float(np.mean([gain_in_sequence(clip, upset) for clip in clips])) for name, upset in UPSETS.items()}
    print(aligned([{"upset": name, "dB gained": gain} for name, gain in gains.items()]))


if __name__ == "__main__":
    if sys.argv[1:]:
        main(sys.argv[1:])
    else:
        print(__doc__)
