"""The codec's settings, and the geometry that follows from them."""

import operator
from dataclasses import dataclass
from enum import StrEnum
from functools import cache
from typing import Any, Self, TypeVar

from msdec.errors import SettingsError

BITS = range(2, 7)
BLOCKS = range(2, 5)
ANS_BITS, ANS_BLOCK = range(2, 5), 3  # what the `ans` and `micro` coders cover

E = TypeVar("E", bound=StrEnum)


# The members of these three enums are in the order of their codes in the header. Only ever append.
class Overflow(StrEnum):
    """What happens to a pixel that its shift would take out of range."""

    CARRY = "carry"
    WRAP = "wrap"
    CLAMP = "clamp"
    SUBTRACT = "subtract"


class Coder(StrEnum):
    """The entropy coder."""

    GOLOMB = "golomb"
    RANGE = "range"
    ANS = "ans"
    MICRO = "micro"

    def covers(self, quantiser: "Quantiser") -> bool:
        if self in (Coder.GOLOMB, Coder.RANGE):
            return True
        has_rule = self is Coder.ANS or quantiser.overflow is Overflow.CARRY
        return has_rule and quantiser.bits in ANS_BITS and quantiser.block == ANS_BLOCK

    def check_covers(self, quantiser: "Quantiser") -> None:
        if not self.covers(quantiser):
            covered = "N = 3 with M = 2 to 4" + " under carry" * (self is Coder.MICRO)
            raise SettingsError(f"the {self} coder covers {covered}, not {quantiser.describe()}; use the range coder")


class Layout(StrEnum):
    """How the picture divides into planes, each of which gets the shift pattern.

    Attributes:
        channels: Of the decoded picture.
        planes: Each plane, in coding order, as an index into the (C, H, W) levels. The coders take 4:2:0 as one.
    """

    GREY = "grey"
    RGB = "rgb"
    RGGB = "RGGB"
    GRBG = "GRBG"
    GBRG = "GBRG"
    BGGR = "BGGR"
    YCBCR420 = "ycbcr420"

    def __init__(self, value: str) -> None:
        self.is_bayer = value.isupper()
        self.channels = 3 if value in ("rgb", "ycbcr420") else 1
        sites = [(0, slice(y, None, 2), slice(x, None, 2)) for y in (0, 1) for x in (0, 1)]
        colours = [(channel, slice(None), slice(None)) for channel in ((1, 0, 2) if value == "rgb" else (0,))]
        self.planes = tuple(sites if self.is_bayer else colours)


class Bayer(StrEnum):
    """The layouts that are mosaics, named by their top left 2×2 cell in reading order."""

    RGGB = "RGGB"
    GRBG = "GRBG"
    GBRG = "GBRG"
    BGGR = "BGGR"


class Chroma(StrEnum):
    """How a colour picture is sampled."""

    FULL = "444"  # as RGB
    HALVED = "420"


class Mode(StrEnum):
    """The channels that a decoded picture is to have, by torchvision's names."""

    UNCHANGED = "UNCHANGED"
    GRAY = "GRAY"
    RGB = "RGB"

    @classmethod
    def of(cls, value: object) -> "Mode":
        """From a user's argument, which may be one of torchvision's own enum."""
        return cls.UNCHANGED if value is None else choose(cls, getattr(value, "name", value), "mode")


def choose(kind: type[E], value: object, name: str) -> E:
    """The member of `kind` that `value` names, in any case."""
    member = _by_lower_case(kind).get(value.lower()) if isinstance(value, str) else None
    if member is None:
        raise SettingsError(f"{name} must be one of {', '.join(kind)}, not {value!r}")
    return member


@cache
def _by_lower_case(kind: type[E]) -> dict[str, E]:
    return {member.lower(): member for member in kind}


def whole_number(value: Any, allowed: range, name: str) -> int:
    """`value` as an int, if it is one of `allowed`."""
    if type(value) is int and value in allowed:
        return value
    if isinstance(value, bool) or not hasattr(value, "__index__") or operator.index(value) not in allowed:
        raise SettingsError(f"{name} must be a whole number from {allowed[0]} to {allowed[-1]}, not {value!r}")
    return operator.index(value)


@dataclass(frozen=True)
class Quantiser:
    """The lossy step's settings: M bits a pixel, an N×N pattern of shifts, and the overflow rule."""

    bits: int = 3
    block: int = 3
    overflow: Overflow = Overflow.CARRY

    @classmethod
    def checked(cls, bits: object, block: object, overflow: object) -> Self:
        """Build from a user's arguments."""
        return cls(
            whole_number(bits, BITS, "bits"),
            whole_number(block, BLOCKS, "block"),
            choose(Overflow, overflow, "overflow"),
        )

    def describe(self) -> str:
        """Name the settings for a message. The default overflow rule goes without saying."""
        return f"N = {self.block} with M = {self.bits}" + f" under {self.overflow}" * (self.overflow != Overflow.CARRY)

    @property
    def step(self) -> int:
        """Δ, the width of an interval in grey values."""
        return 256 >> self.bits

    @property
    def top(self) -> int:
        """The highest level."""
        return (1 << self.bits) - (self.overflow is not Overflow.CARRY)

    @property
    def open_levels(self) -> tuple[int, int]:
        """The level whose interval reaches down to 0 whatever its shift, and the one that reaches up to 255; or −1."""
        return 0 if self.overflow is Overflow.SUBTRACT else -1, self.top if self.overflow is Overflow.CLAMP else -1

    @property
    def subimages(self) -> int:
        return self.block**2

    def phase(self, subimage: int) -> tuple[int, int]:
        """Row and column of a subimage within the pattern; odd rows run right to left."""
        row, column = divmod(subimage, self.block)
        return row, self.block - 1 - column if row % 2 else column

    def subimage_at(self, y: int, x: int) -> int:
        """The subimage that holds a plane's pixel."""
        row, column = y % self.block, x % self.block
        return row * self.block + (self.block - 1 - column if row % 2 else column)

    def shift(self, subimage: int) -> int:
        """What is added to a pixel before quantising: δ of Eq. 3, or −δ under `subtract`."""
        delta = (2 * subimage * self.step + self.subimages) // (2 * self.subimages) % self.step
        return -delta if self.overflow is Overflow.SUBTRACT else delta


def interval(level: Any, shift: Any, step: Any) -> tuple[Any, Any]:
    """The first and last grey value that give `level` (Eq. 6), uncut by 0 and 255. For numbers, arrays and tensors."""
    first = level * step - shift
    return first, first + (step - 1)
