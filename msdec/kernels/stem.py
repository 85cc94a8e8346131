"""A refiner's two input convolutions as one, for kernels that write all its inputs side by side."""

import torch
import torch.nn.functional as F

from msdec.format.settings import Layout
from msdec.reconstruct.neural.network import Convolution, Network


def joined_stem(network: Network, layout: Layout | None) -> Convolution:
    """A 3×3 convolution, without padding, of the centres and then the facts, which it sees only at its middle."""
    centres = network.stem(layout)
    assert network.facts.bias is not None
    weight = torch.cat([centres.weight, F.pad(network.facts.weight, (1, 1, 1, 1))], 1)
    return Convolution(weight, centres.bias + network.facts.bias)
