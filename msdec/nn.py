"""The codec as PyTorch modules. Pictures are float, B×C×H×W, from 0 to 1.

Only `forward`, `pretrained`, `load`, `save` and `constants` are public, beside what every module has. For example:

    camera = msdec.nn.Microshift(bits=3)
    net = msdec.nn.Refiner.pretrained(channels=1)
    loss(net(camera(pictures)), pictures).backward()
    net.save("my.safetensors")    # for --weights
    msdec.Decoder(net)            # batched and tiled, on the kernels
"""

from msdec.reconstruct.camera import Microshift
from msdec.reconstruct.methods.filters import WLS
from msdec.reconstruct.methods.mrf import MRF
from msdec.reconstruct.methods.refiner import Refiner

__all__ = ["MRF", "WLS", "Microshift", "Refiner"]
