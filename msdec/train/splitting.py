"""Splitting the images into training and validation sets."""

import hashlib
import os
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from msdec.errors import ImageError
from msdec.files.members import Member
from msdec.images.masks import has_masks_name, has_masks_pixels
from msdec.train.corpus import Corpus
from msdec.train.examples import ALIGNMENT, Example, pair_name
from msdec.train.sources import Report

MOST_HELD_OUT = 16
_MOST_TRIES = 4  # for each of those
_MOST_NAMED = 5
_LEAST_DEVIATION = 2  # grey values. A flatter picture may come out exact, and its PSNR would then decide the mean


class Split(NamedTuple):
    """No picture of `validation` is in `training`.

    Attributes:
        digest: Stands for the content of `validation`.
    """

    training: Corpus
    validation: Corpus
    digest: str

    @property
    def names(self) -> str:
        """Hash the relative names of the files."""
        return hashlib.sha256(b"\0".join(os.fsencode(it.name) for it in self.training.members)).hexdigest()


def split(images: Corpus, named: Sequence[Member] = ()) -> Split:
    """Validate on the `named` files; or if none of those can be read, on a tenth of the images."""
    images, named = images.of(_without_masks(images.members, images.report)), _without_masks(named, images.report)
    chosen = _choose(images.of(named), MOST_HELD_OUT)
    if named and not chosen:
        images.report("no validation image can be read, so some of the training images are held out in their place")
    named = named if chosen else ()
    chosen = chosen or _choose(images, min(-(-len(images) // 10), MOST_HELD_OUT))
    if not chosen:
        raise ImageError("none of the images can be used")
    held_out = images.of([member for member, _ in chosen])
    digests = [digest for _, digest in chosen]

    places = {os.path.realpath(it.origin) for it in (*named, *held_out.members)}
    rest = [it for it in images.members if os.path.realpath(it.origin) not in places]
    if named and len(rest) < len(images):
        images.report(
            f"{len(images) - len(rest):,} of the images are also named for validation, and are not trained on"
        )
    training = replace(images.of(rest), barred=frozenset(digests))
    if not training.has_any():
        images.report("there are no other images, so the right of each validation picture is held out from training")
        training, held_out = replace(held_out, part=_left_of), replace(held_out, part=_right_of)
    return Split(training, held_out, hashlib.sha256(b"".join(digests)).hexdigest())


def with_partners(noisy: Sequence[Member], targets: dict[str, Member], report: Report) -> list[Member]:
    """Return the files that have a partner among the targets, and name the others."""
    origins = {it.origin for it in targets.values()}  # both may lie in one folder
    noisy = [it for it in noisy if it.origin not in origins]
    if lone := [it for it in noisy if pair_name(it) not in targets]:
        report(f"skipped, for lack of a partner of the same name in --targets: {listed(lone)}")
    if len(lone) == len(noisy):
        raise ImageError("no file has a partner in --targets, with the same path below its folder but for the suffix")
    return [it for it in noisy if pair_name(it) in targets]


def listed(members: Sequence[Member]) -> str:
    more = f", and {len(members) - _MOST_NAMED:,} more" * (len(members) > _MOST_NAMED)
    return ", ".join(it.origin for it in members[:_MOST_NAMED]) + more


def _without_masks(members: Sequence[Member], report: Report) -> Sequence[Member]:
    """If all have such names, they are taken to be what the user wants."""
    masks = [it for it in members if not it.named and has_masks_name(it.name)]
    if len(masks) in (0, len(members)):
        return members
    report(f"left out, since their names are those of label masks: {listed(masks)}")
    return [it for it in members if it.named or not has_masks_name(it.name)]


def _choose(corpus: Corpus, most: int) -> list[tuple[Member, bytes]]:
    """Return pictures from all through the corpus, with their digests. Flat ones serve only if there are no others."""
    count = min(most, len(corpus))
    chosen, flat = [], []
    for number in range(count):
        first, end = number * len(corpus) // count, (number + 1) * len(corpus) // count
        middle = (first + end) // 2
        for index in [*range(middle, end), *range(first, middle)][:_MOST_TRIES]:
            if (example := corpus.read(index)) and not _is_flat(example):
                chosen.append((corpus.members[index], example.digest()))
                break
            flat += [(corpus.members[index], example.digest())] if example else []
    if chosen and flat:
        corpus.report(f"left out of validation, as flat pictures or masks: {listed([member for member, _ in flat])}")
    readable = ((corpus.members[at], it.digest()) for at in range(len(corpus)) if (it := corpus.read(at)))
    return chosen or flat[:count] or list(filter(None, [next(readable, None)]))


def _is_flat(example: Example) -> bool:
    middle = example.square(384).pixels
    return middle.std((0, 1)).max() < _LEAST_DEVIATION or (example.is_grey and has_masks_pixels(middle[..., 0]))


def _edge_of(example: Example) -> int:
    """Return where a picture is divided. One that is too narrow for that has to serve for both."""
    width = example.pixels.shape[1]
    unit = ALIGNMENT if example.sent else 2
    return width * 2 // 3 // unit * unit


def _left_of(example: Example) -> Example:
    return example.cut(slice(None), slice(_edge_of(example) or None))


def _right_of(example: Example) -> Example:
    return example.cut(slice(None), slice(_edge_of(example), None))
