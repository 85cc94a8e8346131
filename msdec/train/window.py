"""The pictures that each step's crops come from: a window that slides through the shuffled corpus.

Note [Batches are a function of the step]
-----------------------------------------
Everything random about a batch comes from (seed, rank, step). A resumed run therefore sees what an unbroken one
would have seen, whichever worker cuts it, and a checkpoint needs no generator state.
"""

from functools import lru_cache

import numpy as np

from msdec.train.corpus import Corpus
from msdec.train.examples import Example
from msdec.train.ranks import Ranks

_CROPS_PER_IMAGE = 64
_WIDTH, _SLACK, _REGION = 224, 32, 768  # of each image it holds one region, so it takes at most 450 MB
_PLACES, _REGIONS, _ORDER = range(3)  # which random numbers are meant


class Window:
    """Each rank has images of its own. See Note [Batches are a function of the step].

    Args:
        crops: How many a step takes, on each rank.
    """

    def __init__(self, corpus: Corpus, crops: int, seed: int, ranks: Ranks) -> None:
        self._corpus, self._crops, self._seed, self._ranks = corpus, crops, seed, ranks
        self._width = min(_WIDTH, 16 * len(corpus))
        self._region = lru_cache(self._width + _SLACK)(self._read_region)
        self._order = lru_cache(32)(self._shuffled)

    def draw(self, step: int) -> list[Example]:
        """Return a picture for each of the step's crops."""
        return [self._region(place) for place in self._places(step, self._ranks.rank).tolist()]

    def images_seen(self, steps: int) -> int:
        """Count the images that all ranks have taken a crop from."""
        seen: set[int] = set()
        for step in range(steps):
            for rank in range(self._ranks.count):
                seen.update(map(self._index, np.unique(self._places(step, rank)).tolist()))
            if len(seen) == len(self._corpus):
                break
        return sum(not self._corpus.has_skipped(index) for index in seen)

    def _places(self, step: int, rank: int) -> np.ndarray:
        """A place counts through one shuffle of the corpus after another."""
        random = np.random.default_rng([self._seed, _PLACES, rank, step])
        own = step * self._crops // _CROPS_PER_IMAGE + random.integers(self._width, size=self._crops)
        return own * self._ranks.count + rank

    def _index(self, place: int) -> int:
        epoch, index = divmod(place, len(self._corpus))
        return int(self._order(epoch)[index])

    def _shuffled(self, epoch: int) -> np.ndarray:
        return np.random.default_rng([self._seed, _ORDER, epoch]).permutation(len(self._corpus))

    def _read_region(self, place: int) -> Example:
        down, across = np.random.default_rng([self._seed, _REGIONS, place]).random(2)
        return self._corpus.read_from(self._index(place)).square(_REGION, down, across).copy()
