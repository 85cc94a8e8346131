"""A digest of everything that a kernel is compiled from: its code, the parts that it calls, and their constants.

Comments, docstrings and other functions in the same files are no part of it, so changing them compiles nothing.
"""

import hashlib
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np


def fingerprint(function: Callable[..., Any]) -> str:
    digest = hashlib.sha256(_compiler_digest())
    for fact in _facts(function, set()):
        digest.update(fact if isinstance(fact, bytes) else fact.encode())
    return digest.hexdigest()


@cache
def _compiler_digest() -> bytes:
    """This package generates code for the functions that kernels call, so all of it counts."""
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))).digest()


def _facts(value: Any, seen: set[int]) -> Iterator[str | bytes]:
    options = getattr(value, "targetoptions", {})
    value = getattr(value, "py_func", value)
    if isinstance(value, FunctionType):
        yield f"{value.__qualname__} {options.get('forceinline')}"
        if id(value) not in seen:
            seen.add(id(value))
            yield from _function_facts(value, seen)
    elif isinstance(value, tuple | list):
        yield f"{len(value)} items"
        for item in value:
            yield from _facts(item, seen)
    elif isinstance(value, type):
        yield f"{value.__qualname__} {getattr(value, '_fields', ())}"
        if hasattr(value, "_fields"):  # a named tuple, whose fields may be such again
            yield from _facts([it for it in value.__annotations__.values() if isinstance(it, type)], seen)
    elif isinstance(value, np.ndarray):
        yield from (f"{value.dtype} {value.shape}", value.tobytes())
    elif isinstance(value, int | float | str | np.generic | range | None):
        yield repr(value)
    else:  # a library's own
        yield getattr(value, "__name__", type(value).__name__)


def _function_facts(function: FunctionType, seen: set[int]) -> Iterator[str | bytes]:
    code = function.__code__
    yield code.co_code
    yield from _facts(
        [it for it in code.co_consts if it is not function.__doc__ and not isinstance(it, CodeType)], seen
    )
    yield from _facts([cell.cell_contents for cell in function.__closure__ or ()], seen)
    yield from _facts([function.__defaults__, *function.__annotations__.values()], seen)
    for name in code.co_names:
        value = function.__globals__.get(name)
        yield name
        yield from _facts(value, seen)
        if isinstance(value, ModuleType) and value is not np:
            yield from _facts([vars(value).get(it) for it in code.co_names], seen)
