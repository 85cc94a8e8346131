"""What a stop rule is given."""

from dataclasses import dataclass
from typing import Any

from msdec.format.header import Header


@dataclass(frozen=True)
class LiveFrame:
    """A frame after each subimage but the last.

    Attributes:
        header: Its `subimages` is how many have arrived.
        data: Those, as a valid stream.
        last_kept: This sensor's latest frame that was not stopped or cut, as a stream.
        memory: The rule's own, for this sensor. It is emptied whenever `last_kept` changes, and if memory runs short.
    """

    sensor: str
    header: Header
    data: bytes
    last_kept: bytes | None
    memory: dict[str, Any]
