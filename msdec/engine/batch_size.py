"""Batch sizes, for every device. Never imports torch."""

from msdec.entropy.ans.stripes import stripes_of
from msdec.format.header import Header
from msdec.format.settings import Coder, Overflow

CPU_MEMORY = 128 << 20  # each thread's working memory, by default
DEVICE_MEMORY = 2 << 30  # a GPU's

HOST_BATCH = 1 << 19  # samples; a larger batch gains nothing, and would leave threads idle
_MOST_ON_HOST = 256  # members, however small
_DEVICE_BATCH = 1 << 23  # samples that the host decodes for a GPU, which needs more to be busy
_MOST_OTHER_MEMBERS = 1 << 16  # such as labels, which must not crowd a GPU's streams out
_SPARE = 1.0625  # a batch's room for those, beyond its stripes

# A GPU gives each `ans` stripe a warp or four, which run over two million instructions in series for 512×512 samples.
# A core of the host needs about eight million cycles for those, and a warp that waits for each result cannot be much
# quicker. So a GPU gains only by numbers. With fewer stripes than this, its 65 launches or more are not worth it.
FEWEST_STRIPES = 16
FULL_STRIPES = 256  # about two for each multiprocessor of a large GPU


def suits_device(header: Header) -> bool:
    """Say whether a GPU can decode the payloads. The host needs the levels to unwrap them, or to cover a margin."""
    return header.coder is Coder.ANS and header.overflow is not Overflow.WRAP and not any(header.margin or ())


def share_on_host(weight: int) -> float:
    """Return the share of a batch that a member of this many samples or bytes takes."""
    return max(weight / HOST_BATCH, 1 / _MOST_ON_HOST)


def share_on(devices: str, weight: int, header: Header | None, memory: int | None) -> float:
    """Do the same for the named devices, which may be remote. `header` is None if the member is not a stream.

    A GPU's batch has enough `ans` stripes to fill it, if their levels fit in half its budget.
    """
    if devices == "cpu":
        return share_on_host(weight)
    if header is None:
        return max(weight / DEVICE_MEMORY, 1 / _MOST_OTHER_MEMBERS)
    if not suits_device(header):
        return max(weight / _DEVICE_BATCH, 1 / FULL_STRIPES)
    return max(len(stripes_of(header)) / (FULL_STRIPES * _SPARE), 2 * weight / (memory or DEVICE_MEMORY))
