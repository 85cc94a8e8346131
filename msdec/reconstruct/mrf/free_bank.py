"""A bank of filters as numbers that any optimiser may move freely."""

from itertools import accumulate

import numpy as np
import torch
from torch import Tensor, nn

from msdec.errors import SettingsError
from msdec.reconstruct.mrf.prior import LIMITS, Bank

_SCALES = ("strengths", "widths", "thresholds", "rates")
_SCALE_PACE = 10 / 3  # a scale's logarithm moves this many times as far as its offset, so that one rate suits all parts
_DIGITS = 5  # significant ones, in a file


class FreeBank(nn.Module):
    """Holds how far each number has moved from its start. The result stops at `LIMITS`, so every offset is legal."""

    starts: Tensor
    is_scale: Tensor
    least: Tensor
    most: Tensor

    def __init__(self, start: Bank) -> None:
        super().__init__()
        parts = {name: np.array(getattr(start, name)) for name in LIMITS}
        sizes = [it.size for it in parts.values()]
        ends = zip(parts.items(), accumulate(sizes), strict=True)
        self._places = {name: (end - part.size, end, part.shape) for (name, part), end in ends}
        self._start = start
        self.offsets = nn.Parameter(torch.zeros(sum(sizes)))
        least, most = np.repeat(list(LIMITS.values()), sizes, 0).T
        starts = np.concatenate([it.ravel() for it in parts.values()])
        self._first_starts = starts.astype(np.float32)
        for name, values in {"starts": starts, "least": least, "most": most}.items():
            self.register_buffer(name, torch.tensor(values, dtype=torch.float32), persistent=name == "starts")
        self.register_buffer(
            "is_scale", torch.tensor(np.repeat([it in _SCALES for it in parts], sizes)), persistent=False
        )

    def forward(self) -> dict[str, Tensor]:
        """Return the parts of a `Bank`, in float32. A number that is at its limit keeps its gradient."""
        offsets, starts = self.offsets.float(), self.starts.float()
        factors = (_SCALE_PACE * offsets).clamp(-20, 20).exp()
        free = torch.where(self.is_scale, starts * factors, starts + offsets)
        values = free.detach().clamp(self.least.float(), self.most.float()) + (free - free.detach())
        return {name: values[start:end].view(shape) for name, (start, end, shape) in self._places.items()}

    def part_of(self, flat: Tensor, name: str) -> Tensor:
        """Return a view of one part, in a tensor like `offsets`."""
        start, end, shape = self._places[name]
        return flat[start:end].view(shape)

    def has_moved(self) -> bool:
        """Say whether it is no longer the bank that it was made from. `load_state_dict` may bring other starts."""
        if self.offsets.is_meta:
            return False
        return bool(self.offsets.any()) or not np.array_equal(self.starts.float().cpu(), self._first_starts)

    @torch.no_grad()
    def as_bank(self) -> Bank:
        if not self.has_moved():
            return self._start
        if self.offsets.isnan().any():
            raise SettingsError("the MRF's parameters are NaN; train it again with a lower learning rate")
        rounded = np.vectorize(lambda value: float(f"{value:.{_DIGITS}g}"), [float])
        return Bank(**{name: rounded(it.cpu().numpy()).clip(*LIMITS[name]).tolist() for name, it in self().items()})
