"""Train a small classifier from WebDataset shards of `.msh` and `.cls` members.

    msdec encode photos/ -o 'shards/%05d.tar' --shard-size 1000 --labels
    python examples/classifier.py shards/

This is the shape of an input pipeline for a GPU. The workers only read and verify. The main process decodes each batch
in one call, and then crops and augments it, all on the device.
"""

import argparse
from pathlib import Path

import kornia.augmentation as K
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.data import DataLoader

import msdec

SIDE = 32


def cropped(pictures: list[Tensor], crop: nn.Module) -> Tensor:
    """One float batch, in the same order. Pictures of one size are cropped together."""
    crops: dict[int, Tensor] = {}
    for shape in {picture.shape for picture in pictures}:
        places = [place for place, picture in enumerate(pictures) if picture.shape == shape]
        crops |= zip(places, crop(torch.stack([pictures[place] for place in places]) / 255), strict=True)
    return torch.stack([crops[place] for place in sorted(crops)])


def main(shards: str, classes: int | None = None, epochs: int = 5, batch_size: int = 16) -> float:
    """Returns the share of the last epoch's samples that it got right."""
    classes = classes or len(Path(shards, "classes.txt").read_bytes().splitlines())
    dataset = msdec.ArchiveDataset(shards, samples=True, decode=False, shuffle=True)
    loader = DataLoader(dataset, batch_size=batch_size, num_workers=2, collate_fn=list)
    decoder = msdec.Decoder("mrf", mode="RGB")
    crop = K.RandomResizedCrop((SIDE, SIDE), scale=(0.5, 1.0), cropping_mode="resample")
    augment = nn.Sequential(K.RandomHorizontalFlip(), K.RandomContrast((0.9, 1.1)))
    layers = nn.Conv2d(3, 16, 5, 2), nn.BatchNorm2d(16), nn.ReLU(), nn.Conv2d(16, classes, 5, 2)
    model = nn.Sequential(*layers, nn.AdaptiveAvgPool2d(1), nn.Flatten()).to(decoder.device)
    optimiser = torch.optim.Adam(model.parameters(), 0.01)

    for epoch in range(epochs):
        dataset.set_epoch(epoch)
        right = []
        for samples in loader:
            pictures = decoder.decode([sample["msh"] for sample in samples])
            labels = torch.tensor([sample["cls"] for sample in samples], device=decoder.device)
            scores = model(augment(cropped(pictures, crop)))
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
    parser.add_argument("classes", type=int, nargs="?", help="by default, the lines of classes.txt in that folder")
    parser.add_argument("epochs", type=int, nargs="?", default=5)
    parser.add_argument("--batch-size", type=int, default=16, help="for a GPU, 256 or more")
    main(**vars(parser.parse_args()))
