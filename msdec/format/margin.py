"""The *margin*: lines of filler above and to the left of a picture, which move the shift pattern over it."""

from msdec.format.settings import Layout

FILLER = 128  # the margin's grey value


def margin_unit(layout: Layout) -> int:
    """Return the pixels that move every plane's pattern by a whole sample."""
    return 1 if layout in (Layout.GREY, Layout.RGB) else 2


def margin_for(frame: int, block: int, layout: Layout) -> tuple[int, int]:
    """Return a frame's margin in pixels, top and left. The order gives a pixel distant shifts in successive frames."""
    return (frame // block + frame) % block * margin_unit(layout), frame % block * margin_unit(layout)
