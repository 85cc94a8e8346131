"""Decoding the channels of RGB together.

Their quantisation errors are nearly independent, while their detail is shared. So the mean of the three serves as a
guide, and each channel's difference from it is smoothed by a guided filter (He, Sun and Tang, 2010): within a 3×3
window, the difference is taken to be a linear function of the guide.

That is false at an edge between two colours of one brightness, where the plain filter costs coloured text many
decibels. So a window's weight falls with what its line leaves unexplained, beyond what quantising would leave.
"""

from dataclasses import dataclass
from functools import partial

from torch import Tensor

from msdec.reconstruct.observation import Observation
from msdec.reconstruct.windows import mean_of_nine


@dataclass(frozen=True)
class Sharing:
    """The filter's constants.

    Attributes:
        ridge: In Δ². A guide that varies less than this predicts nothing.
        doubt: In Δ². A window that leaves this much unexplained has half the weight.
        gain: The weight of a window that leaves nothing unexplained. Above 1, one round does the work of two.
    """

    ridge: float
    doubt: float
    gain: float
    rounds: int

    def thresholds(self, step: int) -> tuple[float, float]:
        """Return the ridge and the doubt in squared grey values. `step` is Δ."""
        return self.ridge * step**2, self.doubt * step**2


# By a search for the best mean PSNR on training crops, under which no page of text gets worse.
TWO_ROUNDS = Sharing(ridge=0.1, doubt=0.2, gain=1, rounds=2)
ONE_ROUND = Sharing(ridge=0.08, doubt=0.25, gain=1.4, rounds=1)  # as good for whole streams with M = 3, and only those
REACH = 2 * TWO_ROUNDS.rounds


def share_colour(seen: Observation, estimate: Tensor, sharing: Sharing) -> Tensor:
    """Improve a float32 estimate of shape (B, 3, H, W)."""
    ridge, doubt = sharing.thresholds(seen.quantiser.step)
    mean = partial(mean_of_nine, extents=seen.extents)
    for _ in range(sharing.rounds):
        estimate = estimate.clamp(seen.low.float(), seen.high.float())
        brightness = estimate.mean(1, keepdim=True)
        colour = estimate - brightness
        guide = brightness - 128  # which halves the squares, and so keeps more of their precision
        mean_guide, mean_colour = mean(guide), mean(colour)
        covariance = mean(guide * colour) - mean_guide * mean_colour
        slope = covariance / (mean(guide * guide) - mean_guide**2 + ridge)
        unexplained = (mean(colour * colour) - mean_colour**2 - slope * covariance).sum(1, keepdim=True)
        weight = sharing.gain / (1 + (unexplained / doubt) ** 2)
        estimate = estimate + mean(weight * slope) * guide + mean(weight * (mean_colour - slope * mean_guide))
        estimate -= mean(weight) * colour
    return estimate
