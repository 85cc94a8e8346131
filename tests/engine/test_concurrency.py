"""Threads, processes, and other compilers' settings."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from kernel_checks import digest
from support import METHODS, python, scene
from torch.utils.data import DataLoader

import msdec

pytestmark = pytest.mark.slow

STREAMS = [msdec.encode(scene(40 + seed, 50, 1 + 2 * (seed % 2), seed)) for seed in range(8)]


@pytest.mark.parametrize("method", METHODS)
def test_eight_threads_share_a_decoder(method):
    expected, decoder = msdec.decode(STREAMS, method, "cpu", threads=1), msdec.Decoder(method, "cpu", threads=3)
    with ThreadPoolExecutor(8) as pool:
        assert all(all(map(torch.equal, it, expected)) for it in pool.map(decoder.decode, [STREAMS] * 8))


def test_the_callers_modes_do_not_matter():
    expected = msdec.decode(STREAMS, "neural", "cpu")
    with torch.inference_mode(), torch.autocast("cpu"):
        assert all(map(torch.equal, msdec.decode(STREAMS, "neural", "cpu", threads=2), expected))
        assert torch.equal(msdec.decode(STREAMS[0], "neural", "cpu"), expected[0])


@pytest.mark.one_in(3)
@pytest.mark.parametrize(("context", "shards"), [("fork", 1), ("fork", 2), ("spawn", 1)])
def test_loader_workers_yield_each_sample_once(tmp_path, context, shards):
    for index, stream in enumerate(STREAMS):
        (tmp_path / str(index % shards)).mkdir(exist_ok=True)
        (tmp_path / str(index % shards) / f"{index}.msh").write_bytes(stream)
        (tmp_path / str(index % shards) / f"{index}.cls").write_text("1")
    expected = msdec.decode(STREAMS, device="cpu", threads=2)
    dataset = msdec.ArchiveDataset(sorted(tmp_path.iterdir()), threads=2)
    loader = DataLoader(dataset, None, num_workers=2, multiprocessing_context=context, timeout=120)
    names, pictures = zip(*sorted(loader, key=lambda it: it[0]), strict=True)
    assert names == tuple(f"{index}.msh" for index in range(8))
    assert all(map(torch.equal, pictures, expected))


def test_no_global_setting_changes_and_a_fork_still_works():
    code = """
import logging, multiprocessing, numpy, torch, msdec, support
def state():
    root = logging.getLogger()
    return (torch.get_num_threads(), torch.is_grad_enabled(), torch.get_rng_state().tolist(), numpy.geterr(),
            numpy.random.get_state()[1].tolist(), root.level, root.handlers[:])
def work(is_child):
    picture = msdec.decode(msdec.encode(support.scene(300, 300)), "neural", "cpu")
    # A parallel sum of the test's own in the parent would hang the child, whatever msdec did.
    return int((picture if is_child else picture.numpy()).sum())
before, here = state(), work(0)
print(before == state(), multiprocessing.get_context("fork").Pool(1).map_async(work, [1]).get(100) == [here])
"""
    assert python(code, OMP_NUM_THREADS="2").split() == ["True", "True"]


@pytest.mark.parametrize("environment", [{"NUMBA_DISABLE_JIT": "1"}, {"NUMBA_CPU_NAME": "generic"}])
@pytest.mark.exhaustive
def test_the_bytes_do_not_depend_on_the_compiler(environment):
    code = """
import kernel_checks
from msdec.kernels.cpu import OPERATIONS
kernel_checks.check_refiner(OPERATIONS, (11, 14, 1), (16, 32, 1), tolerance=0.25)
print(kernel_checks.digest())
"""
    assert python(code, **environment).strip() == digest()


def test_the_kernels_are_right_as_plain_python():
    code = """
import kernel_checks, support, msdec
from msdec.kernels.cpu import OPERATIONS
kernel_checks.check_kernels(OPERATIONS, support.scene(9, 18), 3, 3, "clamp", 7)
print(*msdec.decode(msdec.encode(support.scene(9, 18), coder="golomb")).shape)
"""
    assert python(code, NUMBA_DISABLE_JIT="1").split() == ["1", "9", "18"]
