"""The sensor's lossy step as a module: from float pictures straight to what a receiver would know of them."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from msdec.entropy.unwrap import unwrap
from msdec.errors import SettingsError
from msdec.format.settings import Bayer, Layout, Overflow, Quantiser, choose, whole_number
from msdec.reconstruct.mosaic import PLANES
from msdec.reconstruct.observation import Observation, shift_map


class Microshift(nn.Module):
    """Turns pictures into an `Observation` on their device, as `encode` and `observe` would, with no entropy coding.

    The gradient passes straight through the quantiser to each pixel that has arrived.

    Args:
        bits: M, as for `encode`; likewise `block` and `overflow`. `wrap` is undone on the host, as in the decoder.
        bayer: The pattern of pictures with four channels, which are a mosaic's planes from `pixel_unshuffle`.
    """

    def __init__(self, bits: int = 3, block: int = 3, overflow: str = "carry", *, bayer: str = "RGGB") -> None:
        super().__init__()
        self.quantiser = Quantiser.checked(bits, block, overflow)
        self._layouts = {1: Layout.GREY, 3: Layout.RGB, PLANES: Layout(choose(Bayer, bayer, "bayer"))}

    def forward(self, pictures: Tensor, subimages: int | None = None) -> Observation:
        """Observe float pictures from 0 to 1, B×C×H×W. Only the first `subimages` arrive; by default all."""
        if not (pictures.is_floating_point() and pictures.ndim == 4 and pictures.shape[1] in self._layouts):
            raise SettingsError(
                "Microshift takes float pictures from 0 to 1, B×C×H×W with 1, 3 or 4 channels, "
                f"not {pictures.dtype} {tuple(pictures.shape)}"
            )
        quantiser, whole = self.quantiser, self.quantiser.subimages
        subimages = whole if subimages is None else whole_number(subimages, range(1, whole + 1), "subimages")
        pixels = (255 * pictures.float()).clamp(0, 255)
        shifted = pixels.detach().round().short() + shift_map(quantiser, pixels)
        if quantiser.overflow is Overflow.WRAP:
            levels = _unwrapped((shifted % 256 // quantiser.step).byte(), quantiser.bits, quantiser.block, subimages)
        else:
            levels = (shifted // quantiser.step).clamp(0, quantiser.top).byte()
        seen = Observation.from_levels(levels, quantiser, subimages, self._layouts[pictures.shape[1]])
        if not pixels.requires_grad:
            return seen
        zero = (pixels - pixels.detach()) * seen.received  # see Note [Straight through]
        return replace(seen, low=seen.low + zero, high=seen.high + zero)

    def extra_repr(self) -> str:
        return self.quantiser.describe()


@torch.library.custom_op("msdec::unwrapped", mutates_args=())
def _unwrapped(levels: Tensor, bits: int, block: int, subimages: int) -> Tensor:
    planes = levels.cpu().numpy().copy()
    for plane in planes.reshape(-1, *planes.shape[2:]):
        unwrap(plane, Quantiser(bits, block, Overflow.WRAP), subimages)
    return torch.from_numpy(planes).to(levels.device)


_unwrapped.register_fake(lambda levels, *_: levels.new_empty(levels.shape))
