"""Compiling, and not having to."""

import subprocess
from collections import namedtuple

import numpy as np
import pytest
from pictures import saved
from support import MSDEC, python, scene

from msdec.jit import cache, kernel, simd
from msdec.jit.fingerprint import fingerprint

pytestmark = pytest.mark.slow


def test_kernels_compile_where_nothing_can_be_cached(monkeypatch):
    monkeypatch.setattr(cache._Places, "_locator_classes", [])
    assert kernel(lambda value: value + 1)(1) == 2


def test_the_notice_comes_once_and_a_read_only_cache_serves(tmp_path):
    (tmp_path / "two.py").write_text(
        "from msdec.jit import kernel\n@kernel\ndef a(x): return x\n@kernel\ndef b(x): return -x\n"
    )
    code = f"""
import sys, tempfile
sys.path.append({str(tmp_path)!r})
sys.stderr = sys.stdout
def read_only(*_, **__):
    raise PermissionError
{{}}
import two
two.a(1), two.b(1)
"""
    assert python(code.format(""), NUMBA_CACHE_DIR=str(tmp_path)).splitlines() == [cache.NOTICE]
    assert python(code.format("tempfile.TemporaryFile = read_only"), NUMBA_CACHE_DIR=str(tmp_path)) == ""


def test_processors_that_share_a_cache_keep_their_own_kernels(tmp_path):
    """As a cluster's nodes do in a shared home folder. A kernel's constants may differ between them."""
    (tmp_path / "own.py").write_text(
        "import os\nfrom msdec.jit import kernel\nNODE = int(os.environ['NODE'])\n@kernel\ndef node(): return NODE\n"
    )
    code = "import sys; sys.stderr = sys.stdout; import own; print(own.node())"
    shared = {"PYTHONPATH": str(tmp_path), "NUMBA_CACHE_DIR": str(tmp_path)}
    nodes = [{"NODE": "1"}, {"NODE": "2", "NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}]
    said = [python(code, **shared, **node).splitlines() for node in nodes * 2]
    assert said == [[cache.NOTICE, "1"], [cache.NOTICE, "2"], ["1"], ["2"]]


@pytest.mark.exhaustive
def test_after_warming_no_command_compiles_anything(tmp_path):
    assert subprocess.run([*MSDEC, "warm"]).returncode == 0
    (tmp_path / "grey.png").write_bytes(saved(scene(31, 401), "PNG"))
    (tmp_path / "rgb.png").write_bytes(saved(np.asfortranarray(scene(1, 1, 3)), "PNG"))
    code = f"""
import itertools, os, sys, msdec
from msdec.jit import cache
from numba.core.dispatcher import Dispatcher
os.chdir({str(tmp_path)!r})
settings = [{{}}, dict(bits=6, block=4), dict(bits=2, block=2, coder="golomb"), dict(coder="ans", bits=4)]
for name, options, rule in itertools.product(["grey.png", "rgb.png"], settings, ["wrap", "subtract"]):
    for bayer in {{None, "BGGR" if name == "grey.png" else None}}:
        stream = msdec.encode(name, overflow=rule, bayer=bayer, **options)
        msdec.repack(stream, "range")
        for method in ["heuristic", "fast", "mrf"] + ["neural-lite", "neural"] * ("block" not in options):
            for subimages, memory in [(None, None), (2, 99_999)]:
                msdec.decode([stream] * 2, method, "cpu", subimages, demosaic=True, memory=memory)
modules = [module for name, module in list(sys.modules.items()) if name.startswith("msdec")]
kernels = {{it for module in modules for it in vars(module).values() if isinstance(it, Dispatcher)}}
print(cache._announced.is_set(), *[it.__name__ for it in kernels if it.stats.cache_path and len(it.signatures) > 1])
"""
    assert python(code).split() == ["False", "_descend"]  # which has one for int16 and one for float32


def test_a_cache_from_another_version_is_replaced(tmp_path):
    source = "from typing import NamedTuple\nfrom msdec.jit import kernel\n@kernel\ndef first(it): return it.x\n"
    for name in ("Old", "New"):
        (tmp_path / "own.py").write_text(f"{source}class {name}(NamedTuple): x: int\n")
        code = f"import sys; sys.dont_write_bytecode = True; import own; print(own.first(own.{name}(7)))"
        assert python(code, PYTHONPATH=str(tmp_path), NUMBA_CACHE_DIR=str(tmp_path)) == "7\n"


def test_a_kernel_is_compiled_again_only_when_something_that_it_uses_changes(tmp_path):
    (tmp_path / "outer.py").write_text(
        "from inner import value\nfrom msdec.jit import kernel\n@kernel\ndef answer(): return value()\n"
    )
    code = "import sys; sys.dont_write_bytecode = True; sys.stderr = sys.stdout; import outer; print(outer.answer())"
    for constant, factor, unused, compiles in [
        (1, 1, "", True),
        (1, 1, "x = 5  # a remark", False),
        (2, 1, "", True),
        (2, 3, "", True),
    ]:
        (tmp_path / "constants.py").write_text(f"CONSTANT = {constant}\n")
        (tmp_path / "inner.py").write_text(
            f"from constants import CONSTANT\nfrom msdec.jit import inline\n{unused}\n"
            f"@inline\ndef value(): return {factor} * CONSTANT\n"
        )
        said = python(code, PYTHONPATH=str(tmp_path), NUMBA_CACHE_DIR=str(tmp_path)).splitlines()
        assert said == [cache.NOTICE] * compiles + [str(constant * factor)]


def test_a_fingerprint_follows_closures_arrays_and_the_fields_of_tuples():
    def made(lanes=8, table=(1, 2), fields="x y"):
        load, table, kind = simd.loader(lanes), np.array(table), namedtuple("Pair", fields)
        return fingerprint(lambda: kind(load(table, 0), 0))

    assert made() == made()
    assert len({made(), made(lanes=16), made(table=(1, 3)), made(fields="y x")}) == 4
