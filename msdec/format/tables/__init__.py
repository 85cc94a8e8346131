"""The coders' frozen tables. `docs/format.md` gives their layout, and `make tables` fits them.

A stream names its table by a number. Streams in the field depend on every byte of it, so a released entry below
never changes: a better table gets the next number, and the encoder takes the highest.
"""

import hashlib
from functools import cache
from pathlib import Path

import numpy as np

from msdec.errors import MsdecError, NewerVersionError
from msdec.format.settings import Coder

DIGESTS = {
    (Coder.GOLOMB, 1): "52a812da55b826a4665542a9a33c593eab34f9e58f00c7d022d8a6f85198a152",
    (Coder.RANGE, 1): "899e44eca966c57037852c324b93ef87ed0f65fef200bee5ff0681b7f9cc54a9",
}


def newest_table(coder: Coder) -> int:
    return max(number for owner, number in DIGESTS if owner is coder)


def check_known(coder: Coder, number: int) -> None:
    if (coder, number) not in DIGESTS:
        raise NewerVersionError(
            f"the stream needs table {number} of the {coder} coder, which this msdec lacks; upgrade msdec"
        )


@cache
def load_table(coder: Coder, number: int) -> np.ndarray:
    """The table's int16 entries, once they are known to be the ones that the number stands for."""
    check_known(coder, number)
    path = Path(__file__).with_name(f"{coder}-{number}.bin")
    data = path.read_bytes()
    if hashlib.sha256(data).hexdigest() != DIGESTS[coder, number]:
        raise MsdecError(f"{path} is not table {number} of the {coder} coder: its hash differs; reinstall msdec")
    return np.frombuffer(data, "<i2").astype(np.int32)
