"""Train a small classifier from WebDataset shards of `.msh` and `.cls` members.

    python examples/classifier.py "shards/train-{000..099}.tar" CLASSES [EPOCHS]

The workers only read and verify. The main process decodes each batch in one call, on the GPU if there is one.
"""

import sys

import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader

import msdec

SIDE = 32


def main(shards: str, classes: int, epochs: int = 5) -> float:
    """Returns the share of the last epoch's samples that it got right."""
    dataset = msdec.ArchiveDataset(shards, samples=True, decode=False, shuffle=True)
    loader = DataLoader(dataset, batch_size=16, num_workers=2, collate_fn=list)
    decoder = msdec.Decoder("mrf")
    layers = nn.Conv2d(3, 16, 5, 2), nn.BatchNorm2d(16), nn.ReLU(), nn.Conv2d(16, classes, 5, 2)
    model = nn.Sequential(*layers, nn.AdaptiveAvgPool2d(1), nn.Flatten()).to(decoder.device)
    optimiser = torch.optim.Adam(model.parameters(), 0.01)

    for epoch in range(epochs):
        dataset.set_epoch(epoch)
        right = []
        for samples in loader:
            pictures = decoder.decode([sample["msh"] for sample in samples])
            inputs = torch.stack([F.adaptive_avg_pool2d(it.expand(3, -1, -1) / 255, SIDE) for it in pictures])
            labels = torch.tensor([sample["cls"] for sample in samples], device=decoder.device)
            scores = model(inputs)
            optimiser.zero_grad()
            F.cross_entropy(scores, labels).backward()
            optimiser.step()
            right.append(scores.argmax(1) == labels)
        accuracy = torch.cat(right).float().mean().item()
        print(f"epoch {epoch + 1}: {accuracy:.0%} right")
    return accuracy


if __name__ == "__main__":
    main(sys.argv[1], *map(int, sys.argv[2:]))
