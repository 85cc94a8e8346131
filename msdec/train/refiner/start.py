"""The network that a training run starts from."""

from dataclasses import asdict, replace

import torch

from msdec.errors import SettingsError, WeightsError
from msdec.reconstruct.mosaic import PLANES
from msdec.reconstruct.mrf.params import MrfParams
from msdec.reconstruct.neural.network import Architecture, Network
from msdec.reconstruct.neural.weights import (
    Weights,
    checked_architecture,
    describe_coverage,
    followed_mrf,
    load_weights,
    shipped,
)
from msdec.train.checkpoint import Checkpoint
from msdec.train.refiner.options import RefinerOptions
from msdec.train.sources import Report

_SCRATCH_RATE, _FINE_TUNING_RATE, _DENOISING_RATE = 0.006, 0.001, 0.003
_FIRST_GATE = 0.1  # the share of the MRF's advice that a network takes when it begins to follow it


def starting_weights(options: RefinerOptions, report: Report) -> tuple[Weights, float]:
    """Return what to train, and the learning rate that suits it. Unless told otherwise, its shape is the start's."""
    start = load_weights(options.start or shipped(options.channels, "-lite" if options.lite else ""))
    shape = start.network.architecture
    is_usable = (shape.channels, shape.block) == (options.channels, options.block)
    if options.start and not is_usable:
        covered = describe_coverage(shape.channels, shape.block, start.bits)
        raise WeightsError(f"{options.start}: these weights are for {covered}; check --rgb, --bayer and --block")
    demosaics = options.channels == PLANES and (shape.demosaics or not options.lite)
    fresh = _random_network(options, replace(shape, demosaics=demosaics, denoises=options.denoises))
    mrf = {bits: MrfParams.default(bits) for bits in options.bits if fresh.architecture.follows_mrf}
    if not (is_usable or options.from_scratch):
        report(f"the shipped weights are for N = {shape.block}, so training starts from scratch")
    if options.from_scratch or not is_usable:
        return Weights(fresh, options.bits, mrf), _SCRATCH_RATE
    mrf = {bits: start.mrf.get(bits, params) for bits, params in mrf.items()}
    rate = _FINE_TUNING_RATE if shape.denoises == options.denoises else _DENOISING_RATE
    return Weights(_grown(start.network, fresh), options.bits, mrf), rate


def resumed_weights(options: RefinerOptions, earlier: Checkpoint) -> Weights:
    """Return room for a checkpoint's network, which need not be what a new run with the same options would have."""
    with earlier.being_read():
        shape = checked_architecture(earlier.settings)
        mrf = followed_mrf(earlier.facts, shape, earlier.settings["bits"])
    return Weights(_random_network(options, shape), options.bits, mrf)


def _random_network(options: RefinerOptions, usual: Architecture) -> Network:
    """Of the `usual` architecture, except for what the options say."""
    trunk = options.trunk or (usual.width, usual.hidden, usual.depth)
    follows_mrf = usual.follows_mrf if options.follows_mrf is None else options.follows_mrf
    sizes = Architecture(options.channels, options.block, *trunk, usual.demosaics, follows_mrf, usual.denoises)
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(options.seed)
        return Network(checked_architecture(asdict(sizes)))


@torch.no_grad()
def _grown(trained: Network, fresh: Network) -> Network:
    """`trained`, spread evenly through `fresh`, whose further blocks and head start by changing nothing."""
    old, new = trained.architecture, fresh.architecture
    if new.depth < old.depth or (new.width, new.hidden) != (old.width, old.hidden):
        raise SettingsError(
            f"the starting trunk is {old.width} {old.hidden} {old.depth}, and --trunk can only deepen it; "
            "for another, add --from-scratch"
        )
    if old.follows_mrf and not new.follows_mrf:
        raise SettingsError("the starting weights follow the MRF; for --no-follow-mrf, add --from-scratch")
    for name, parameter in fresh.blocks.named_parameters():
        if ".mix." in name:
            parameter.zero_()
    for index, block in enumerate(trained.blocks):
        fresh.blocks[index * new.depth // old.depth] = block
    if new.follows_mrf and not old.follows_mrf:
        _begin_to_follow(trained, fresh)
    else:
        fresh.centres, fresh.facts, fresh.head = trained.centres, trained.facts, trained.head
    if old.demosaics and new.demosaics:
        fresh.colours = trained.colours
    return fresh


def _begin_to_follow(trained: Network, fresh: Network) -> None:
    """Replace the input for the intervals' widths by the MRF's estimate. At first only the gate uses it."""
    samples = trained.centres.in_channels
    fresh.centres.weight.zero_()[:, :samples] = trained.centres.weight
    fresh.facts.weight.copy_(trained.facts.weight[:, samples:])
    fresh.centres.bias, fresh.facts.bias = trained.centres.bias, trained.facts.bias
    fresh.head.weight.zero_()[:samples] = trained.head.weight
    fresh.head.get_parameter("bias").fill_(_FIRST_GATE)[:samples] = trained.head.get_parameter("bias")
