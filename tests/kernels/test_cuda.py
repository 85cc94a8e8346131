"""The CUDA path: three checks that need no GPU, each shown to catch a fault, and the tests that need one."""

import importlib.util
import os
import sys

import pytest
import torch
from kernel_checks import check_kernels
from support import METHODS, ROOT, as_array, decoded, gap, lacking, photograph, python, scene
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import msdec
from msdec.reconstruct.heuristic import neighbours
from msdec.reconstruct.mrf import DIRECTIONS
from msdec.reconstruct.observation import Observation

CASES = [
    ((1, 1), 3, 3, "carry", 9),
    ((7, 1, 3), 2, 2, "clamp", 3),
    ((1, 9), 3, 3, "carry", 2),
    ((19, 35), 4, 4, "subtract", 16),
]
KERNELS = {
    "heuristic": ("intersect_kernel", {"LANES": 512, "OFFSETS": neighbours(4)}),
    "wls": ("solve_kernel", {"LANES": 32}),
    "mrf": ("step_kernel", {"LANES": 512, "DIRECTIONS": DIRECTIONS}),
}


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
import dataclasses, pathlib, sys, warnings, pytest, msdec
sys.path.append({str(ROOT / "tests/kernels")!r})
import test_cuda as t
from msdec.kernels.cuda import OPERATIONS
for shape, *settings in t.CASES:
    t.check_kernels(OPERATIONS, t.scene(*shape), *settings)
warnings.simplefilter("error", msdec.MsdecWarning)
print(*msdec.decode(msdec.encode(t.scene(8, 9)), "fast", "cpu").shape)
broken = t.variant("heuristic", pathlib.Path({str(tmp_path)!r}), "(column < width)", "(column <= width)")
with pytest.raises(AssertionError, match="intersect"):
    t.check_kernels(dataclasses.replace(OPERATIONS, intersect=broken.intersect), t.scene(19, 5), 3, 3, "carry", 9)
"""
    assert python(code, TRITON_INTERPRET="1", MSDEC_KERNELS="triton").split() == ["1", "8", "9"]


def compile_for(triton, module, name, capability, ones=()):
    from triton.backends.compiler import GPUTarget
    from triton.compiler import ASTSource

    kernel, constants = getattr(module, KERNELS[name][0]), KERNELS[name][1] | dict.fromkeys(ones, 1)

    def kind(argument):
        if argument in constants:
            return "constexpr"
        pointer = "*u8" if argument in ("lows", "highs", "middles", "guide") else "*fp32"
        return {int: "i32", float: "fp32"}.get(kernel.fn.__annotations__[argument], pointer)

    source = ASTSource(kernel, {it: kind(it) for it in kernel.arg_names}, constants)
    return triton.compile(source, GPUTarget("cuda", capability, 32), {"num_warps": min(constants["LANES"] // 32, 4)})


@pytest.mark.parametrize("capability", [80, 90])
@pytest.mark.parametrize("name", KERNELS)
def test_the_kernels_compile(triton, name, capability):
    module = importlib.import_module(f"msdec.kernels.cuda.{name}")
    sizes = [it for it, kind in getattr(module, KERNELS[name][0]).fn.__annotations__.items() if kind is int]
    for ones in ((), sizes):  # a launch turns any size that is 1 into a constant
        compiled = compile_for(triton, module, name, capability, ones)
        assert compiled.asm["cubin"]
        assert compiled.metadata.shared <= 48 << 10


def test_compiling_catches_a_broken_kernel(triton, tmp_path):
    with pytest.raises(triton.CompilationError):
        compile_for(triton, variant("wls", tmp_path, "tl.arange(0, LANES)", "tl.arange(0, LANES - 1)"), "wls", 80)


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

    for shape, *settings in CASES:
        check_kernels(OPERATIONS, scene(*shape), *settings, device="cuda")
    streams = [msdec.encode(it) for it in (photograph(), photograph(), photograph(grey=False), scene(1, 1))]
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
