"""Comparisons that every set of kernels must pass."""

import hashlib

import numpy as np
import torch
from support import CODERS, levels_by_the_book, scene

import msdec
from msdec.format.settings import Quantiser
from msdec.reconstruct.heuristic import heuristic, neighbours
from msdec.reconstruct.neural.network import Architecture, Refiner
from msdec.reconstruct.operations import DEFINITIONS
from msdec.reconstruct.wls import SMOOTHING


def check_kernels(operations, pixels, bits, block, overflow, subimages, device="cpu"):
    levels = levels_by_the_book(pixels, bits, block, overflow)
    levels = torch.from_numpy(np.stack([levels, levels[:, ::-1]])).byte().to(device)
    arguments = levels, Quantiser.checked(bits, block, overflow), min(subimages, block**2)
    seen, fused = DEFINITIONS.from_levels(*arguments), operations.from_levels(*arguments)
    assert torch.equal(seen.low, fused.low)
    assert torch.equal(seen.high, fused.high)
    start = heuristic(seen, DEFINITIONS)
    calls = {
        "intersect": lambda: (seen, neighbours(block)),
        "centres": lambda: (seen,),
        "project": lambda: (seen, start * 1.5 - 60),
        "smooth": lambda: (seen.centres(), start, SMOOTHING[bits]),
        "descend": lambda: (seen, start, msdec.MrfParams.default(bits)),
    }
    for name, make in calls.items():
        ours, definition = (getattr(it, name)(*make()).float() for it in (operations, DEFINITIONS))
        torch.testing.assert_close(ours, definition, atol=1e-3, rtol=0, msg=lambda text: f"{name}: {text}")  # noqa: B023


def check_blocks(operations, height, width, trunk=(32, 48, 2)):
    with torch.random.fork_rng([]):
        torch.manual_seed(height)
        network, features = Refiner(Architecture(1, 3, *trunk)), torch.randn(2, trunk[0], height, width)
    fused = operations.fuse_blocks(network.requires_grad_(False))
    torch.testing.assert_close(fused(features.clone()), network.blocks(features), atol=1e-4, rtol=0)


def digest():
    """Of streams and of a decoded picture, for comparing between processes."""
    settings = [{"coder": coder, **more} for coder in CODERS for more in ({}, {"bits": 6, "overflow": "wrap"})]
    streams = [msdec.encode(scene(14, 17, 3), **it) for it in settings]
    return hashlib.sha256(
        b"".join(streams) + msdec.decode(streams[1], "heuristic", "cpu").numpy().tobytes()
    ).hexdigest()
