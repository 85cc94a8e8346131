"""A part of a picture."""

from typing import NamedTuple


class Rectangle(NamedTuple):
    """`bottom` and `right` lie just outside it."""

    top: int
    bottom: int
    left: int
    right: int

    @property
    def height(self) -> int:
        return self.bottom - self.top

    @property
    def width(self) -> int:
        return self.right - self.left

    @property
    def slices(self) -> tuple[slice, slice, slice]:
        """Into a (C, H, W) picture."""
        return slice(None), slice(self.top, self.bottom), slice(self.left, self.right)

    def slices_in(self, outer: "Rectangle") -> tuple[slice, slice, slice]:
        """Into a (C, H, W) array that holds only `outer`."""
        rows = slice(self.top - outer.top, self.bottom - outer.top)
        return slice(None), rows, slice(self.left - outer.left, self.right - outer.left)

    def within(self, bounds: "Rectangle") -> "Rectangle":
        top, bottom = max(self.top, bounds.top), min(self.bottom, bounds.bottom)
        return Rectangle(top, bottom, max(self.left, bounds.left), min(self.right, bounds.right))

    def moved(self, down: int, across: int) -> "Rectangle":
        return Rectangle(self.top + down, self.bottom + down, self.left + across, self.right + across)
