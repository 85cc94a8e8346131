"""`msdec.RandomRegion`, and the forms that `region` may take for a list of streams."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, SupportsFloat, TypeAlias

import torch
from torch import Tensor

from msdec.engine.request import Region
from msdec.errors import SettingsError

Regions: TypeAlias = Region | Sequence[Region | None] | Tensor | None
ChooseRegion: TypeAlias = Callable[[int, int], Region | None]  # from a picture's height and width

_ATTEMPTS = 10


@dataclass(frozen=True)
class RandomRegion:
    """Draws regions for `Decoder.batch` as torchvision's `RandomResizedCrop` does, from torch's generator.

    Args:
        scale: The least and the greatest share of the picture's area.
        ratio: The least and the greatest width over height.
    """

    scale: tuple[float, float] = (0.08, 1.0)
    ratio: tuple[float, float] = (3 / 4, 4 / 3)

    def __post_init__(self) -> None:
        for name, bounds in (("scale", self.scale), ("ratio", self.ratio)):
            is_pair = isinstance(bounds, list | tuple) and len(bounds) == 2
            if not (is_pair and all(isinstance(it, int | float) for it in bounds) and 0 <= bounds[0] <= bounds[1]):
                raise SettingsError(f"{name} must be two numbers from 0 on, the lesser first, not {bounds!r}")
        if not self.ratio[0] or not math.isfinite(self.scale[1] + self.ratio[1]):
            raise SettingsError("scale and ratio must be finite, and ratio above 0")

    def __call__(self, height: int, width: int) -> tuple[int, int, int, int]:
        """Return top, left, height and width. If ten draws do not fit, it is the middle, at the nearest ratio."""
        for _ in range(_ATTEMPTS):
            area = height * width * _uniform(*self.scale)
            ratio = math.exp(_uniform(math.log(self.ratio[0]), math.log(self.ratio[1])))
            rows, columns = round(math.sqrt(area / ratio)), round(math.sqrt(area * ratio))
            if 0 < rows <= height and 0 < columns <= width:
                return _up_to(height - rows), _up_to(width - columns), rows, columns
        rows = min(max(round(width / self.ratio[0]), 1), height)
        columns = min(max(round(height * self.ratio[1]), 1), width)
        return (height - rows) // 2, (width - columns) // 2, rows, columns


def _uniform(least: float, most: float) -> float:
    return torch.empty(1, dtype=torch.float32, device="cpu").uniform_(least, most).item()


def _up_to(most: int) -> int:
    return int(torch.randint(most + 1, (1,), device="cpu"))


def one_for_each(region: Any, count: int) -> list[Any]:
    """Take one region for all streams, or as many as there are streams, perhaps as the rows of a tensor."""
    regions = region.tolist() if hasattr(region, "tolist") else region
    if not isinstance(regions, list | tuple) or (
        regions and all(getattr(it, "ndim", 0) == 0 and isinstance(it, SupportsFloat) for it in regions)
    ):
        return [regions] * count
    if len(regions) != count:
        raise SettingsError(f"there are {count} streams and {len(regions)} regions; give one for each, or one for all")
    return list(regions)
