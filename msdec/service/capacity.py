"""The bound on the HTTP requests in flight. It belongs to the event loop, so it needs no lock."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeAlias

from msdec.service.config import BusyError

Claim: TypeAlias = Callable[[int], None]  # raises a request's claim to this many pixels, or refuses

_LEAST_PIXELS = 1 << 15  # what even the smallest request counts as, so that their number is bounded too
_SMALL_SHARE = 16  # a request is small if the budget holds this many of it; two of them are kept for small ones


class Capacity:
    """A budget of pixels. The largest claim counts as half of it at most, so it always leaves room for others."""

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._claims: dict[Claim, int] = {}
        self._waiting: set[Claim] = set()

    @property
    def used(self) -> int:
        return sum(self._claims.values())

    @contextmanager
    def claim(self, *, is_chunk: bool = False) -> Iterator[Claim]:
        """Claim room for a request. A claim that is alone always fits."""

        def raise_to(pixels: int) -> None:
            if pixels > self._claims.get(raise_to, 0):
                if not self._fits(pixels, raise_to, is_chunk):
                    raise BusyError("the server's queue is full; try again shortly")
                self._claims[raise_to] = pixels

        try:
            raise_to(_LEAST_PIXELS)
            yield raise_to
        finally:
            self._claims.pop(raise_to, None)

    @contextmanager
    def waiting(self, claim: Claim) -> Iterator[None]:
        """Mark a claim that ends only after later ones: a body, whose chunks claim in turn.

        A chunk is admitted if all other claims are such waiting uploads; otherwise they would deadlock.
        """
        self._waiting.add(claim)
        try:
            yield
        finally:
            self._waiting.remove(claim)

    def _fits(self, pixels: int, claim: Claim, is_chunk: bool) -> bool:
        others = {other: size for other, size in self._claims.items() if other is not claim}
        if not others or (is_chunk and others.keys() <= self._waiting):
            return True
        small = self._limit // _SMALL_SHARE
        room = self._limit if pixels <= small else self._limit - 2 * small
        excess = max(max(pixels, *others.values()) - self._limit // 2, 0)
        return pixels + sum(others.values()) - excess <= room
