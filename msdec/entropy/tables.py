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
    """The table's int16 entries, once they are known to be the ones that the number stands for."""
    check_known(coder, number)
    path = Path(__file__).parent / coder / f"{coder}-{number}.bin"
    data = path.read_bytes()
    if hashlib.sha256(data).hexdigest() != DIGESTS[coder, number]:
        raise MsdecError(f"{path} is not table {number} of the {coder} coder: its hash differs; reinstall msdec")
    return np.frombuffer(data, "<i2").astype(np.int32)
