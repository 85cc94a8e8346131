"""The CUDA path: the checks that need no GPU, each shown to catch a fault, and the tests that need one."""

import importlib.util
import os
import sys
from collections import Counter

import numpy as np
import pytest
import torch
from kernel_checks import CASES, check_kernels, check_payloads, check_refiner
from launches import Launch, recording, spilled_bytes
from support import METHODS, ROOT, as_array, decoded, gap, lacking, photograph, python, scene
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import msdec
from msdec.reconstruct.observation import Observation

INTERPRETER = {"TRITON_INTERPRET": "1", "MSDEC_KERNELS": "triton"}


@pytest.fixture
def triton():
    if not importlib.util.find_spec("triton"):
        lacking("needs Triton")
    return importlib.import_module("triton")


def variant(name, folder, old="", new=""):
    """A kernel's module, loaded from a copy with one edit."""
    source = (ROOT / f"msdec/kernels/cuda/{name}.py").read_text()
    assert old in source
    (path := folder / f"variant_{name}.py").write_text(source.replace(old, new))
    spec = importlib.util.spec_from_file_location(path.stem, path)
    sys.modules[path.stem] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def test_the_interpreter_agrees_with_the_definitions_and_catches_a_wrong_border(triton, tmp_path):
    code = f"""
import dataclasses, pathlib, sys, pytest
sys.path.append({str(ROOT / "tests/kernels")!r})
import test_cuda as t
from msdec.kernels.cuda import OPERATIONS
for index, (shape, *settings) in enumerate(t.CASES):
    t.check_kernels(OPERATIONS, t.scene(*shape), *settings, ragged=index > 0)
t.check_refiner(OPERATIONS, (14, 20, 4), (16, 16, 1), ragged=True, follows=True)
t.check_refiner(OPERATIONS, (11, 7, 1), (16, 16, 1), (2, 3, "subtract", 4), ragged=True)
broken = t.variant("wls", pathlib.Path({str(tmp_path)!r}), "step + 1 < length", "step + 2 < length")
with pytest.raises(AssertionError, match="smooth"):
    t.check_kernels(dataclasses.replace(OPERATIONS, smooth=broken.smooth), t.scene(19, 5), 3, 3, "carry", 9)
print("agreed")
"""
    assert python(code, **INTERPRETER).split() == ["agreed"]


def test_the_interpreter_decodes_ans_bit_for_bit_and_flags_forgeries(triton):
    code = """
import kernel_checks
from msdec.kernels.cuda.ans import decode_payloads
print(kernel_checks.check_payloads(decode_payloads, "cpu"))
"""
    assert int(python(code, **INTERPRETER)) > 0


def test_the_engine_in_the_interpreter_gives_the_cpus_pictures(triton):
    code = """
import os, warnings, msdec
from fuzz import assemble
from reference_decoder import records
from support import scene, gap
warnings.simplefilter("error", msdec.MsdecWarning)
streams = [msdec.encode(scene(*shape), coder="ans") for shape in [(8, 9), (5, 12)]] + [msdec.encode(scene(9, 4))]
header, *payloads = records(streams[0])
streams.append(assemble([header, *payloads[:2], b"\\xff" * len(payloads[2])]))
ours = msdec.decode(streams, "fast", "cpu", allow_partial=True)
del os.environ["MSDEC_KERNELS"]
print(max(map(gap, ours, msdec.decode(streams, "fast", "cpu", allow_partial=True))))
"""
    assert float(python(code, **INTERPRETER)) <= 1


def mixed_streams(count, seed=0, largest=160, **options):
    sizes = np.random.default_rng(seed).integers(1, largest, (count, 2))
    return [msdec.encode(scene(*size), **options) for size in sizes]


@pytest.mark.parametrize("coder", ["range", "ans"])
@pytest.mark.parametrize(("method", "most"), [("fast", 15), ("mrf", 30), ("neural-lite", 59), ("neural", 59)])
def test_a_batch_of_mixed_sizes_queues_little_however_large_it_is(triton, method, most, coder):
    with recording() as decode:
        decode(mixed_streams(1, coder=coder), method)
        few, many = (decode(mixed_streams(count, coder=coder), method) for count in (2, 64))
        left_there = decode(mixed_streams(64, coder=coder), method, to_host=False)
    assert len(few) == len(many) <= most
    assert (many.count("upload"), many.count("download")) == (1, 1)
    assert len(left_there) <= len(many) + 64


@pytest.mark.parametrize("options", [{"channels": 3}, {"bayer": "RGGB"}])
@pytest.mark.parametrize(("method", "most"), [("fast", 15), ("mrf", 30), ("neural", 59)])
def test_colour_queues_as_little(triton, options, method, most):
    streams = [msdec.encode(scene(30, 40, options.get("channels", 1)), coder="ans", bayer=options.get("bayer"))]
    with recording() as decode:
        decode(streams, method)
        assert len(decode(streams, method)) <= most


def test_a_network_queues_as_little_for_prefixes(triton):
    streams = [msdec.encode(scene(*shape), coder="ans") for shape in [(30, 40, 3), (17, 9, 3)]]
    with recording() as decode:
        decode(streams, "neural", subimages=3)
        assert len(decode(streams, "neural", subimages=3)) <= 59


def test_new_sizes_compile_nothing_new(triton):
    keys = set()
    with recording() as decode:
        for index, stream in enumerate(mixed_streams(200, coder="ans")):
            method = ("fast", "mrf", "neural-lite")[index % 3]
            keys |= {it.key() for it in decode([stream], method) if isinstance(it, Launch)}
    assert max(Counter(name for name, _ in keys).values()) <= 3


def every_launch():
    streams = [msdec.encode(scene(30, 30, 3), coder="ans"), msdec.encode(scene(30, 30), bayer="RGGB")]
    with recording() as decode:
        queued = [it for method in ("fast", "mrf", "neural-lite") for it in decode(streams, method, demosaic=True)]
        queued += decode(streams, "heuristic") + decode(streams, "neural", subimages=4)
    return {it.kernel.__name__: it for it in queued if isinstance(it, Launch)}


@pytest.mark.parametrize("capability", [80, 90])
def test_the_kernels_compile_without_spills(triton, capability, tmp_path):
    launches = every_launch()
    sources = "".join(path.read_text() for path in (ROOT / "msdec/kernels/cuda").glob("*.py"))
    assert len(launches) == sources.count("@kernel\n")
    for name, launch in launches.items():
        compiled = launch.compile(capability)
        assert compiled.metadata.shared <= 48 << 10, name
        assert spilled_bytes(compiled, tmp_path) == 0, name


def test_compiling_catches_a_broken_kernel(triton, tmp_path):
    broken = variant("wls", tmp_path, "tl.arange(0, LANES)", "tl.arange(0, LANES - 1)")
    with pytest.raises(triton.CompilationError):
        every_launch()["solve_kernel"]._replace(kernel=broken.solve_kernel).compile(80)


class OneDevice(TorchDispatchMode):
    """Refuses an operation that mixes devices. On `meta`, anything that waits for a value fails by itself."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        devices = {it.device for it in tree_leaves((args, kwargs)) if isinstance(it, torch.Tensor) and it.ndim}
        assert len(devices) <= 1, f"{function} mixes devices"
        return function(*args, **kwargs or {})


@pytest.mark.parametrize("method", METHODS)
def test_no_stray_tensor_or_host_sync_on_meta(method):
    streams = [
        msdec.encode(scene(20, 22, 3), overflow="clamp"),
        msdec.encode(scene(9, 11), overflow="wrap", bayer="RGGB"),
    ]
    decoder = msdec.Decoder(method, "meta", demosaic=True)
    with OneDevice():
        pictures = decoder.decode(streams) + decoder.decode(streams, subimages=4)
    assert [(it.device.type, *it.shape) for it in pictures] == [("meta", 3, 20, 22), ("meta", 3, 9, 11)] * 2


@pytest.mark.parametrize(
    "fault", [lambda seen: seen.low + torch.zeros(9), lambda seen: seen.low + seen.low.max().item()]
)
def test_meta_catches_a_stray_tensor_and_a_sync(monkeypatch, fault):
    monkeypatch.setattr(Observation, "centres", fault)
    with OneDevice(), pytest.raises((AssertionError, RuntimeError), match=r"mixes devices|meta tensors"):
        msdec.decode(msdec.encode(scene(9, 9)), "mrf", "meta")


@pytest.mark.cuda
@pytest.mark.filterwarnings("error::msdec.MsdecWarning")
@pytest.mark.parametrize("method", METHODS)
def test_a_gpu_gives_the_cpus_pictures(method):
    from msdec.kernels.cuda import OPERATIONS
    from msdec.kernels.cuda.ans import decode_payloads

    for shape, *settings in CASES:
        check_kernels(OPERATIONS, scene(*shape), *settings, device="cuda", ragged=True)
    check_refiner(OPERATIONS, (14, 20, 4), (16, 16, 1), device="cuda", ragged=True)
    check_payloads(decode_payloads, "cuda")
    pictures = photograph(), photograph(), photograph(grey=False), scene(1, 1), scene(1100, 1000)
    streams = [msdec.encode(it, coder=coder) for it in pictures for coder in ("range", "ans")]
    for stream, picture in zip(streams, msdec.decode(streams, method, "cuda"), strict=True):
        assert picture.is_cuda
        assert gap(as_array(picture), decoded(stream, method)) <= 1


@pytest.mark.cuda
def test_a_thousand_calls_keep_no_memory():
    decoder, stream = msdec.Decoder("mrf", "cuda"), msdec.encode(photograph())
    decoder.decode(stream)
    before = torch.cuda.memory_allocated()
    for _ in range(1000):
        decoder.decode(stream)
    assert torch.cuda.memory_allocated() == before


@pytest.mark.cuda
def test_a_callers_own_stream():
    streams = [msdec.encode(scene(300, 300, seed=seed)) for seed in range(20)]
    with torch.cuda.stream(torch.cuda.Stream()):
        torch.cuda._sleep(10**8)  # so that uploads run well ahead of the solves
        pictures = [as_array(it) for it in [msdec.decode(stream, "mrf", "cuda") for stream in streams]]
    assert all(gap(picture, decoded(stream)) <= 1 for picture, stream in zip(pictures, streams, strict=True))


@pytest.mark.cuda
@pytest.mark.parametrize("method", METHODS)
def test_a_second_device(method):
    if torch.cuda.device_count() < 2:
        (pytest.fail if os.environ.get("MSDEC_REQUIRE_CUDA") == "1" else pytest.skip)("needs two CUDA devices")
    picture = msdec.decode(stream := msdec.encode(photograph()), method, "cuda:1")
    assert (picture.device.index, torch.cuda.current_device()) == (1, 0)
    assert gap(as_array(picture), decoded(stream, method)) <= 1
