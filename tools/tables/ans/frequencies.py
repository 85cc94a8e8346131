"""Counting the ranks that the networks leave, in a few families that suit different content."""

from collections.abc import Iterator
from itertools import product

import numpy as np
import torch

from msdec.entropy.ans import model as spec
from msdec.entropy.ans.definition import at_pass, passes_of, predict, rank_of
from msdec.entropy.ans.model import CONTEXTS, FAMILIES_PER_STYLE, RANKS, Networks
from msdec.format.settings import Layout, Overflow, Quantiser
from tools.tables.ans.networks import likelihood
from tools.tables.ans.pictures import Crops, random_levels

# By style, the layouts and their shares of the pictures.
_LAYOUTS = {Layout.GREY: 8, Layout.RGB: 2, Layout.RGGB: 1, Layout.GRBG: 1}, {Layout.GREY: 1, Layout.RGB: 1}
_QUANTISERS = {
    Quantiser(3): 6,
    Quantiser(2): 1,
    Quantiser(4): 1,
    Quantiser(3, 3, Overflow.CLAMP): 1,
    Quantiser(3, 3, Overflow.WRAP): 1,
}
_ROUNDS = 12
_PRIOR_SAMPLES = 60  # how many samples' worth of the broader estimate a context starts with


def fit_frequencies(
    networks: Networks, style: int, crops: Crops, pictures: int, random: np.random.Generator
) -> np.ndarray:
    """Cluster the parts by Lloyd's algorithm: each joins the family that codes it best, which is then counted anew."""
    counts = np.concatenate(list(_parts(networks, style, crops, pictures, random)))
    pooled = _smoothed(counts.sum(0), _logistic_prior())

    # At first, by how much more or less they cost than the networks expect.
    surprise = -np.log2(pooled)
    expected = (pooled * surprise).sum(1, keepdims=True).repeat(RANKS, 1)
    excess = counts @ surprise.ravel().astype(np.float32) / (counts @ expected.ravel().astype(np.float32))
    family_of = excess.argsort().argsort() * FAMILIES_PER_STYLE // len(counts)
    for _ in range(_ROUNDS):
        totals = np.eye(FAMILIES_PER_STYLE, dtype=np.float32)[family_of].T @ counts
        families = np.stack([_smoothed(total, pooled) for total in totals])
        family_of = (counts @ np.log2(families).reshape(FAMILIES_PER_STYLE, -1).T.astype(np.float32)).argmax(1)
    return _whole_frequencies(families)


def _parts(
    networks: Networks, style: int, crops: Crops, pictures: int, random: np.random.Generator
) -> Iterator[np.ndarray]:
    """Each subimage's count of every context and rank, shape (parts, CONTEXTS·RANKS)."""
    whole = sum(_LAYOUTS[style].values()) * sum(_QUANTISERS.values())
    for (layout, layout_share), (quantiser, share) in product(_LAYOUTS[style].items(), _QUANTISERS.items()):
        count = -(-pictures * layout_share * share // whole)
        planes = random_levels(crops, layout, quantiser, count, random)
        for subimage in range(quantiser.subimages):
            symbols = []
            for number, plane in passes_of(subimage, len(planes)):
                network = networks.at(spec.KINDS[layout][style][plane], number)
                centre, side, context = predict(planes, plane, number, network, quantiser)
                symbols.append(context * RANKS + rank_of(at_pass(planes[plane], number), centre, side, quantiser))
            by_picture = np.stack(symbols, 1).reshape(count, -1)
            yield np.array([np.bincount(it, minlength=CONTEXTS * RANKS) for it in by_picture], np.float32)


def _logistic_prior() -> np.ndarray:
    """What the networks were trained to mean by each context, shape (CONTEXTS, RANKS)."""
    axes = (torch.arange(length) for length in (2, spec.SCALES, spec.LEANS, RANKS))
    at_end, scale, lean, rank = torch.meshgrid(*axes, indexing="ij")
    centre = torch.where(at_end == 1, 0, RANKS // 2)
    level = torch.where(at_end == 1, rank, centre + torch.where(rank % 2 == 1, (rank + 1) // 2, -(rank // 2)))
    mean = centre + (lean + 0.5) / (1 << spec.TICK_BITS)
    odds = likelihood(mean, scale + 0.5, level, torch.tensor(RANKS - 1)).double().numpy()
    odds /= odds.sum(-1, keepdims=True)
    coarse = odds[0, :: spec.SCALES // spec.REPEAT_SCALES, :: spec.LEANS // spec.REPEAT_LEANS]
    repeats = [(coarse + np.eye(RANKS)[rank]) / 2 for rank in (0, 1) for _ in range(3)]
    return np.concatenate([it.reshape(-1, RANKS) for it in (odds, *repeats)])


def _smoothed(counts: np.ndarray, prior: np.ndarray) -> np.ndarray:
    counts = counts.reshape(CONTEXTS, RANKS) + _PRIOR_SAMPLES * prior
    return counts / counts.sum(1, keepdims=True)


def _whole_frequencies(probabilities: np.ndarray) -> np.ndarray:
    """At least 1 each, with the commonest rank taking up the difference."""
    frequencies = np.rint(probabilities * (1 << spec.PRECISION)).astype(np.int32).clip(1)
    is_commonest = np.arange(RANKS) == frequencies.argmax(-1)[..., None]
    return frequencies + is_commonest * ((1 << spec.PRECISION) - frequencies.sum(-1, keepdims=True))
