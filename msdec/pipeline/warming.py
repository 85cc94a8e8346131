"""Running every kernel once, so that it is compiled, or loaded from the cache, before it is needed."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from msdec.encoder.encode import encode
from msdec.engine.fleet import Fleet
from msdec.engine.job import prepare
from msdec.engine.request import Request
from msdec.engine.sequence import NO_PAST
from msdec.format.settings import Coder
from msdec.images.lzw import is_safe_lzw


def warm_up(fleet: Fleet, requests: Iterable[Request]) -> None:
    """Decode a few small streams. A CPU kernel serves every setting, and weights that lack one just fail that one."""
    is_safe_lzw(b"")
    ramp = np.arange(48 * 48 * 3).reshape(48, 48, 3).astype(np.uint8)
    streams = [encode(ramp, coder=coder) for coder in Coder]
    streams += encode(ramp[..., 0], overflow="wrap"), encode(ramp[:20, :, 0] // 64, bayer="RGGB")
    streams.append(encode(ramp, chroma="420"))
    for request in requests:
        variants = [replace(request, max_pixels=None, demosaic=True, subimages=count) for count in (None, 4)]
        for engine in fleet.engines:
            engine.decode([prepare(stream, variant) for stream in streams for variant in variants])
            engine.decode([prepare(streams[0], variants[0]) for _ in range(2)], after=NO_PAST)
