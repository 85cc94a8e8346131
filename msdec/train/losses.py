"""What training minimises.

Each term is the mean log of a crop's error. For pixels that is mean PSNR, in effect, which treats every M and prefix
alike. A floor under each error stops crops that are already near perfect from dominating.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from msdec.errors import WeightsError, describe
from msdec.extras import require
from msdec.format.settings import Layout
from msdec.reconstruct.demosaic import interpolate_colours
from msdec.reconstruct.estimate import Estimate

_PIXEL_FLOOR = 3.0  # squared grey values
_FEATURE_FLOOR = 0.02
_TEACHER_STAGES = 2
_IMAGENET_MEAN, _IMAGENET_DEVIATION = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)


class Wanted(NamedTuple):
    """A batch's targets, in grey values.

    Attributes:
        samples: Float32 (B, C, H, W).
        colours: For mosaics, the RGB pictures that they were taken from, shape (B, 3, 2·H, 2·W).
        has_colours: Which of those are real, shape (B,).
    """

    samples: Tensor
    colours: Tensor
    layout: Layout
    has_colours: Tensor | float = 1


class Teacher:
    """The stem and first stages of a pretrained ResNet, whose view of a picture the refiner learns to preserve."""

    def __init__(self, name: str, device: torch.device) -> None:
        require("features", "transformers")
        from transformers import ResNetModel, logging

        logging.set_verbosity_error()  # or it lists the classifier's weights, which are not needed
        try:
            model = ResNetModel.from_pretrained(name, use_safetensors=True)
        except (OSError, ValueError) as error:
            raise WeightsError(f"{name}: cannot load this ResNet for --feature-loss ({describe(error)})") from error
        layers = torch.nn.ModuleList([model.embedder, *model.encoder.stages[:_TEACHER_STAGES]])
        self._layers = layers.eval().requires_grad_(False).to(device)
        self._mean = 255 * torch.tensor(_IMAGENET_MEAN, device=device)[:, None, None]
        self._deviation = 255 * torch.tensor(_IMAGENET_DEVIATION, device=device)[:, None, None]

    def error(self, estimate: Tensor, truth: Tensor) -> Tensor:
        """The squared distance between unit feature vectors, averaged over places and layers; shape (B,)."""
        pairs = zip(self._features(estimate), self._features(truth), strict=True)
        return torch.stack([(ours - true).square().sum(1).mean((1, 2)) for ours, true in pairs]).mean(0)

    def _features(self, pixels: Tensor) -> list[Tensor]:
        features = ((pixels - self._mean) / self._deviation).contiguous(memory_format=torch.channels_last)
        results = []
        for layer in self._layers:
            features = layer(features)
            results.append(F.normalize(features, dim=1, eps=1e-3))
        return results


def loss_of(
    estimate: Estimate, wanted: Wanted, teacher: Teacher | None = None, feature_weight: float = 1, rim: int = 0
) -> Tensor:
    """Add the errors of the pixels, of any demosaiced colours, and of the teacher's features. `rim` is left out."""
    picture, truth = estimate.samples, wanted.samples
    loss = _log_error(picture, truth, rim).mean()
    if estimate.correction is not None:
        picture = interpolate_colours(F.pixel_shuffle(picture, 2), wanted.layout, None, estimate.correction)
        truth = wanted.colours
        loss = loss + (_log_error(picture, truth, rim) * wanted.has_colours).mean()
    if teacher is not None:
        loss = loss + feature_weight * (teacher.error(picture, truth) + _FEATURE_FLOOR).log().mean()
    return loss


def _log_error(estimate: Tensor, truth: Tensor, rim: int) -> Tensor:
    """Shape (B,)."""
    errors = (estimate - truth)[..., rim : -rim or None, rim : -rim or None]
    return (errors.square().mean((1, 2, 3)) + _PIXEL_FLOOR).log()
