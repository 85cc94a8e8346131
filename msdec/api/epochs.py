"""Which epoch a data set is in, as its own process and its workers see it."""

from contextlib import suppress
from typing import Any

import torch
from torch.utils.data import get_worker_info

from msdec.api.archives import warn

_NUMBER, _PASSES_UNTOLD = range(2)
_TOLD = -1  # in place of a number of passes


class Epochs:
    """Numbers the passes over a shuffled data set.

    Note [Reshuffling without agreement]
    ------------------------------------
    The readers of a data set must agree on how it is dealt out, or samples come twice or never. They cannot agree on
    a count of passes, since a worker may be new in each, and one rank may take an extra look. So only `set_epoch`
    changes the deal. `reshuffle` changes the order within each reader's own share, which concerns no other reader.
    """

    def __init__(self, is_shuffled: bool, reshuffles: bool) -> None:
        self._is_shuffled, self._reshuffles = is_shuffled, reshuffles
        self._state = torch.zeros(2, dtype=torch.int64, device="cpu")
        self._own_passes = 0
        self._share()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._share()

    def _share(self) -> None:
        """Let persistent workers see the number change. Without shared memory, a `DataLoader` can have no workers."""
        if self._is_shuffled:
            with suppress(RuntimeError):
                self._state.share_memory_()

    @property
    def number(self) -> int:
        return int(self._state[_NUMBER])

    def set(self, number: int) -> None:
        self._state[_NUMBER], self._state[_PASSES_UNTOLD] = number, _TOLD

    def begin_pass(self) -> int:
        """Start a pass, and return its seed within the epoch: 0, unless it reshuffles."""
        worker = get_worker_info()
        self._own_passes += 1
        if self._reshuffles:  # a new worker has a new seed, and a persistent one counts
            return (worker.seed if worker else torch.initial_seed()) + self._own_passes
        if self._is_shuffled and self._state[_PASSES_UNTOLD] != _TOLD and not (worker and worker.id):
            self._state[_PASSES_UNTOLD] += 1
            if self._state[_PASSES_UNTOLD] == 2:
                warn(
                    "every epoch has the same order; give ArchiveDataset reshuffle=True, or call set_epoch before each"
                )
        return 0
