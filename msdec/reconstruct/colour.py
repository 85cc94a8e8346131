"""Decoding the channels of RGB together.

Their quantisation errors are nearly independent, while their detail is shared. So the mean of the three serves as a
guide, and each channel's difference from it is smoothed by a guided filter (He, Sun and Tang, 2010): within a 3×3
window, the difference is taken to be a linear function of the guide.

That is false at an edge between two colours of one brightness, where the plain filter costs coloured text many
decibels. So a window's weight falls with what its line leaves unexplained, beyond what quantising would leave.
"""

from functools import partial

from torch import Tensor

from msdec.reconstruct.observation import Observation
from msdec.reconstruct.windows import mean_of_nine

# By a search for the best mean PSNR on training crops, under which no page of text gets worse.
ROUNDS = 2
RIDGE = 0.1  # in Δ²; a guide that varies less than this predicts nothing
DOUBT = 0.2  # in Δ²; a window that leaves this much unexplained has half the weight
REACH = 2 * ROUNDS


def share_colour(seen: Observation, estimate: Tensor) -> Tensor:
    """Improve a float32 estimate of shape (B, 3, H, W)."""
    ridge, doubt = (it * seen.quantiser.step**2 for it in (RIDGE, DOUBT))
    mean = partial(mean_of_nine, extents=seen.extents)
    for _ in range(ROUNDS):
        estimate = estimate.clamp(seen.low.float(), seen.high.float())
        brightness = estimate.mean(1, keepdim=True)
        colour = estimate - brightness
        guide = brightness - 128  # which halves the squares, and so keeps more of their precision
        mean_guide, mean_colour = mean(guide), mean(colour)
        covariance = mean(guide * colour) - mean_guide * mean_colour
        slope = covariance / (mean(guide * guide) - mean_guide**2 + ridge)
        unexplained = (mean(colour * colour) - mean_colour**2 - slope * covariance).sum(1, keepdim=True)
        weight = 1 / (1 + (unexplained / doubt) ** 2)
        estimate = estimate + mean(weight * slope) * guide + mean(weight * (mean_colour - slope * mean_guide))
        estimate -= mean(weight) * colour
    return estimate
