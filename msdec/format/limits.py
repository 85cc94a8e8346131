"""The sizes that msdec accepts. Each is checked before memory is taken; `docs/input.md` lists them for users."""

from msdec.errors import LimitError
from msdec.format.settings import whole_number

MAX_PIXELS = 1 << 28  # 268 megapixels; `max_pixels` changes it
MAX_SIDE = 1 << 20
MAX_METADATA = 1 << 24  # bytes of optional header fields, in all
MAX_PNG_TEXT = 1 << 26  # bytes of text chunks, once inflated; Pillow has the same limit for their sum
MAX_MEMBER = 1 << 30  # bytes of one file in a batch, alone or in an archive; holds MAX_PIXELS of uncompressed RGB


def pixel_limit(max_pixels: int | None) -> int:
    """The limit in force, for a user's `max_pixels` argument."""
    return MAX_PIXELS if max_pixels is None else whole_number(max_pixels, range(1, 1 << 63), "max_pixels")


def check_size(width: int, height: int, max_pixels: int | None = None) -> None:
    """Refuse a picture that is too large."""
    if max(width, height) > MAX_SIDE:
        raise LimitError(f"{width}×{height} has a side over the limit of {MAX_SIDE:,} pixels")
    if width * height > (limit := pixel_limit(max_pixels)):
        raise LimitError(
            f"{width}×{height} is over the limit of {limit:,} pixels; if you trust it, raise max_pixels (--max-pixels)"
        )


def most_inflated(packed: int) -> int:
    """How many bytes may come of `packed` ones of zstd or Deflate64, whose own ratios have no useful bound."""
    return (1 << 28) + 200 * packed
