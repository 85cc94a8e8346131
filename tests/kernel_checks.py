"""Comparisons that every set of kernels must pass."""

import hashlib
import random
from dataclasses import replace

import numpy as np
import torch
from forging import mutate
from support import ALL_CODERS, levels_by_the_book, noise, scene

import msdec
from msdec.entropy.frame import coded_levels
from msdec.format.header import quantiser_of
from msdec.format.settings import Layout, Quantiser
from msdec.format.source import read_payloads
from msdec.kernels.payloads import decode_on
from msdec.reconstruct.colour import ONE_ROUND, TWO_ROUNDS
from msdec.reconstruct.extents import inside, rescaled
from msdec.reconstruct.heuristic import heuristic, neighbours
from msdec.reconstruct.mrf.field import field_for, kind_of
from msdec.reconstruct.mrf.start import start_of
from msdec.reconstruct.neural.network import Architecture, Network
from msdec.reconstruct.operations import DEFINITIONS
from msdec.reconstruct.wls import SMOOTHING

CASES = [
    ((1, 1), 3, 3, "carry", 9),
    ((7, 1, 3), 2, 2, "clamp", 3),
    ((1, 9), 3, 3, "carry", 2),
    ((14, 40, 3), 3, 3, "carry", 9),
    ((19, 35), 4, 4, "subtract", 16),
]


def observation_arguments(pixels, bits, block, overflow, subimages, device, ragged, layout=None):
    """A batch of two. If `ragged`, the second is smaller, and has fewer subimages unless they are whole."""
    levels = levels_by_the_book(pixels, bits, block, overflow)
    levels = torch.from_numpy(np.stack([levels, levels[:, ::-1]])).byte().to(device)
    height, width = levels.shape[2:]
    subimages = min(subimages, block**2)
    fewer = subimages if subimages == block**2 else (subimages + 1) // 2
    sizes = [[height, width, subimages], [(2 * height + 2) // 3, (width + 1) // 2, fewer]]
    extents = torch.tensor(sizes, dtype=torch.int32, device=device) if ragged else None
    return levels, Quantiser.checked(bits, block, overflow), subimages, layout, extents


def assert_close(name, ours, definition, extents, tolerance=1e-3):
    mask = inside(definition, extents)
    ours, definition = (it.float().where(mask, 0) for it in (ours, definition))
    torch.testing.assert_close(ours, definition, atol=tolerance, rtol=0, msg=lambda text: f"{name}: {text}")


def check_kernels(operations, pixels, bits, block, overflow, subimages, device="cpu", ragged=False):
    arguments = observation_arguments(pixels, bits, block, overflow, subimages, device, ragged)
    seen, fused = DEFINITIONS.from_levels(*arguments), operations.from_levels(*arguments)
    assert torch.equal(seen.low, fused.low)
    assert torch.equal(seen.high, fused.high)
    start = heuristic(seen)
    assert torch.equal(*(it.stack_planes(start[:, :1], block, seen.extents) for it in (operations, DEFINITIONS)))
    mosaic = start[:, :1].contiguous()
    layout = list(Layout)[2 + (bits + block) % 4]
    calls = {
        "intersect": lambda: (seen, neighbours(block)),
        "likeliest": lambda: (seen, start),
        "project": lambda: (seen, start * 1.5 - 60),
        "smooth": lambda: (seen.centres(), start, SMOOTHING[bits], seen.extents),
        "finish": lambda: (seen, start + 0.3 + 1 / 512),  # no mean of these is a tie, which might round either way
        "demosaic": lambda: (mosaic, layout, seen.extents, (mosaic % 7 - 3.0).repeat(1, 3, 1, 1) if bits % 2 else None),
    }
    if start.shape[1] == 3:
        calls["share_colour"] = lambda: (seen, start + 0.25, ONE_ROUND if bits == 3 else TWO_ROUNDS)
        ours, definition = (
            it.to_rgb(start[:, :1], start[:, 1:, ::2, ::2], 0.4, seen.extents) for it in (operations, DEFINITIONS)
        )
        assert_close("to_rgb", ours, definition, seen.extents, 1)  # inexact floats may round either way
        assert ((ours != definition) & inside(ours, seen.extents)).sum() <= 2 + ours.numel() // 50
    for name, make in calls.items():
        ours, definition = (getattr(it, name)(*make()) for it in (operations, DEFINITIONS))
        # Variances are differences of large squares in float32.
        assert_close(name, ours, definition, seen.extents, 0.02 if name == "share_colour" else 1e-3)


def check_descents(operations, pixels, bits, block, overflow, subimages, device="cpu", ragged=False):
    """With both priors. A colour picture is also tried as the planes of a mosaic."""
    arguments = observation_arguments(pixels, bits, block, overflow, subimages, device, ragged)
    seen, layout = DEFINITIONS.from_levels(*arguments), list(Layout)[2 + (bits + block) % 4]
    check_descent(operations, seen, msdec.MrfParams.default(bits))
    check_descent(operations, seen, replace(msdec.MrfParams.paper(bits), steps=3))
    if pixels.ndim == 3:
        planes = DEFINITIONS.from_levels(arguments[0][:, [0, 1, 1, 2]], *arguments[1:3], layout, seen.extents)
        colours, doubled = check_descent(operations, planes, msdec.MrfParams.default(bits))
        ours, definition = (it.remosaic(colours, layout, doubled) for it in (operations, DEFINITIONS))
        assert_close("remosaic", ours.samples, definition.samples, seen.extents)
        assert_close("remosaic", ours.correction, definition.correction, doubled)


def check_descent(operations, seen, params, tolerance=None):
    """Returns the definition's result, and its extents."""
    field = field_for(params, seen.quantiser, kind_of(seen.low.shape[1], seen.layout)).to(seen.low.device)
    start = start_of(seen, field)
    ours, definition = (it.descend(seen, start, field) for it in (operations, DEFINITIONS))
    extents = rescaled(seen.extents, 1, start.shape[2] // seen.low.shape[2])
    # The fitted steps are up to ten times as long as plain ones, and magnify the rounding of float32.
    assert_close("descend", ours, definition, extents, tolerance or (1e-3 if field.is_papers else 0.02))
    return definition, extents


def check_refiner(
    operations,
    shape,
    trunk,
    settings=(3, 3, "carry", 9),
    device="cpu",
    ragged=False,
    follows=False,
    denoises=False,
    tolerance=5e-3,
):
    height, width, channels = shape
    demosaics = channels == 4
    with torch.random.fork_rng([]):
        torch.manual_seed(height)
        network = Network(Architecture(channels, settings[1], *trunk, demosaics, follows, denoises)).requires_grad_(
            False
        )
        for parameter in network.colours.parameters() if demosaics else ():
            parameter.normal_(0, 0.05)
    network.head.weight *= 5
    pixels = scene(height, width, channels).reshape(shape)
    pixels[height // 3 :, width // 4 :] = 77
    layout = list(Layout)[2 + width % 4] if demosaics else None
    seen = DEFINITIONS.from_levels(*observation_arguments(pixels, *settings, device, ragged, layout))
    guess = heuristic(seen) * 1.01 - 2 if follows else None
    ours, definition = (it.refine(seen, network.to(device), guess, demosaics) for it in (operations, DEFINITIONS))
    tolerance = 0.25 if seen.low.is_cuda else tolerance  # a GPU works in half precision
    assert_close("estimate", ours.samples, definition.samples, seen.extents, tolerance)
    if demosaics:
        doubled = seen.extents if seen.extents is None else 2 * seen.extents
        assert_close("correction", ours.correction, definition.correction, doubled, tolerance)


def check_payloads(decode, device):
    """An `ans` decoder on a device, against the CPU's, on sound and on forged streams. Returns how many it flagged."""
    rng, flagged = random.Random(0), 0
    batches = [
        ([scene(7, 200), noise(7, 9), scene(1, 1)], {}, 2),
        ([scene(8, 40, 3), scene(7, 50, 3) // 128 * 200], {"bits": 4, "overflow": "subtract"}, 1),
        ([scene(15, 41)], {"bits": 2, "overflow": "wrap", "bayer": "GRBG"}, 1),
        ([scene(6, 30)], {"overflow": "clamp"}, 9),
    ]
    for pictures, options, count in batches:
        streams = [read_payloads(msdec.encode(it, coder="ans", **options), count) for it in pictures]
        if count == 2:
            first, second = streams[0].segments
            streams += [replace(streams[0], segments=[first, mutate(rng, second)]) for _ in range(4)]
        levels, faults = decode_on(torch.device(device), decode, streams)
        assert levels.max() <= quantiser_of(streams[0].header).top
        for stream, own, fault in zip(streams, levels.cpu().numpy(), faults.tolist(), strict=True):
            expected = coded_levels(stream, allow_partial=True)
            assert bool(fault) == (expected.problem is not None)
            assert fault or np.array_equal(own[:, : stream.header.height, : stream.header.width], expected.levels)
            flagged += fault
    return flagged


def digest():
    """Of streams and of a decoded picture, for comparing between processes."""
    settings = [{"coder": coder} for coder in ALL_CODERS]
    settings += [{"coder": coder, "bits": 4, "overflow": "wrap"} for coder in ALL_CODERS if coder != "micro"]
    streams = [msdec.encode(scene(14, 17, 3), **it) for it in [*settings, {"bits": 6}, {"bits": 6, "coder": "golomb"}]]
    streams += [msdec.encode(scene(40, 10), coder=coder) for coder in ("range", "micro")]  # which fill every lane
    pictures = msdec.decode(streams, "heuristic", "cpu")
    return hashlib.sha256(b"".join(streams + [it.numpy().tobytes() for it in pictures])).hexdigest()
