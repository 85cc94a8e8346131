"""The solver: a fixed number of gradient steps with momentum."""

from collections.abc import Callable

from torch import Tensor

from msdec.reconstruct.mrf import terms
from msdec.reconstruct.mrf.field import Field
from msdec.reconstruct.observation import Observation, cores, within


def descend(seen: Observation, start: Tensor, field: Field) -> Tensor:
    """Take the field's steps. The result is differentiable in the field's constants, and in a floating-point `start`.

    Args:
        start: The heuristic picture, shape (B, C, H, W). For a mosaic's planes it is demosaiced, (B, 3, 2·H, 2·W).

    Returns:
        The estimate, in the shape of `start` and the floating-point type of `field`.
    """
    seen, start = terms.as_descended(seen, field), start.to(field.gains.dtype)
    own, gradient = terms.constants_for(seen, field), gradient_of(seen, start, field)
    blended = start + own.blend[:, None, None, None] * (within(start, *cores(seen)) - start)
    x = previous = terms.to_opponents(blended, field)
    for rate, momentum in zip(own.rates.unbind(-1), own.momenta.unbind(-1), strict=True):
        ahead = x.addcmul(momentum[:, None, None, None], x - previous)
        previous, x = x, ahead.addcmul(-rate[..., None, None], gradient(ahead))
    return terms.from_opponents(x, field)


def gradient_of(seen: Observation, start: Tensor, field: Field) -> Callable[[Tensor], Tensor]:
    """The gradient of `mrf_energy` in the opponent channels, with the data term's part interpolated.

    The arguments are those of `terms.weights`.
    """
    own, weights = terms.constants_for(seen, field), terms.weights(seen, start, field)
    in_widths = own.filters / own.widths[..., None]
    first, last = cores(seen)

    def gradient(x: Tensor) -> Tensor:
        colours = terms.from_opponents(x, field)
        data = terms.to_opponents(field.slope.at(colours - within(colours, first, last)), field)
        pulls = weights * terms.responses(x, in_widths, own.behind).clamp(-1, 1)
        return data + terms.transposed(pulls, own.filters, own.behind)

    return gradient
