"""Which frozen tables a header may name. `docs/format.md` gives their layout; each file lies beside its coder.

A stream names its table by a number. Streams in the field depend on every byte of it, so a released entry below
never changes: a better table gets the next number, and the encoder takes the highest.
"""

from msdec.errors import NewerVersionError
from msdec.format.settings import Coder

DIGESTS = {
    (Coder.GOLOMB, 1): "52a812da55b826a4665542a9a33c593eab34f9e58f00c7d022d8a6f85198a152",
    (Coder.RANGE, 1): "899e44eca966c57037852c324b93ef87ed0f65fef200bee5ff0681b7f9cc54a9",
    (Coder.ANS, 1): "7538672e639d41f9081e30e34fa7ce73e7fe4804ba813ab5fa608c9c9d2fe336",
    (Coder.MICRO, 1): "3c56e0a24fec67943f4c37da11ed3017e93e0e6f680ad93e817f2d23ba367d01",
}


def newest_table(coder: Coder) -> int:
    return max(number for owner, number in DIGESTS if owner is coder)


def check_known(coder: Coder, number: int) -> None:
    if (coder, number) not in DIGESTS:
        raise NewerVersionError(
            f"the stream needs table {number} of the {coder} coder, which this msdec lacks; upgrade msdec"
        )
