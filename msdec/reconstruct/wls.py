"""The filter of `fast`: weighted least squares smoothing of the centres, guided by the heuristic picture.

The filter is the fast global smoother of Min et al. (IEEE TIP 23(12), 2014). Each round solves, along every row and
then along every column,

    (I + λ L) u = f,    L the Laplacian of a path with edge weights exp(−|guide_p − guide_q| / σ).
"""

from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from msdec.reconstruct.extents import inside
from msdec.reconstruct.observation import Observation, cores, within

REACH = 24  # pixels; each weakens an influence to about half, so none is left at this distance
MAX_EXPONENT = 20  # weights stop at exp(−20), since denormal numbers are slow


@dataclass(frozen=True)
class Smoothing:
    """The filter's constants: λ, σ in grey values, and the number of rounds."""

    strength: float
    sigma: float
    rounds: int = 1

    @property
    def schedule(self) -> list[float]:
        """λ of each round. It falls to a quarter each time, which hides the streaks that the solves leave."""
        return [1.5 * self.strength * 4**left / (4**self.rounds - 1) for left in reversed(range(self.rounds))]


# For each M, by a grid search for the best mean PSNR on training crops. A second round would gain 0.1 dB.
SMOOTHING = {
    2: Smoothing(4.5, 14),
    3: Smoothing(3, 10),
    4: Smoothing(1.2, 7),
    5: Smoothing(0.7, 5),
    6: Smoothing(1.2, 1.75),
}
BEFORE_ONE_ROUND = Smoothing(3, 6)  # searched together with `colour.ONE_ROUND`


def likeliest(seen: Observation, guide: Tensor) -> Tensor:
    """What is smoothed: each interval's centre. A wider one has a core, and takes its value nearest to `guide`."""
    return within(guide.float(), *cores(seen))


def smooth(values: Tensor, guide: Tensor, smoothing: Smoothing, extents: Tensor | None = None) -> Tensor:
    """Filter float32 `values` along the edges of the uint8 `guide`, both of shape (B, C, H, W)."""

    def weights(differences: Tensor) -> Tensor:
        return (differences.abs() / smoothing.sigma).clamp(max=MAX_EXPONENT).neg().exp()

    is_inside = inside(guide, extents)
    across = weights(guide.float().diff()) * is_inside[..., 1:]
    down = weights(guide.float().mT.contiguous().diff()) * is_inside.mT[..., 1:]
    for strength in smoothing.schedule:
        values = _solve_rows(values, across * strength)
        values = _solve_rows(values.mT.contiguous(), down * strength).mT.contiguous()
    return values


def _solve_rows(values: Tensor, links: Tensor) -> Tensor:
    """Solve every row's tridiagonal system by parallel cyclic reduction: log₂ W steps, each over the whole batch.

    Equation i is `u[i] − left[i]·u[i − stride] − right[i]·u[i + stride] = values[i]`, and a step doubles the stride.
    """
    left, right = F.pad(links, (1, 0)), F.pad(links, (0, 1))
    scale = 1 / (1 + left + right)
    system = torch.stack([left, right, values]) * scale
    stride = 1
    while stride < values.shape[-1]:
        left, right, values = system
        before = F.pad(system[..., :-stride], (stride, 0)) * left
        after = F.pad(system[..., stride:], (0, stride)) * right
        system = torch.stack([before[0], after[1], values + before[2] + after[2]]) / (1 - before[1] - after[0])
        stride *= 2
    return system[2]
