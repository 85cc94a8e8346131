"""Telling a user what a dump may really be. Many layouts have the same size, so each is judged by its picture."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np

from msdec.images.packings import BY_SUFFIX, Dump, Packing
from msdec.images.unpacking import unpacked

_ALIGNMENTS = (1, 2, 4, 8, 16, 32, 64, 128, 256)  # to which cameras pad a row's bytes, or a plane's rows
_MOST_ROWS = 1.2  # times the height, unless they are aligned. Any more are likelier to be planes of chroma.
_JUDGED_ROWS = 24  # spread over the picture
_AS_GOOD, _FAR_WORSE = 1.5, 2  # times another picture's roughness
_MOST_PADDED = 2  # layouts that a message names


def remedy(data: bytes, size: int, dump: Dump, suffix: str) -> str:
    """Say which options would fit a file of another `size` than the dump's. `data` is empty if it is far larger."""
    plain = replace(dump, stride=None, rows=None)
    named = BY_SUFFIX.get(suffix)
    exact = [it for packing in Packing if (it := _as(packing, dump, len(data)) or _as(packing, plain, len(data)))]
    if named and (own := [it for it in exact if it.packing is named]):
        return f"by its name and its size, give {_options(own[0], dump)}"
    padded = list(_padded(replace(plain, packing=named or dump.packing), len(data)))
    roughness = {it: _roughness(data, it) for it in (*exact, *padded)}
    enough = _AS_GOOD * min(roughness.values(), default=0)
    padded = sorted((it for it in padded if roughness[it] <= enough), key=roughness.__getitem__)[:_MOST_PADDED]
    advice = [f"if it is padded, give {' or '.join(_options(it, dump) for it in padded)}"] if padded else []
    if exact:
        exact.sort(key=lambda it: (suffix == ".yuv" and not it.packing.is_ycbcr, roughness[it]))
        advice.append(f"its size fits {' or '.join(_options(it, dump) for it in exact)}")
    frames, rest = divmod(size, dump.frame_bytes)
    if frames > 1 and not rest:
        advice.append(
            f"if it holds {frames} frames, add --sequence, or cut it up, as with `split -b {dump.frame_bytes}`"
        )
    return "; ".join(advice) or f"check --raw-size, and --raw-packing, which is one of {', '.join(Packing)}"


def doubt(data: bytes, dump: Dump, suffix: str) -> str | None:
    """Say why a dump that has the right size seems to have another packing, if it does."""
    named, twin = BY_SUFFIX.get(suffix), dump.packing.twin
    if twin and _roughness(data, dump) > _FAR_WORSE * _roughness(data, replace(dump, packing=twin)) > 0:
        return f"as {dump.packing} it looks noisy; try --raw-packing {twin}"
    if named and named is not dump.packing and not (named is twin and dump.packing.order == ">"):
        return f"it was read as {dump.packing}, though its name says --raw-packing {named}"
    return None


def _as(packing: Packing, dump: Dump, size: int) -> Dump | None:
    other = replace(dump, packing=packing)
    return other if other.planes[0].stride >= other.planes[0].used and other.fits(size) else None


def _padded(dump: Dump, size: int) -> Iterator[Dump]:
    """Yield the layouts with padding that fit. Padding never doubles a side."""
    used = dump.planes[0].used
    strides = {used + -used % it for it in _ALIGNMENTS} | {round(size * used / dump.frame_bytes)}
    heights = {dump.height + -dump.height % it for it in _ALIGNMENTS if it <= 64}
    heights.add(round(dump.height * min(size / dump.frame_bytes, _MOST_ROWS)))
    for stride, rows in product(sorted(strides), sorted(heights)):
        other = replace(dump, stride=stride if stride > used else None, rows=rows if rows > dump.height else None)
        if used <= stride < 2 * used and dump.height <= rows < 2 * dump.height and other != dump and other.fits(size):
            yield other


def _options(wanted: Dump, given: Dump) -> str:
    words = [f"--raw-packing {wanted.packing}"] * (wanted.packing is not given.packing)
    for name in ("stride", "rows"):
        if (value := getattr(wanted, name)) != getattr(given, name):
            words.append(f"--raw-{name} {value}" if value else f"no --raw-{name}")
    return " ".join(words)


def _roughness(data: bytes, dump: Dump) -> float:
    """Measure how much neighbours differ, as a share of the greatest sample."""
    planes = unpacked(data, dump)
    differences = [_difference(it, 1, 0) + _difference(it, 0, 1) for it in planes]
    return float(np.average(differences, weights=[it.size for it in planes])) / max(
        *(int(it.max()) for it in planes), 1
    )


def _difference(plane: np.ndarray, down: int, across: int) -> float:
    height, width = plane.shape[0] - down, plane.shape[1] - across
    if min(height, width) < 1:
        return 0
    every = max(height // _JUDGED_ROWS, 1)
    return float(np.abs(plane[down::every, across:].astype(np.float32) - plane[:height:every, :width]).mean())
