"""The CUDA path: the checks that need no GPU, each shown to catch a fault. `test_gpu.py` has those that need one."""

import importlib.util
import sys
import warnings
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
import torch
from kernel_checks import CASES, check_descents, check_kernels, check_refiner  # noqa: F401  # for the interpreter's code
from launches import META, BlockingUploads, CountingLink, Launch, recording, spilled_bytes
from support import METHODS, ROOT, lacking, python, scene
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import msdec
from msdec.engine.devices import CPU
from msdec.engine.engine import Engine
from msdec.engine.fleet import Fleet
from msdec.engine.job import prepare
from msdec.engine.request import Request
from msdec.kernels import cpu, select, verified
from msdec.kernels.probe import Probe
from msdec.kernels.verified import VerifiedKernels
from msdec.reconstruct.observation import Observation
from msdec.reconstruct.operations import DEFINITIONS

pytestmark = pytest.mark.slow


def interpreted(code):
    code = f"import launches; launches.quicken_interpreter()\n{code}"
    return python(code, TRITON_INTERPRET="1", MSDEC_KERNELS="triton")


@pytest.fixture
def triton():
    if not importlib.util.find_spec("triton"):
        lacking("needs Triton")
    return importlib.import_module("triton")


def variant(name, folder, old="", new=""):
    """A kernel's module, loaded from a copy with one edit."""
    source = (ROOT / f"msdec/kernels/cuda/{name}.py").read_text()
    assert old in source
    (path := folder / f"variant_{Path(name).name}.py").write_text(source.replace(old, new))
    spec = importlib.util.spec_from_file_location(path.stem, path)
    sys.modules[path.stem] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@pytest.mark.exhaustive
def test_the_interpreter_agrees_with_the_definitions_and_catches_a_wrong_border(triton, tmp_path):
    code = f"""
import dataclasses, pathlib, sys, pytest
sys.path.append({str(ROOT / "tests/kernels")!r})
import test_cuda as t
from msdec.kernels.cuda import OPERATIONS
for index, (shape, *settings) in enumerate(t.CASES):
    t.check_kernels(OPERATIONS, t.scene(*shape), *settings, ragged=index > 0)
# The interpreter takes long over a strip. These are just large enough to need two strips, across and down.
t.check_descents(OPERATIONS, t.scene(2, 31), 3, 3, "carry", 2)
t.check_descents(OPERATIONS, t.scene(26, 2), 4, 4, "subtract", 16, ragged=True)
t.check_descents(OPERATIONS, t.scene(2, 4, 3), 2, 2, "clamp", 3, ragged=True)
t.check_refiner(OPERATIONS, (14, 20, 4), (16, 16, 1), ragged=True, follows=True)
t.check_refiner(OPERATIONS, (11, 7, 1), (16, 16, 1), (2, 3, "subtract", 4), ragged=True)
t.check_refiner(OPERATIONS, (5, 7, 1), (16, 16, 1), (3, 3, "clamp", 7), denoises=True)
broken = t.variant("wls", pathlib.Path({str(tmp_path)!r}), "step + 1 < length", "step + 2 < length")
with pytest.raises(AssertionError, match="smooth"):
    t.check_kernels(dataclasses.replace(OPERATIONS, smooth=broken.smooth), t.scene(19, 5), 3, 3, "carry", 9)
print("agreed")
"""
    assert interpreted(code).split() == ["agreed"]


@pytest.mark.exhaustive
def test_the_interpreter_decodes_ans_bit_for_bit_and_flags_forgeries(triton):
    code = """
import kernel_checks
from msdec.kernels.cuda.ans.decoding import decode_payloads
print(kernel_checks.check_payloads(decode_payloads, "cpu"))
"""
    assert int(interpreted(code)) > 0


@pytest.mark.exhaustive
def test_the_probe_of_ans_catches_lanes_in_the_wrong_order(triton, tmp_path):
    code = f"""
import pathlib, sys, torch
sys.path.append({str(ROOT / "tests/kernels")!r})
import test_cuda as t
from msdec.kernels.cuda.ans import decoding
from msdec.kernels.payloads import sample_difference
print(sample_difference(decoding.decode_payloads, torch.device("cpu")).max().item())
change = "tl.where(is_low, 2, 0))", "tl.where(is_low, 2, 0), reverse=True)"
decoding.read_coded = t.variant("ans/rans", pathlib.Path({str(tmp_path)!r}), *change).read_coded
print(sample_difference(decoding.decode_payloads, torch.device("cpu")).max().item())
"""
    right, wrong = map(int, interpreted(code).split())
    assert right == 0 < wrong


def test_the_engine_in_the_interpreter_gives_the_cpus_pictures(triton):
    code = """
import os, warnings, msdec
from forging import assemble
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
    assert float(interpreted(code)) <= 1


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
    copies, entropy = (2, 70) if coder == "ans" else (1, 0)  # the payloads go up apart, and their faults come down
    assert len(few) == len(many) <= most + entropy
    assert (many.count("upload"), many.count("download")) == (copies, copies)
    assert len(left_there) <= len(many) + 64


@pytest.mark.parametrize("options", [{"channels": 3}, {"bayer": "RGGB"}])
@pytest.mark.parametrize(("method", "most"), [("fast", 15), ("mrf", 30), ("neural", 59)])
def test_colour_queues_as_little(triton, options, method, most):
    streams = [msdec.encode(scene(30, 40, options.get("channels", 1)), bayer=options.get("bayer"))]
    with recording() as decode:
        decode(streams, method)
        assert len(decode(streams, method)) <= most


def test_a_batch_for_training_queues_nothing_for_each_picture(triton):
    streams = [msdec.encode(scene(60 + index % 9, 70, 3), coder="ans", chroma="420") for index in range(64)]
    with recording() as decode:
        _, few, many = (decode(streams[:count], "mrf", to_host=False, size=(32, 32)) for count in (2, 2, 64))
    assert len(few) == len(many)


def test_a_network_queues_as_little_for_prefixes(triton):
    streams = [msdec.encode(scene(*shape)) for shape in [(30, 40, 3), (17, 9, 3)]]
    with recording() as decode:
        decode(streams, "neural", subimages=3)
        assert len(decode(streams, "neural", subimages=3)) <= 59


@pytest.mark.exhaustive
def test_new_sizes_compile_nothing_new(triton):
    keys = set()
    with recording() as decode:
        for index, stream in enumerate(mixed_streams(200, coder="ans")):
            method = ("fast", "mrf", "neural-lite")[index % 3]
            keys |= {it.key() for it in decode([stream], method) if isinstance(it, Launch)}
    assert max(Counter(name for name, _ in keys).values()) <= 3


@pytest.mark.exhaustive
def test_very_many_small_mosaics_keep_within_cudas_grid(triton):
    with recording() as decode:
        queued = decode([msdec.encode(scene(4, 4), bayer="RGGB")] * 16_384, "fast")
    assert 16_384 <= max(it.programs for it in queued if isinstance(it, Launch)) < 1 << 31  # a grid of one dimension


def test_a_table_of_extents_is_made_on_the_device(triton):
    from msdec.kernels.cuda.launch import table_for

    assert table_for(torch.empty(2, 1, 5, 7), None, 4).tolist() == [[5, 7, 4]] * 2
    with BlockingUploads() as watch:
        table_for(torch.empty(2, 1, 5, 7, device=META), None)
        assert not watch.calls
        torch.ones(3).to(META)
    assert watch.calls == ["to"]


class Precisions(TorchDispatchMode):
    """Notes, for each convolution and product, whether it may round to TF32."""

    def __init__(self):
        super().__init__()
        self.allowed = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if "convolution" in str(function):
            self.allowed.append(args[-1] if function.__name__.startswith("_convolution") else True)
        elif function.__name__.partition(".")[0] in ("mm", "bmm", "addmm") and args[0].is_meta:
            self.allowed.append(args[0].dtype == torch.float32)
        return function(*args, **kwargs or {})


def test_the_float32_fallback_does_not_use_tf32(triton):
    with recording() as decode, Precisions() as watch:
        (mix, *_) = (it for it in decode([msdec.encode(scene(9, 9))], "neural") if "mix_kernel" in repr(it)[:200])
    assert set(watch.allowed) == {False}
    assert "tf32" not in mix.compile(80).asm["ptx"]


@pytest.mark.parametrize("method", ["mrf", "neural-lite", "neural"])
def test_plain_pytorch_does_not_use_tf32_even_if_the_program_does(request, method):
    matmul = torch.backends.cuda.matmul
    request.addfinalizer(partial(setattr, matmul, "fp32_precision", matmul.fp32_precision))
    matmul.fp32_precision = "tf32"
    streams = [msdec.encode(scene(18, 18), bayer="RGGB", frame=number) for number in range(2)]
    with Precisions() as watch:
        msdec.SequenceDecoder(method, "meta", demosaic=True).decode(streams)
    assert set(watch.allowed) == {False}


def through(kernels, stream):
    """The picture of `fast`, by these kernels."""
    return msdec.nn.WLS().estimate(msdec.observe(stream, "cpu"), kernels.operations).picture


def test_threads_probe_a_kernel_once_and_a_lack_of_memory_is_not_held_against_it(triton):
    tries = []

    def smooth(values, *more):
        if values.shape[2] != 20:  # the probe's picture
            tries.append(None)
            torch.empty(1 << 50 if len(tries) == 1 else 0)
        return cpu.OPERATIONS.smooth(values, *more)

    kernels, stream = VerifiedKernels(replace(cpu.OPERATIONS, smooth=smooth), CPU), msdec.encode(scene(20, 20))
    with pytest.raises(RuntimeError, match="memory"):
        through(kernels, stream)
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda _: through(kernels, stream), range(8)))
    assert (len(tries), kernels.describe()) == (2, "the fused Triton kernels")


@pytest.mark.parametrize("channels", [1, 3, 4])
@pytest.mark.parametrize("block", [2, 3, 4])
def test_every_operation_has_a_probe_that_the_definition_can_run(channels, block):
    for name in vars(DEFINITIONS).keys() - {"solve_mrf"}:  # which has no Triton kernel
        assert getattr(Probe(CPU, channels, block), name)(DEFINITIONS).float().std() > 0, name


def test_a_wrong_kernel_is_reported_once_for_all_layouts(triton):
    wrong = replace(cpu.OPERATIONS, smooth=lambda *arguments: cpu.OPERATIONS.smooth(*arguments) + 9)
    kernels = VerifiedKernels(wrong, CPU)
    with warnings.catch_warnings(record=True, action="always") as caught:
        for channels in (1, 3):
            through(kernels, msdec.encode(scene(20, 20, channels)))
    assert ["the smooth kernel on cpu is off by 9" in str(it.message) for it in caught] == [True]
    assert kernels.describe().endswith("but the PyTorch fallback for smooth")


@pytest.mark.parametrize(
    ("fault", "remedy"),
    [("Failed to find C compiler.", "python3-dev"), ("cuda_utils.so: failed to map segment", "noexec")],
)
def test_a_triton_that_cannot_start_gives_one_warning_with_the_remedy(triton, fault, remedy):
    def broken(*_):
        raise RuntimeError(fault)

    kernels = VerifiedKernels(replace(cpu.OPERATIONS, **dict.fromkeys(vars(cpu.OPERATIONS), broken)), CPU)
    with warnings.catch_warnings(record=True, action="always") as caught:
        through(kernels, msdec.encode(scene(20, 20)))
        assert kernels.payload_decoder() is None
    assert [remedy in str(it.message) for it in caught] == [True]
    assert kernels.describe() == "the PyTorch fallback"


def test_the_first_grey_picture_compiles_five_kernels(triton, monkeypatch):
    from msdec.kernels import cuda

    launched = []

    def note(kernel, *arguments, grid, warmup, **options):
        launched.append(Launch(kernel, arguments, options, *grid).key())

    monkeypatch.setattr(triton.runtime.jit.JITFunction, "run", note)
    monkeypatch.setattr(verified, "_fault", lambda difference, _: difference() is None or None)
    monkeypatch.setattr(select, "_triton_on", cache(lambda device, _: VerifiedKernels(cuda.OPERATIONS, device)))
    monkeypatch.setattr("msdec.engine.catalogue.select_kernels", lambda *_: "triton")
    fleet, job = Fleet([Engine(META, link=CountingLink([]))]), prepare(msdec.encode(scene(99, 120)), Request())
    fleet.decode([job])
    assert fleet.would_decode_as_ans(job.header, job.request)
    assert len(set(launched)) == 5


def test_compiling_is_announced_and_a_cached_kernel_is_not(triton, monkeypatch, tmp_path):
    notices, launch = [], every_launch()["project_kernel"]
    monkeypatch.setattr(verified, "announce", lambda: notices.append(None))
    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    for _ in range(2):
        assert verified._fault(lambda: launch.compile(80) and torch.zeros(1), 0) is None
        assert len(notices) == 1


def every_launch(precision=torch.float32):
    streams = [msdec.encode(scene(30, 30, 3), coder="ans"), msdec.encode(scene(30, 30), bayer="RGGB")]
    streams.append(msdec.encode(scene(30, 30, 3), chroma="420"))
    with recording() as decode, patch("msdec.kernels.cuda.refine.precision_for", return_value=precision):
        queued = [it for method in ("fast", "mrf", "neural-lite") for it in decode(streams, method, demosaic=True)]
        queued += decode(streams, "heuristic") + decode(streams, "neural", subimages=4)
    return {it.kernel.__name__: it for it in queued if isinstance(it, Launch)}


@pytest.mark.one_in(5)
@pytest.mark.parametrize("capability", [80, 75, 89, 90, 120])
def test_the_kernels_compile_without_spills(triton, capability, tmp_path):
    launches = every_launch()
    sources = "".join(path.read_text() for path in (ROOT / "msdec/kernels/cuda").rglob("*.py"))
    assert len(launches) == sources.count("@kernel\n")
    halved = {name: it for name, it in every_launch(torch.float16).items() if it.key() != launches[name].key()}
    assert "mix_kernel" in halved
    for name, launch in [*launches.items(), *halved.items()]:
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
    "fault", [lambda seen, _: seen.low + torch.zeros(9), lambda seen, _: seen.low + seen.low.max().item()]
)
def test_meta_catches_a_stray_tensor_and_a_sync(monkeypatch, fault):
    monkeypatch.setattr(Observation, "project", fault)
    with OneDevice(), pytest.raises((AssertionError, RuntimeError), match=r"mixes devices|meta tensors"):
        msdec.decode(msdec.encode(scene(9, 9)), "mrf", "meta")
