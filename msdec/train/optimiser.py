"""How weights are updated: Muon for a network's trunk, and Adam for everything else."""

import torch
from torch import Tensor

from msdec.reconstruct.neural.weights import channels_last

_ADAM_SHARE = 0.25  # of Muon's learning rate
_MOMENTUM = 0.95
_WEIGHT_DECAY = 0.02
_WARM_UP_STEPS = 50
_DECAY_SHARE = 0.8  # of the budget, over which the rate falls linearly to zero


def _orthogonalised(update: Tensor) -> Tensor:
    """`update` with its singular values pushed towards 1, by the Newton-Schulz iteration of Jordan et al. (2024).

    `torch.optim.Muon` takes no convolutions, and does this in bfloat16, which on a processor without it measured
    four times slower: a quarter of a whole step.
    """
    matrix = update.flatten(1) / (update.norm() + 1e-9)
    for _ in range(5):
        gram = matrix @ matrix.T
        matrix = torch.addmm(matrix, torch.addmm(gram, gram, gram, beta=-4.775, alpha=2.0315), matrix, beta=3.4445)
    return matrix.view(update.shape)


class Optimiser:
    """Updates one network, on a schedule that warms up, holds, and falls to zero."""

    def __init__(self, network: torch.nn.Module, learning_rate: float) -> None:
        self._network = network
        self.learning_rate = learning_rate
        rest = dict(network.named_parameters())
        names = [name for name in rest if name.startswith(("blocks", "centres")) and name.endswith("weight")]
        self._trunk = {name: rest.pop(name) for name in names}
        self._momenta = {name: torch.zeros_like(weight) for name, weight in self._trunk.items()}
        self._adam = torch.optim.Adam(rest.values(), betas=(0.9, 0.99))

    @torch.no_grad()
    def step(self, step: int, progress: float) -> None:
        """Apply the gradients and clear them. `progress` runs from 0 to 1 over the budget."""
        rate = self.learning_rate * min((step + 1) / _WARM_UP_STEPS, 1, (1 - progress) / _DECAY_SHARE)
        torch.nn.utils.clip_grad_norm_(self._network.parameters(), 1.0)
        for name, weight in self._trunk.items():
            assert weight.grad is not None
            ahead = weight.grad.lerp(self._momenta[name].lerp_(weight.grad, 1 - _MOMENTUM), _MOMENTUM)
            weight.mul_(1 - rate * _WEIGHT_DECAY).sub_(_orthogonalised(ahead), alpha=rate)
        self._adam.param_groups[0]["lr"] = rate * _ADAM_SHARE
        self._adam.step()
        self._network.zero_grad()

    def state(self) -> dict[str, Tensor]:
        """The moments, as flat named tensors."""
        adam = self._adam.state_dict()["state"]
        return self._momenta | {f"adam.{index}.{key}": value for index in adam for key, value in adam[index].items()}

    def load_state(self, tensors: dict[str, Tensor]) -> None:
        for name, momentum in self._momenta.items():
            momentum.copy_(tensors[name])
        adam: dict[int, dict[str, Tensor]] = {}
        for name in tensors.keys() - self._momenta.keys():
            _, index, key = name.split(".")
            adam.setdefault(int(index), {})[key] = channels_last(tensors[name])
        self._adam.load_state_dict(self._adam.state_dict() | {"state": adam})
