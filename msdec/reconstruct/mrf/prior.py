"""The numbers of a fitted prior, checked, as tuples that can be hashed, pickled and written as JSON."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from enum import StrEnum
from typing import Any, TypeAlias

import numpy as np

from msdec.errors import SettingsError

Numbers: TypeAlias = tuple[Any, ...]  # nested as deeply as its shape

FILTERS = 4  # for each channel
MOST_FITTED_STEPS = 24
BANKS = ("whole", "sparse", "dense")  # the parts of `Banks`

# The least and the greatest value of each part of a bank. The trainer stays within them, and so must a file.
LIMITS = {
    "filters": (-4.0, 4.0),
    "behind": (-4.0, 4.0),
    "strengths": (1e-3, 1e4),
    "widths": (1e-2, 1e3),
    "thresholds": (1e-3, 1e3),
    "pooling": (0.0, 0.5),
    "blend": (0.0, 3.0),
    "rates": (0.05, 30.0),
    "momenta": (0.0, 3.0),
}


class Kind(StrEnum):
    """The kinds of picture that have constants of their own."""

    GREY = "grey"
    RGB = "rgb"
    MOSAIC = "mosaic"

    def __init__(self, value: str) -> None:
        self.channels = 1 if value == "grey" else 3  # of the picture that is descended; for a mosaic that is RGB

    def steps(self, asked: int) -> int:
        """A mosaic takes twice as many, since two thirds of its samples have no data term."""
        return 2 * asked if self is Kind.MOSAIC else asked


@dataclass(frozen=True, kw_only=True)
class Bank:
    """Four filters for each of C channels, and the steps that suit them. In colour, the channels are opponent ones.

    Attributes:
        filters: Each as a sum of the differences along the four directions, shape (C, 4, 4).
        behind: β in the difference along d, `x[p + d] − x[p] + β·(x[p − d] − x[p])`; shape (C, 4). With 0 it is a
            first difference, and with 1 a second.
        strengths: Each filter's weight in a flat region, in units of γ; shape (C, 4).
        widths: Its Huber width, in units of `MrfParams.huber`; shape (C, 4).
        thresholds: The response of the same filter of each channel that halves its weight, in units of
            `MrfParams.threshold`; shape (C, 4, C).
        pooling: a, for each filter; shape (C, 4). Its squared responses are averaged with the taps a, 1 − 2a and a,
            along rows and columns, before they are compared with the thresholds.
        blend: How far the descent's start lies from the heuristic picture, towards the middles of the intervals.
        rates: Each fitted step's length, over the longest that is safe for plain gradient descent; shape (C, steps).
        momenta: For each fitted step, the share of the last move that it repeats.
    """

    filters: Numbers
    behind: Numbers
    strengths: Numbers
    widths: Numbers
    thresholds: Numbers
    pooling: Numbers
    blend: float
    rates: Numbers
    momenta: Numbers

    def __post_init__(self) -> None:
        arrays = {name: _checked_array(getattr(self, name), name) for name in LIMITS}
        channels, steps = arrays["strengths"].size // FILTERS, arrays["momenta"].size
        if steps > MOST_FITTED_STEPS:
            raise SettingsError(f"at most {MOST_FITTED_STEPS} steps can have fitted rates, not {steps}")
        shapes = {
            "strengths": (channels, FILTERS),
            "filters": (channels, FILTERS, FILTERS),
            "behind": (channels, FILTERS),
            "widths": (channels, FILTERS),
            "thresholds": (channels, FILTERS, channels),
            "pooling": (channels, FILTERS),
            "blend": (),
            "rates": (channels, steps),
            "momenta": (steps,),
        }
        for name, shape in shapes.items():
            if arrays[name].shape != shape:
                raise SettingsError(f"{name} must have the shape {shape}, not {arrays[name].shape}")
            object.__setattr__(self, name, _as_tuples(arrays[name].tolist()))


@dataclass(frozen=True, kw_only=True)
class Banks:
    """The constants for one kind of picture.

    Attributes:
        whole: For a stream with all its subimages. It may have fewer steps than the others, and then ends early.
        sparse: For a prefix with almost none of them.
        dense: For one with almost all. A prefix's constants lie between these two, by its share of the subimages.
    """

    whole: Bank
    sparse: Bank
    dense: Bank

    def __post_init__(self) -> None:
        _build_parts(self, Bank)
        if len({len(it.filters) for it in (self.whole, self.sparse, self.dense)}) > 1:
            raise SettingsError("whole, sparse and dense must have the same numbers of channels")
        if not len(self.whole.momenta) <= len(self.sparse.momenta) == len(self.dense.momenta):
            raise SettingsError("sparse and dense must have the same numbers of steps, and whole no more")


@dataclass(frozen=True, kw_only=True)
class Prior:
    """A fitted prior for one M. It serves every N and overflow rule."""

    grey: Banks
    rgb: Banks
    mosaic: Banks

    def __post_init__(self) -> None:
        _build_parts(self, Banks)
        for kind in Kind:
            if len(self.of(kind).whole.filters) != kind.channels:
                raise SettingsError(f"{kind} needs filters for {kind.channels} channels")

    def of(self, kind: Kind) -> Banks:
        return getattr(self, kind)


def built(kind: Any, value: Any, name: str) -> Any:
    """`value` as a `kind`. It may be the mapping that JSON or `dataclasses.asdict` makes of one."""
    if isinstance(value, kind):
        return value
    names = [field.name for field in fields(kind)]
    if not isinstance(value, Mapping) or set(value) != set(names):
        raise SettingsError(f"{name} must hold {', '.join(names)}")
    try:
        return kind(**value)
    except SettingsError as error:
        raise error.about(name) from None


def _build_parts(owner: Any, kind: type) -> None:
    for field in fields(owner):
        object.__setattr__(owner, field.name, built(kind, getattr(owner, field.name), field.name))


def _checked_array(value: Any, name: str) -> np.ndarray:
    try:
        array = np.array(value)
    except ValueError:
        raise SettingsError(f"the rows of {name} differ in length") from None
    least, most = LIMITS[name]
    if array.dtype.kind not in "iuf" or not ((array >= least) & (array <= most)).all():
        raise SettingsError(f"{name} must be numbers from {least:g} to {most:g}")
    return array.astype(float)


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value
