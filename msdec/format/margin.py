"""The *margin*: lines of filler above and to the left of a picture, which move the shift pattern over it."""

from msdec.format.settings import Layout

FILLER = 128  # the margin's grey value


def margin_sizes(block: int, layout: Layout) -> range:
    """Return the pixels that a side of the margin may have. They move every plane's pattern by whole samples."""
    unit = 1 if layout in (Layout.GREY, Layout.RGB) else 2
    return range(0, block * unit, unit)


def margin_for(frame: int, block: int, layout: Layout) -> tuple[int, int]:
    """Return a frame's margin in pixels, top and left. The order gives a pixel distant shifts in successive frames."""
    sizes = margin_sizes(block, layout)
    return sizes[(frame // block + frame) % block], sizes[frame % block]


def plane_margins(margin: tuple[int, int] | None, layout: Layout) -> list[tuple[int, int]]:
    """Return the margin in the samples of each plane."""
    top, left = margin or (0, 0)
    if layout is Layout.YCBCR420:
        return [(top, left), *[(top // 2, left // 2)] * 2]
    return [(top // 2, left // 2) if layout.is_bayer else (top, left)] * len(layout.planes)
