"""The network that a training run starts from."""

from dataclasses import asdict, replace

import torch

from msdec.errors import SettingsError, WeightsError
from msdec.format.settings import BITS
from msdec.reconstruct.methods.refiner import Refiner
from msdec.reconstruct.mosaic import PLANES
from msdec.reconstruct.mrf.params import MrfParams
from msdec.reconstruct.neural.network import Architecture, Network
from msdec.reconstruct.neural.weights import Weights, checked_architecture, load_weights, shipped
from msdec.train.corpus import Report
from msdec.train.training import Training

_SCRATCH_RATE, _FINE_TUNING_RATE = 0.006, 0.001
_FIRST_GATE = 0.1  # the share of the MRF's advice that a network takes when it begins to follow it


def starting_network(training: Training, report: Report) -> tuple[Refiner, float]:
    """The network to train, and the learning rate that suits it. Unless told otherwise, its shape is the start's."""
    weights = load_weights(training.start or shipped(training.channels, "-lite" if training.lite else ""))
    shape = weights.network.architecture
    is_usable = (shape.channels, shape.block) == (training.channels, training.block)
    if training.start and not is_usable:
        raise WeightsError(
            f"{training.start}: these weights are for {Refiner(weights).extra_repr()}; check --rgb, --bayer and --block"
        )
    demosaics = training.channels == PLANES and (shape.demosaics or not training.lite)
    fresh = random_network(training, replace(shape, demosaics=demosaics))
    if training.from_scratch:
        return fresh, _SCRATCH_RATE
    if is_usable:
        mrf = {bits: weights.mrf.get(bits, it) for bits, it in (fresh.mrf.constants() if fresh.mrf else {}).items()}
        return Refiner(Weights(_grown(weights.network, fresh.network), training.bits, mrf)), _FINE_TUNING_RATE
    report(f"the shipped weights are for N = {shape.block}, so training starts from scratch")
    return fresh, _SCRATCH_RATE


def random_network(training: Training, usual: Architecture) -> Refiner:
    """Of the `usual` architecture, except for what the options say."""
    trunk = training.trunk or (usual.width, usual.hidden, usual.depth)
    follows_mrf = usual.follows_mrf if training.follows_mrf is None else training.follows_mrf
    sizes = Architecture(training.channels, training.block, *trunk, usual.demosaics, follows_mrf)
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(training.seed)
        network = Network(checked_architecture(asdict(sizes)))
    mrf = {bits: MrfParams.default(bits) for bits in BITS if follows_mrf and bits in training.bits}
    return Refiner(Weights(network, training.bits, mrf))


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
    """The advice takes the place of the intervals' widths, and at first only the gate uses it."""
    samples = trained.centres.in_channels
    fresh.centres.weight.zero_()[:, :samples] = trained.centres.weight
    fresh.facts.weight.copy_(trained.facts.weight[:, samples:])
    fresh.centres.bias, fresh.facts.bias = trained.centres.bias, trained.facts.bias
    fresh.head.weight.zero_()[:samples] = trained.head.weight
    fresh.head.get_parameter("bias").fill_(_FIRST_GATE)[:samples] = trained.head.get_parameter("bias")
