"""`msdec.wrap_payloads`."""

from collections.abc import Sequence
from dataclasses import replace

from msdec.encoder.encode import new_header
from msdec.errors import SettingsError
from msdec.format.container import write_stream
from msdec.format.header import payload_limit, with_margin
from msdec.format.limits import MAX_SIDE
from msdec.format.settings import Coder, Layout, Quantiser, choose, whole_number

CORE_TABLE = 1  # the table in each core's ROM, whichever the software encoder has moved on to
_SIDES = range(1, MAX_SIDE + 1)


def wrap_payloads(
    payloads: Sequence[bytes],
    width: int,
    height: int,
    overflow: str = "carry",
    *,
    coder: str = "golomb",
    frame: int | None = None,
) -> bytes:
    """Put the output of an encoder core in a `.msh` container, as a sensor's firmware would.

    Args:
        payloads: The bytes of the nine subimages, in order. With fewer, the stream is a valid stopped one.
        width: Of the grey frame, in pixels.
        height: Likewise.
        overflow: The rule that the core was built with.
        coder: Likewise: "golomb" or "micro".
        frame: The number that the `micro` core was given, if it moves the pattern.
    """
    width, height = whole_number(width, _SIDES, "width"), whole_number(height, _SIDES, "height")
    header = new_header(width, height, Layout.GREY, Quantiser.checked(3, 3, overflow), choose(Coder, coder, "coder"))
    header = with_margin(replace(header, table=CORE_TABLE), frame)
    whole_number(len(payloads), range(1, 10), "the number of payloads")
    for subimage, payload in enumerate(payloads):
        if len(payload) > payload_limit(header, subimage):
            raise SettingsError(f"payload {subimage + 1} is too long for a frame of {width}×{height}")
    return write_stream(header, [bytes(payload) for payload in payloads])
