"""Train a small classifier from WebDataset shards of `.msh` and `.cls` members.

    msdec encode photos/ -o 'shards/%05d.tar' --shard-size 1000 --labels --coder ans --chroma 420
    python examples/classifier.py shards/

This is the shape of an input pipeline for a GPU. The workers only read and verify. The main process decodes, crops and
resizes each batch in one call, and then augments it, all on the device.
"""

import argparse

import kornia.augmentation as K
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader

import msdec

SIDE = 32


def main(shards: str, classes: int | None = None, epochs: int = 5, batch_size: int = 16) -> float:
    """Returns the share of the last epoch's samples that it got right."""
    dataset = msdec.ArchiveDataset(shards, samples=True, decode=False, reshuffle=True)
    classes = classes or len(dataset.classes or ())
    if not classes:
        raise SystemExit("there is no classes.txt beside the shards; give the number of classes")
    loader = DataLoader(dataset, batch_size=batch_size, num_workers=2)
    decoder, crop = msdec.Decoder("mrf", mode="RGB"), msdec.RandomRegion(scale=(0.5, 1.0))
    augment = nn.Sequential(K.RandomHorizontalFlip(), K.RandomContrast((0.9, 1.1)))
    layers = nn.Conv2d(3, 16, 5, 2), nn.BatchNorm2d(16), nn.ReLU(), nn.Conv2d(16, classes, 5, 2)
    model = nn.Sequential(*layers, nn.AdaptiveAvgPool2d(1), nn.Flatten()).to(decoder.device)
    optimiser = torch.optim.Adam(model.parameters(), 0.01)

    for epoch in range(epochs):
        right = []
        for samples in loader:
            pictures = decoder.batch(samples["msh"], size=SIDE, region=crop, dtype=torch.float32)
            labels = samples["cls"].to(decoder.device, non_blocking=True)
            scores = model(augment(pictures))
            optimiser.zero_grad()
            F.cross_entropy(scores, labels).backward()
            optimiser.step()
            right.append(scores.argmax(1) == labels)
        accuracy = torch.cat(right).float().mean().item()
        print(f"epoch {epoch + 1}: {accuracy:.0%} right")
    return accuracy


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shards", help='a folder, or a pattern such as "shards/train-{000..099}.tar"')
    parser.add_argument("classes", type=int, nargs="?", help="by default, the lines of classes.txt beside the shards")
    parser.add_argument("epochs", type=int, nargs="?", default=5)
    parser.add_argument("--batch-size", type=int, default=16, help="for a GPU, 256 or more")
    main(**vars(parser.parse_args()))
