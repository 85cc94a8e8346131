"""The `ans` coder, stated plainly in NumPy. The kernels are checked against this, and the model is fitted through it.

Each sample is coded as its rank among the levels, from the one that the model expects outwards. The model reads the
levels at a pass's taps, less a nearby *anchor* level, and gives a mean and a scale. Those pick a context, which has a
static frequency for each rank. So small a network cannot tell a region that is exactly flat from one that is nearly
so. Hence there are further contexts, for where a nearby level of the same subimage seems to be repeated.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from msdec.entropy.ans import model as spec
from msdec.entropy.ans.model import PERIOD, Networks
from msdec.entropy.ans.stripes import LEAST_STATE, MARGIN, STATE_BYTES, Stripe
from msdec.errors import DamagedError
from msdec.format.header import Header, quantiser_of
from msdec.format.settings import ANS_BITS, Overflow, Quantiser

ABSENT = -1
BORDER = MARGIN * PERIOD


class Prediction(NamedTuple):
    """For each sample: the likeliest level, the side (1 or −1) of the next likeliest, and the context."""

    centre: np.ndarray
    side: np.ndarray
    context: np.ndarray


def oriented(levels: np.ndarray, quantiser: Quantiser) -> np.ndarray:
    """Levels as the model sees them, and back. `subtract` is `clamp` on the negative picture."""
    return quantiser.top - levels if quantiser.overflow is Overflow.SUBTRACT else levels


def bordered(planes: Sequence[np.ndarray]) -> np.ndarray:
    """Planes of shape (..., H, W), the first of them the largest, stacked with ABSENT all around."""
    *batch, height, width = planes[0].shape
    stack = np.full((len(planes), *batch, height + 2 * BORDER, width + 2 * BORDER), ABSENT, np.int8)
    for target, plane in zip(stack, planes, strict=True):
        target[..., BORDER : BORDER + plane.shape[-2], BORDER : BORDER + plane.shape[-1]] = plane
    return stack


def at_pass(plane: np.ndarray, number: int, dy: int = 0, dx: int = 0) -> np.ndarray:
    """A view of what lies (dy, dx) from each sample of a pass, in one of the `bordered` planes."""
    top, left = spec.CORNERS[number]
    rows = slice(BORDER + top + dy, plane.shape[-2] - BORDER + dy, PERIOD)
    columns = slice(BORDER + left + dx, plane.shape[-1] - BORDER + dx, PERIOD)
    return plane[..., rows, columns]


def network_inputs(
    planes: np.ndarray, plane: int, number: int, taps: np.ndarray, quantiser: Quantiser
) -> tuple[np.ndarray, np.ndarray]:
    """The inputs of every sample of a pass, shape (INPUTS, ..., rows, columns), and each one's anchor."""
    half = 1 << (quantiser.bits - 1)
    wraps = quantiser.overflow is Overflow.WRAP
    anchors = []
    for source in planes[: plane + 1]:
        nearest, other = (at_pass(source, number, dy, dx) for _, dy, dx in taps[spec.DIFFERENCES : spec.FIRST_OF_PAIRS])
        anchors.append(np.where(nearest != ABSENT, nearest, np.where(other != ABSENT, other, half)))
    inputs = []
    for source, dy, dx in taps[: spec.DIFFERENCES]:
        level = at_pass(planes[source], number, dy, dx).copy()
        difference = level - anchors[source]
        if wraps:
            difference = (difference + half) % (2 * half) - half
        difference = difference.clip(-spec.MOST_DIFFERENCE, spec.MOST_DIFFERENCE) * (level != ABSENT)
        inputs.append(difference + spec.MOST_DIFFERENCE)
    # Under `wrap`, level 0 may be black or white, so the model is not told the brightness.
    brightness = np.full_like(anchors[plane], half) if wraps else anchors[plane]
    return np.stack([*inputs, brightness * (spec.MOST_BRIGHTNESS >> quantiser.bits)]), anchors[plane]


def predict(planes: np.ndarray, plane: int, number: int, network: Networks, quantiser: Quantiser) -> Prediction:
    """For every sample of a pass."""
    centre, side, context = _by_network(
        *network_inputs(planes, plane, number, network.taps, quantiser), network, quantiser
    )
    levels = np.stack(
        [at_pass(planes[source], number, dy, dx) for source, dy, dx in network.taps[spec.FIRST_OF_PAIRS :]]
    )
    agree = levels[: spec.PAIRS] == levels[spec.PAIRS :]
    evidence = agree[: spec.PEER_PAIRS].all(0) + 2 * agree[spec.PEER_PAIRS :].all(0)
    rank = (levels[0] - centre) * side
    if quantiser.overflow is Overflow.WRAP:
        rank %= quantiser.top + 1
    scale, lean = context // spec.LEANS % spec.SCALES // 2, context % spec.LEANS // 4
    repeat = spec.PLAIN_CONTEXTS + ((3 * rank + evidence - 1) * spec.REPEAT_SCALES + scale) * spec.REPEAT_LEANS + lean
    repeats = (evidence > 0) & (levels[0] != ABSENT) & (rank >= 0) & (rank <= 1)
    return Prediction(centre, side, np.where(repeats, repeat, context))


def _by_network(inputs: np.ndarray, anchor: np.ndarray, network: Networks, quantiser: Quantiser) -> Prediction:
    def layer(values: np.ndarray, weights: np.ndarray, bias: np.ndarray) -> np.ndarray:
        """Exact in float32, since the sums are small, and far quicker than NumPy's integer product."""
        return (values.astype(np.float32) @ weights.T.astype(np.float32)).astype(np.int32) + bias

    bias = network.first_bias[quantiser.bits - ANS_BITS.start]
    hidden = layer(np.moveaxis(inputs, 0, -1), network.first, bias) >> spec.FIRST_SHIFT
    hidden = layer(hidden.clip(0, spec.MOST_ACTIVATION), network.second, network.second_bias) >> spec.SECOND_SHIFT
    outputs = layer(hidden.clip(0, spec.MOST_ACTIVATION), network.last, network.last_bias)

    mean = (anchor.astype(np.int32) << spec.TICK_BITS) + (outputs[..., 0] >> spec.MEAN_SHIFT)
    scale = (outputs[..., 1] >> spec.SCALE_SHIFT).clip(0, spec.SCALES - 1)
    wraps = quantiser.overflow is Overflow.WRAP
    if not wraps:
        mean = mean.clip(0, (quantiser.top << spec.TICK_BITS) - 1)
    centre = (mean + spec.LEANS) >> spec.TICK_BITS
    lean = mean - (centre << spec.TICK_BITS)
    at_end = ((centre == 0) | (centre == quantiser.top)) & (not wraps)
    context = (at_end * spec.SCALES + scale) * spec.LEANS + np.maximum(lean, -1 - lean)
    return Prediction(centre, np.where(lean < 0, -1, 1), context)


def level_of(rank: np.ndarray, centre: np.ndarray, side: np.ndarray, quantiser: Quantiser) -> np.ndarray:
    """Ranks alternate around `centre`, `side` first. When one side runs out, they go on along the other."""
    level = centre + side * np.where(rank % 2, (rank + 1) // 2, -(rank // 2))
    if quantiser.overflow is Overflow.WRAP:
        return level % (quantiser.top + 1)
    return np.where(rank > 2 * centre, rank, np.where(rank > 2 * (quantiser.top - centre), quantiser.top - rank, level))


def rank_of(level: np.ndarray, centre: np.ndarray, side: np.ndarray, quantiser: Quantiser) -> np.ndarray:
    """The inverse of `level_of`."""
    return np.argmax([level_of(np.array(it), centre, side, quantiser) == level for it in range(quantiser.top + 1)], 0)


class _Coded:
    """Reads ranks from a coded part. `states` are the stripe's own, and carry over from part to part."""

    def __init__(self, part: bytes, stripe: Stripe, states: list[int], starts: np.ndarray) -> None:
        words_at = 1 if states else 1 + STATE_BYTES * stripe.lanes
        if len(part) < words_at or part[0] >= spec.FAMILIES or len(part) % 2 == 0:
            raise DamagedError("a part is malformed")
        states += np.frombuffer(part[1:words_at], "<u4").tolist()
        self._states = states
        self._starts = starts[part[0]]
        self.style = part[0] // spec.FAMILIES_PER_STYLE
        self.unread = np.frombuffer(part[words_at:], "<u2").tolist()[::-1]

    def rank(self, position: int, context: int) -> int:
        lane = position % len(self._states)
        quotient, slot = divmod(self._states[lane], 1 << spec.PRECISION)
        rank = int(self._starts[context].searchsorted(slot, "right")) - 1
        start, end = self._starts[context, rank : rank + 2].tolist()
        state = (end - start) * quotient + slot - start
        if state < LEAST_STATE:
            if not self.unread:
                raise DamagedError("a part is too short")
            state = state << 16 | self.unread.pop()
        self._states[lane] = state
        return rank


def decode_stripe(header: Header, stripe: Stripe, parts: Sequence[bytes]) -> np.ndarray:
    """The levels of one stripe from its first parts: uint8 (C, height, W), with 0 where nothing has arrived."""
    quantiser = quantiser_of(header)
    levels = np.zeros((header.channels, stripe.height, header.width), np.uint8)
    views = [levels[plane] for plane in header.layout.planes]
    planes = bordered([oriented(view, quantiser) for view in views])
    states: list[int] = []
    for subimage, part in enumerate(parts):
        if len(part) == stripe.samples[subimage]:
            _read_stored(planes, subimage, part, quantiser)
        else:
            _read_coded(planes, subimage, _Coded(part, stripe, states, spec.starts_of(header.table)), header, stripe)
    for view, plane in zip(views, planes, strict=True):
        view[...] = oriented(plane[BORDER:, BORDER:][: view.shape[0], : view.shape[1]], quantiser)
    return levels


def passes_of(subimage: int, planes: int) -> Iterator[tuple[int, int]]:
    """The (pass, plane) pairs of a subimage, in coding order."""
    first = subimage * spec.PASSES_PER_SUBIMAGE
    return ((first + step, plane) for step in range(spec.PASSES_PER_SUBIMAGE) for plane in range(planes))


def _read_stored(planes: np.ndarray, subimage: int, part: bytes, quantiser: Quantiser) -> None:
    rest = np.frombuffer(part, np.uint8)
    if rest.max(initial=0) > quantiser.top:
        raise DamagedError("a stored level is impossible")
    for number, plane in passes_of(subimage, len(planes)):
        samples = at_pass(planes[plane], number)
        present = samples != ABSENT
        taken, rest = np.split(rest, [present.sum()])
        samples[present] = oriented(taken, quantiser)


def _read_coded(planes: np.ndarray, subimage: int, code: _Coded, header: Header, stripe: Stripe) -> None:
    quantiser = quantiser_of(header)
    for number, plane in passes_of(subimage, len(planes)):
        network = spec.load_model(header.table).networks.at(spec.KINDS[header.layout][code.style][plane], number)
        for row, samples in enumerate(at_pass(planes[plane], number)):  # in turn, since taps may lie in the rows above
            around = planes[:, row * PERIOD : (row + 1) * PERIOD + 2 * BORDER]
            present = samples != ABSENT
            prediction = predict(around, plane, number, network, quantiser)
            centre, side, contexts = (values[0, present] for values in prediction)
            ranks = np.array([code.rank(position, it) for position, it in enumerate(contexts, row * stripe.pitch)], int)
            if ranks.max(initial=0) > quantiser.top:
                raise DamagedError("a rank is impossible")
            samples[present] = level_of(ranks, centre, side, quantiser)
    if code.unread:
        raise DamagedError("a part is too long")
