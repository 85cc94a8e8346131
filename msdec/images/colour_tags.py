"""The code points (CICP, ITU-T H.273) by which AVIF, HEIC and PNG name a colour space in place of a profile."""

import re
import struct
from dataclasses import replace
from typing import Any

from msdec.images.metadata import Metadata

_D65 = (0.3127, 0.329)
_WIDE_PRIMARIES = {  # x and y of white, red, green and blue
    9: (*_D65, 0.708, 0.292, 0.17, 0.797, 0.131, 0.046),  # BT.2020
    11: (0.314, 0.351, 0.68, 0.32, 0.265, 0.69, 0.15, 0.06),  # DCI-P3
    12: (*_D65, 0.68, 0.32, 0.265, 0.69, 0.15, 0.06),  # Display P3
}
_USUAL_PRIMARIES = (1, 2, 5, 6, 7)  # sRGB's, unspecified, and those of standard definition, which hardly differ
_USUAL_GAMMA = 0.45455
_GAMMAS = {**dict.fromkeys((1, 2, 4, 6, 7, 13, 14, 15), _USUAL_GAMMA), 5: 0.35714, 8: 1.0, 17: 0.38462}  # by transfer
_HDR = {16: "PQ", 18: "HLG"}
_HEAD_BYTES = 1 << 16  # the boxes that describe an AVIF come before its pixels


def code_points(image: Any) -> tuple[int, int] | None:
    """Return the primaries and the transfer function of a Pillow image that has not been loaded, if it names them."""
    if profile := image.info.get("nclx_profile"):  # from pillow-heif
        return profile["color_primaries"], profile["transfer_characteristics"]
    file = getattr(image, "fp", None)
    if file is None or image.format not in ("AVIF", "PNG"):
        return None
    place = file.tell()
    try:
        file.seek(0)
        return _of_png(file) if image.format == "PNG" else _of_avif(file.read(_HEAD_BYTES))
    finally:
        file.seek(place)


def _of_avif(head: bytes) -> tuple[int, int] | None:
    """Take the first tag, since any later one is a gain map's or alpha's."""
    found = re.search(rb"\0\0\0\x13colrnclx(.{4})", head.partition(b"mdat")[0], re.S)
    return struct.unpack(">HH", found[1]) if found else None


def _of_png(file: Any) -> tuple[int, int] | None:
    file.seek(8)
    while len(start := file.read(10)) == 10 and start[4:8] != b"IDAT":
        if start[4:8] == b"cICP":
            return start[8], start[9]
        file.seek(int.from_bytes(start[:4]) + 2, 1)
    return None


def with_colour_space(metadata: Metadata, points: tuple[int, int] | None, notes: list[str]) -> Metadata:
    """Keep a wide gamut as chromaticities and a gamma, unless a profile describes it. Warn of what cannot be kept."""
    if points is None:
        return metadata
    primaries, transfer = points
    if transfer in _HDR:
        notes.append(
            f"it is HDR ({_HDR[transfer]}), which a stream cannot mark, so it will look pale; tone-map it to sRGB first"
        )
    elif metadata.icc or (primaries in _USUAL_PRIMARIES and _GAMMAS.get(transfer) == _USUAL_GAMMA):
        pass
    elif transfer in _GAMMAS and primaries in (*_USUAL_PRIMARIES, *_WIDE_PRIMARIES):
        return replace(metadata, gamma=_GAMMAS[transfer], chromaticities=_WIDE_PRIMARIES.get(primaries))
    else:
        notes.append(f"its colour space (CICP {primaries}/{transfer}) is not kept; convert it to sRGB first")
    return metadata
