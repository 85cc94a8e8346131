"""Where compiled kernels are kept, and telling the user when one has to be compiled.

Numba's own cache ignores a folder that it cannot write to, even one that holds every kernel. A container that ran
`msdec warm` when it was built, and runs read-only, would then compile everything in each process.

It also keys a kernel on its own file alone, and so misses a change to what the kernel inlines from another. Here the
key is the kernel's fingerprint. That may depend on the processor, so each kind of processor has files of its own.
Otherwise the nodes of a cluster that share a home folder would keep replacing each other's kernels.
"""

import pickle
import sys
import threading
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import numba
from numba.core import caching, registry

from msdec.jit.fingerprint import fingerprint

NOTICE = "msdec: compiling kernels; this happens once, and `msdec warm` does it ahead of time"

# What loading an index raises if it is cut, or names a class that another version of msdec had.
_STALE = (AttributeError, ImportError, EOFError, pickle.UnpicklingError)

_announced = threading.Event()


def stay_quiet() -> None:
    """Give no notice of compiling."""
    _announced.set()


def announce() -> None:
    """Say that kernels are being compiled, once in a process."""
    if not _announced.is_set() and sys.stderr is not None:
        _announced.set()
        print(NOTICE, file=sys.stderr, flush=True)


def _adapted(locator: Any) -> type:
    class Locator(locator):
        def __init__(self, function: Callable[..., Any], file: str) -> None:
            super().__init__(function, file)
            self._function = function

        def get_source_stamp(self) -> str:
            return fingerprint(self._function)

        def get_disambiguator(self) -> str:
            processor = registry.cpu_target.target_context.codegen().magic_tuple()
            return f"{super().get_disambiguator()}-{zlib.crc32(repr(processor).encode()):08x}"

        def ensure_cache_path(self) -> None:
            try:
                super().ensure_cache_path()
            except OSError:
                if not any(Path(self.get_cache_path()).glob("*.nbi")):
                    raise

    return Locator


class _Places(caching.CompileResultCacheImpl):
    _locator_classes: ClassVar = [
        _adapted(locator)
        for locator in caching.CacheImpl._locator_classes
        if locator.__name__.lstrip("_").startswith(("UserProvided", "InTree", "UserWide"))
    ]


class _DiskCache(caching.Cache):
    _impl_class = _Places

    def load_overload(self, *key: Any) -> Any:
        try:
            compiled = super().load_overload(*key)
        except _STALE:
            compiled = None
            with suppress(OSError):
                self.flush()
        if compiled is None:
            announce()
        return compiled

    def save_overload(self, *entry: Any) -> None:
        with suppress(OSError, *_STALE):  # read-only, or full
            super().save_overload(*entry)


class _NoCache(caching.NullCache):
    def load_overload(self, *_: Any) -> None:
        announce()


class KernelCache:
    """Is set up at a kernel's first call. Only by then is everything that the kernel uses sure to be defined."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    @cached_property
    def _cache(self) -> Any:
        if numba.config.BOUNDSCHECK:  # the cache is not keyed on it, so a checked run must neither read nor fill it
            return _NoCache()
        try:
            return _DiskCache(self._function)
        except RuntimeError:  # a read-only install and no home folder
            return _NoCache()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._cache, name)
