"""Convolutions and products that keep float32's precision on a GPU.

PyTorch would round their inputs to TF32, which has ten bits: convolutions by default, and products if the program asks
for that anywhere. Its switches for that are the whole process's, and so not ours to flip.
"""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from msdec.errors import SettingsError, describe

_HEADROOM = 1 << 25  # bytes; far more than the smallest convolution needs


def _could_round(values: Tensor) -> bool:
    """Training may take whatever precision is quickest."""
    return values.dtype == torch.float32 and values.device.type != "cpu" and not values.requires_grad


def convolve(features: Tensor, weight: Tensor, bias: Tensor | None, padding: int = 0, dilation: int = 1) -> Tensor:
    """Raises `SettingsError` if cuDNN is broken, which torch reports in the words that it has for a lack of memory."""
    try:
        return _convolve(features, weight, bias, padding, dilation)
    except RuntimeError:
        _check_cudnn(features.device)
        raise


def _check_cudnn(device: torch.device) -> None:
    """Raise if the device has memory to spare, and still cannot run the smallest convolution."""
    torch.empty(_HEADROOM, dtype=torch.uint8, device=device)
    ones = torch.ones(8, 8, 3, 3, device=device)
    try:
        _convolve(ones, ones, None, 1, 1)
    except RuntimeError as error:
        raise SettingsError(
            f"cuDNN does not work on {device} ({describe(error)[:200]}); reinstall torch, and check that "
            "LD_LIBRARY_PATH has no other cuDNN. Only the neural methods and sequences need it"
        ) from error


def _convolve(features: Tensor, weight: Tensor, bias: Tensor | None, padding: int, dilation: int) -> Tensor:
    if not _could_round(features) or weight.requires_grad:
        return F.conv2d(features, weight, bias, padding=padding, dilation=dilation)
    cudnn = torch.backends.cudnn
    shape: dict[str, Sequence[int]] = {"stride": [1, 1], "padding": [padding] * 2, "dilation": [dilation] * 2}
    choice = {"benchmark": cudnn.benchmark, "deterministic": cudnn.deterministic, "cudnn_enabled": cudnn.enabled}
    plain = {"transposed": False, "output_padding": [0, 0], "groups": 1}
    return torch.ops.aten._convolution(features, weight, bias, **shape, **plain, **choice, allow_tf32=False)


class Conv2d(nn.Conv2d):
    """Takes a padding and a dilation that are the same along both axes, and no stride."""

    def forward(self, features: Tensor) -> Tensor:
        return convolve(features, self.weight, self.bias, int(self.padding[0]), self.dilation[0])


def matmul(left: Tensor, right: Tensor) -> Tensor:
    """Return `left @ right`. It has no argument for its precision, so it goes through float64 if it must."""
    if _could_round(right) and not left.requires_grad and torch.backends.cuda.matmul.fp32_precision == "tf32":
        return (left.double() @ right.double()).float()
    return left @ right
