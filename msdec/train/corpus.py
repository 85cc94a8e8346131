"""A set of images as training material, read a little at a time."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from msdec.errors import ImageError, MsdecError, describe
from msdec.files.members import Member
from msdec.images.raster import ReadOptions
from msdec.train.examples import Example, Pictures
from msdec.train.sources import Report, Sources

_MOST_NOTES = 5  # images whose warnings are shown; a folder often has the same one for each


@dataclass(frozen=True, eq=False)
class Corpus:
    """Files in a fixed order. One that cannot be read is reported once, and skipped.

    Attributes:
        barred: The digests of pictures that are skipped, since they are used for validation.
        part: Takes from each picture what this corpus may use of it.
    """

    members: Sequence[Member]
    reader: Callable[[Member], Example]
    report: Report
    barred: frozenset[bytes] = frozenset()
    part: Callable[[Example], Example] | None = None
    _unreadable: dict[str, Exception] = field(default_factory=dict)  # these two are shared with every `of`
    _noted: set[str] = field(default_factory=set)

    def __len__(self) -> int:
        return len(self.members)

    def of(self, members: Sequence[Member]) -> Self:
        """Return other files, read in the same way. Nothing that has been reported is reported again."""
        return replace(self, members=members)

    def read(self, index: int) -> Example | None:
        """Return None if the file is skipped."""
        member = self.members[index]
        if self.has_skipped(index):
            return None
        try:
            example = self.reader(member)
        except MsdecError as error:
            if self._unreadable.setdefault(member.origin, error) is error:  # two workers may have tried it at once
                self.report(f"skipped {member.origin}: {describe(error)}")
            return None
        if self.barred and example.digest() in self.barred:
            self._note(member, "it is also a validation picture, so it is not trained on")
            return None
        if example.notes:
            self._note(member, "; ".join(example.notes))
        return self.part(example) if self.part else example

    def has_skipped(self, index: int) -> bool:
        return self.members[index].origin in self._unreadable

    def _note(self, member: Member, text: str) -> None:
        if member.origin not in self._noted and len(self._noted) < _MOST_NOTES:
            self._noted.add(member.origin)
            self.report(f"warning: {member.origin}: {text}")

    def read_from(self, index: int) -> Example:
        """Return the first readable picture at or after `index`, wrapping round."""
        for offset in range(len(self)):
            if example := self.read((index + offset) % len(self)):
                return example
        raise ImageError("none of the images can be used")

    def has_any(self) -> bool:
        return any(map(self.read, range(len(self))))

    def spread(self, most: int | None = None) -> Iterator[Example]:
        """Yield each readable picture, or those among `most` that are spread evenly through the files."""
        count = min(len(self), most or len(self))
        return filter(None, (self.read(index * len(self) // count) for index in range(count)))

    def middles(self, side: int, most: int | None = None) -> list[Example]:
        """Return the middles of the pictures of `spread`."""
        return [it.square(side).copy() for it in self.spread(most)] or [self.read_from(0).square(side).copy()]

    def is_mostly_colour(self) -> bool:
        """Judge by a few images."""
        votes = [not it.is_grey for it in self.spread(9)]
        return 2 * sum(votes) > len(votes)


def middles_in(folder: str, side: int) -> list[np.ndarray]:
    """Return the middle of each picture in a folder, uint8 (H, W, 3).

    The released coder tables were fitted on these very crops, and `Example.square` rounds their corner the other way.
    """
    with Sources(ReadOptions(), print) as sources:
        corpus = Corpus(sources.images([folder]), Pictures(ReadOptions()), print)
        return [_middle_of(example.pixels, side) for example in corpus.spread()]


def _middle_of(pixels: np.ndarray, side: int) -> np.ndarray:
    top, left = (max(length - side, 0) // 2 for length in pixels.shape[:2])
    return pixels[top : top + side, left : left + side].copy()
