"""The picture from which the descent starts, and by which the filters are weighted."""

from collections.abc import Callable

import torch.nn.functional as F
from torch import Tensor

from msdec.format.settings import Layout
from msdec.reconstruct.demosaic import demosaic
from msdec.reconstruct.extents import rescaled
from msdec.reconstruct.heuristic import Intersect, heuristic, intersect
from msdec.reconstruct.mrf.field import Field
from msdec.reconstruct.mrf.prior import Kind
from msdec.reconstruct.observation import Observation

Demosaic = Callable[[Tensor, Layout, Tensor | None, Tensor | None], Tensor]


def start_of(
    seen: Observation, field: Field, intersect: Intersect = intersect, demosaic: Demosaic = demosaic
) -> Tensor:
    """The heuristic picture in uint8. That of a mosaic is demosaiced."""
    picture = heuristic(seen, intersect)
    if field.kind is not Kind.MOSAIC:
        return picture
    assert seen.layout is not None
    return demosaic(F.pixel_shuffle(picture, 2), seen.layout, rescaled(seen.extents, 1, 2), None)
