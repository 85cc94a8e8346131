"""Results that are costly to make, or unsafe to make on two threads at once."""

import os
import threading
from collections.abc import Callable
from functools import lru_cache
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])

_lock = threading.RLock()


def once(function: F, most: int | None = None) -> F:
    """As `lru_cache`, but threads that ask together wait for one call. An exception is not remembered."""
    remembered = lru_cache(most)(function)

    @lru_cache(most)  # so that a known result never waits for the lock
    def in_turn(*arguments: Any) -> Any:
        with _lock:
            return remembered(*arguments)

    return cast(F, in_turn)


def _renew_lock() -> None:
    global _lock
    _lock = threading.RLock()


if hasattr(os, "register_at_fork"):  # a child must not inherit it from another thread
    os.register_at_fork(after_in_child=_renew_lock)
