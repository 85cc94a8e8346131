"""Measure what decoding in sequence gains on clips, beside still codecs and x264 at the same size.

Usage: python benchmarks/sequences.py CLIP[:SIGMA]...

A clip is a folder of frames, which are taken in grey. SIGMA adds a sensor's noise, for a clip that was compressed at
its source. Scores are from the tenth frame on. x264 needs ffmpeg.
"""

import subprocess
import sys
from pathlib import Path

import numpy as np

import msdec
from msdec.engine.job import as_image
from msdec.evaluation.metrics import psnr
from msdec.evaluation.scores import rival_score
from msdec.evaluation.tables import aligned
from msdec.files.order import natural_key
from msdec.images.raster import ReadOptions
from msdec.images.reading import read_raster

SETTLED = 9  # frames, after which every pixel has met each shift


def read_clip(folder: Path, sigma: float) -> np.ndarray:
    paths = sorted(folder.iterdir(), key=lambda path: natural_key(path.name))
    frames = np.stack([read_raster(path, ReadOptions(grey=True)).pixels for path in paths])
    return np.clip(np.round(frames + np.random.default_rng(0).normal(0, sigma, frames.shape)), 0, 255).astype(np.uint8)


def settled_psnr(frames: np.ndarray, pictures: np.ndarray) -> float:
    return float(np.mean([psnr(*pair) for pair in zip(frames[SETTLED:], pictures[SETTLED:], strict=True)]))


def x264_psnr(frames: np.ndarray, size: int) -> float:
    """Interpolate the score of the quickest preset, with one key frame, to `size` bytes for the whole clip."""
    count, height, width = frames.shape
    flat_chroma = np.full((count, 2 * -(-height // 2) * -(-width // 2)), 128, np.uint8)  # so that no range is converted
    video = np.hstack([frames.reshape(count, -1), flat_chroma])
    raw, points = ["-f", "rawvideo", "-pix_fmt", "yuv420p"], []
    for quantiser in range(45, 0, -3):
        source = [*raw, "-s", f"{width}x{height}", "-i", "-"]
        codec = ["-c:v", "libx264", "-preset", "ultrafast", "-tune", "psnr", "-qp", str(quantiser), "-f", "h264"]
        coded = ffmpeg([*source, *codec], video.tobytes())
        decoded = np.frombuffer(ffmpeg(["-i", "-", *raw], coded), np.uint8).reshape(video.shape)
        points.append((np.log(len(coded)), settled_psnr(frames, decoded[:, : height * width].reshape(frames.shape))))
    return float(np.interp(np.log(size), *np.transpose(points)))


def ffmpeg(arguments: list[str], data: bytes) -> bytes:
    return subprocess.run(
        ["ffmpeg", "-v", "error", *arguments, "-"], input=data, capture_output=True, check=True
    ).stdout


def measure(argument: str) -> dict[str, object]:
    folder, _, sigma = argument.partition(":")
    frames = read_clip(Path(folder), float(sigma or 0))
    if len(frames) <= SETTLED:
        sys.exit(f"{folder} needs more than {SETTLED} frames")
    streams = [msdec.encode(frame, frame=number) for number, frame in enumerate(frames)]
    size = sum(map(len, streams))
    row: dict[str, object] = {"clip": Path(folder).name, "bpp": 8 * size / frames.size}
    for name, decoder in (("alone", msdec.Decoder()), ("in sequence", msdec.SequenceDecoder())):
        row[name] = settled_psnr(frames, np.stack([as_image(it) for it in decoder.decode(streams)]))
    for codec in ("JPEG", "AVIF"):
        stills = zip(frames[SETTLED:], streams[SETTLED:], strict=True)
        row[codec] = float(np.mean([rival_score("", frame, codec, len(stream)).psnr for frame, stream in stills]))
    return row | {"x264": x264_psnr(frames, size)}


if __name__ == "__main__":
    print(aligned([measure(argument) for argument in sys.argv[1:]]) if sys.argv[1:] else __doc__)
