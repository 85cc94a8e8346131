"""Which neighbours each network looks at: the nearest that are known, in its own plane and in the planes before it."""

from itertools import product

import numpy as np

from msdec.entropy.ans import model as spec
from msdec.entropy.ans.definition import BORDER
from msdec.entropy.ans.model import PERIOD
from msdec.format.settings import Layout

Offset = tuple[int, int]

_TAPS_IN_EACH_EARLIER_PLANE = (0, 9, 6, 4)  # by how many such planes there are
_ABOVE = (-PERIOD, 0)  # tells what this subimage does in a flat region, which no other subimage can
_CROSS = (-3, 0), (0, -3), (0, 3), (3, 0)
# The nearest known samples of the same subimage, in each of its passes.
_PEERS = ((-6, 0), (-6, -6), (-6, 6), (-12, 0)), ((-3, -3), (-3, 3), (3, -3), (3, 3)), _CROSS, _CROSS


def choose_taps(layout: Layout, style: int, plane: int, number: int) -> np.ndarray:
    """The taps of one network, shape (TAPS, 3). Those in its own plane come first."""
    own = _known(number, (0, 0), whole_pass=False)
    anchors = [own[0], next(it for it in own[1:] if it[0] <= 0 and it[1] <= 0)]
    share = _TAPS_IN_EACH_EARLIER_PLANE[plane]
    count = spec.DIFFERENCES - plane * share
    chosen = (own[1:] + own[:1] * count)[:count]
    peers = _PEERS[number % spec.PASSES_PER_SUBIMAGE]
    if style == spec.DRAWING:
        nearest = [it for it in chosen if it not in peers]
        chosen = (nearest[: count - len(peers)] + list(peers) * count)[:count]
    elif _ABOVE in own[1 + count :]:
        chosen[-1] = _ABOVE
    taps = [(plane, *offset) for offset in chosen]
    for earlier in range(plane):
        centre = np.subtract(divmod(plane, 2), divmod(earlier, 2)) / 2 if layout.is_bayer else (0, 0)
        offsets = [it for it in _known(number, tuple(centre), whole_pass=True) if it != anchors[0]]
        taps += [(earlier, *offset) for offset in offsets[:share]]
    pairs = [[(plane, *first), (plane, *second)] for first, second in _pairs(own, peers)]
    if style == spec.DRAWING and plane:  # where no earlier plane changes, this one seldom does
        pairs[-plane:] = [[(earlier, 0, 0), (earlier, *peers[0])] for earlier in range(plane)]
    firsts, seconds = zip(*pairs, strict=True)
    return np.array([*taps, *((plane, *offset) for offset in anchors), *firsts, *seconds])


def _pairs(known: list[Offset], peers: tuple[Offset, ...]) -> list[tuple[Offset, Offset]]:
    down, across = peers[0]
    beside = [((dy, dx), (dy + down, dx + across)) for dy, dx in known if (dy + down, dx + across) in known]
    of_peers = [(peers[0], other) for other in peers[1:]]
    return (of_peers + beside + 2 * of_peers)[: spec.PAIRS]  # the earliest passes have too few beside


def _known(number: int, centre: tuple[float, ...], whole_pass: bool) -> list[Offset]:
    """The offsets that are decoded before a sample of this pass, by their distance from `centre`.

    Only the first pass of a subimage looks at its own rows above, so that the other three have no order within them.
    """
    top, left = spec.CORNERS[number]
    sees_above = number % spec.PASSES_PER_SUBIMAGE == 0

    def is_known(dy: int, dx: int) -> bool:
        other = spec.PASS_AT[(top + dy) % PERIOD, (left + dx) % PERIOD]
        return other < number or (other == number and (whole_pass or (sees_above and dy < 0)))

    offsets = [(dy, dx) for dy, dx in product(range(-BORDER, BORDER + 1), repeat=2) if is_known(dy, dx)]
    return sorted(offsets, key=lambda it: ((it[0] - centre[0]) ** 2 + (it[1] - centre[1]) ** 2, *it))
