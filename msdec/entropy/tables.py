"""Loading a coder's frozen table."""

import hashlib
from functools import cache
from pathlib import Path

import numpy as np

from msdec.errors import MsdecError
from msdec.format.settings import Coder
from msdec.format.tables import DIGESTS, check_known


@cache
def load_table(coder: Coder, number: int) -> np.ndarray:
    """The entries of a table that has only int16 ones."""
    return np.frombuffer(table_bytes(coder, number), "<i2").astype(np.int32)


def table_bytes(coder: Coder, number: int) -> bytes:
    """The file, once it is known to be the one that the number stands for."""
    check_known(coder, number)
    path = Path(__file__).parent / coder / f"{coder}-{number}.bin"
    data = path.read_bytes()
    if hashlib.sha256(data).hexdigest() != DIGESTS[coder, number]:
        raise MsdecError(f"{path} is not table {number} of the {coder} coder: its hash differs; reinstall msdec")
    return data
