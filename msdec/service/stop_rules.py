"""When to tell a sensor that the rest of its frame is not wanted."""

import pkgutil
import re
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from msdec.api.decode import decode
from msdec.encoder.ycbcr import to_ycbcr
from msdec.entropy.frame import read_frame
from msdec.errors import SettingsError, describe
from msdec.format.chroma import canvas_of
from msdec.format.header import Header, planes_of, quantiser_of
from msdec.format.limits import MAX_SIDE
from msdec.format.settings import Layout, interval
from msdec.format.source import info

_NOISE = 5  # grey values by which a sample may contradict the last kept picture for free: 2.5 σ at σ = 2
_WINDOW = 5  # samples; the side of the squares over which the rest is summed
_CHANGE = 2.0  # steps Δ; a sum above this is movement


@dataclass(frozen=True)
class LiveFrame:
    """What a stop rule is given, after each subimage but the last.

    Attributes:
        header: Its `subimages` is how many have arrived.
        data: Those, as a valid stream.
        last_kept: This sensor's latest frame that was not stopped or cut, as a stream.
        memory: The rule's own, for this sensor. It is emptied whenever `last_kept` changes, and if memory runs short.
    """

    sensor: str
    header: Header
    data: bytes
    last_kept: bytes | None
    memory: dict[str, Any]


StopRule = Callable[[LiveFrame], bool]


def find_rule(name: str) -> StopRule | None:
    if name == "never":
        return None
    if name == "unchanged":
        return unchanged
    if match := re.fullmatch(r"after:([1-9]\d?)", name):
        return lambda frame: frame.header.subimages >= int(match[1])
    try:
        if callable(rule := _imported(name)):
            return rule
        cause = "not a function"
    except Exception as error:  # importing runs the user's code
        cause = describe(error)
    raise SettingsError(
        f"--stop must be never, after:K, unchanged or module:function, not {name!r} ({cause}); "
        "a module is looked for in the working folder, and among the installed packages"
    )


def _imported(name: str) -> object:
    """The working folder comes first for this one import, and then last, so that it hides nothing of msdec's."""
    folder = str(Path.cwd())
    sys.path.insert(0, folder)
    try:
        return pkgutil.resolve_name(name)
    finally:
        sys.path.remove(folder)
        sys.path.append(folder)


def unchanged(frame: LiveFrame) -> bool:
    """Stop if the first subimage shows no change from the last kept frame.

    Comparing levels is not enough, since noise flips every sample that lies near a step. So a flip counts by how far
    its new interval is from the kept frame's decoded value, which for noise is next to nothing. In texture that value
    is itself less sure, and more is allowed.
    """
    header = frame.header
    if header.subimages > 1 or frame.last_kept is None:
        return False
    if not frame.memory:
        frame.memory.update(_expectations(frame.last_kept))
    if frame.memory["kind"] != _kind(header):
        return False
    levels, step = read_frame(frame.data, max_pixels=MAX_SIDE**2).levels, quantiser_of(header).step
    for new, (old, allowance) in zip(_planes(levels, header), frame.memory["planes"], strict=True):
        low, high = interval(new[:: header.block, :: header.block].astype(np.int32), shift=0, step=step)
        surprise = np.maximum(np.maximum(low - old, old - high) - allowance, 0)
        for axis in (0, 1):
            surprise = sliding_window_view(surprise, min(_WINDOW, surprise.shape[axis]), axis).sum(-1)
        if surprise.max() > _CHANGE * max(step, 2 * _NOISE):
            return False
    return True


def _expectations(stream: bytes) -> dict[str, Any]:
    """For each sample of the first subimage, its decoded value, and how far off that may be for no reason."""
    header = info(stream, max_pixels=MAX_SIDE**2)  # it has passed the server's own limit
    picture = decode(stream, "fast", "cpu", threads=1, max_pixels=MAX_SIDE**2).numpy()
    if header.layout is Layout.YCBCR420:
        picture = canvas_of(*to_ycbcr(picture.transpose(1, 2, 0)), header.block)
    planes = []
    for plane in _planes(picture, header):
        around = sliding_window_view(np.pad(plane, 1, "edge"), (3, 3))[:: header.block, :: header.block]
        doubt = np.minimum(np.ptp(around, axis=(2, 3)) // 2, quantiser_of(header).step // 2)
        planes.append((around[..., 1, 1].copy(), _NOISE + doubt))
    return {"kind": _kind(header), "planes": planes}


def _kind(header: Header) -> tuple[object, ...]:
    return header.width, header.height, header.layout, header.bits, header.block


def _planes(picture: np.ndarray, header: Header) -> list[np.ndarray]:
    return [plane for plane in planes_of(picture, header) if plane.size]
