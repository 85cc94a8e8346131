"""The server's log, on standard error."""

import logging
import time
from collections import Counter

logger = logging.getLogger("msdec.service")

_QUIET_SECONDS = 5


class Recurring:
    """A rate-limited log: one line for each kind of error every few seconds, with a count."""

    def __init__(self) -> None:
        self._quiet_until: dict[str, float] = {}
        self._untold: Counter[str] = Counter()

    def log(self, kind: str, message: str, error: BaseException | None = None) -> None:
        if time.monotonic() < self._quiet_until.get(kind, 0):
            self._untold[kind] += 1
            return
        self._quiet_until[kind] = time.monotonic() + _QUIET_SECONDS
        untold = self._untold.pop(kind, 0)
        logger.error("msdec: %s%s", message, f" (and {untold} more like it before)" if untold else "", exc_info=error)
