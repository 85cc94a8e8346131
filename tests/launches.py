"""Watching what the CUDA path would queue, on the `meta` device, and compiling it without a GPU."""

import dataclasses
import functools
import re
import subprocess
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from msdec.engine.catalogue import Catalogue
from msdec.engine.engine import Engine
from msdec.engine.job import prepare
from msdec.engine.request import Request
from msdec.engine.stack import Stack
from msdec.engine.transfer import Download, PlainLink

META = torch.device("meta")


class Launch(NamedTuple):
    kernel: object
    arguments: tuple
    options: dict
    programs: int

    def specialised(self, capability=80):
        """What Triton's own launcher would make of the arguments, which decides whether it compiles anew."""
        from triton.backends.compiler import GPUTarget
        from triton.compiler import make_backend
        from triton.runtime.jit import create_function_from_signature

        target = GPUTarget("cuda", capability, 32)
        backend = make_backend(target)
        binder = create_function_from_signature(self.kernel.signature, self.kernel.params, backend)
        return target, backend, *binder(*self.arguments, **self.options)

    def key(self):
        return self.kernel.__name__, repr(self.specialised()[3:])

    def compile(self, capability):
        import triton
        from triton.compiler import ASTSource

        target, backend, bound, specialisation, options = self.specialised(capability)
        options, *source = self.kernel._pack_args(backend, self.options, bound, specialisation, options)
        return triton.compile(ASTSource(self.kernel, *source), target, options.__dict__)


def spilled_bytes(compiled, folder):
    from triton.backends.nvidia.compiler import get_ptxas

    (source := folder / "kernel.ptx").write_text(ptx := compiled.asm["ptx"])
    architecture = re.search(r"\.target (\w+)", ptx)[1]
    command = [
        get_ptxas(compiled.metadata.target.arch).path,
        "-v",
        f"-arch={architecture}",
        source,
        "-o",
        folder / "kernel.o",
    ]
    log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    return sum(map(int, re.search(r"(\d+) bytes spill stores, (\d+) bytes spill loads", log).groups()))


class CountingLink(PlainLink):
    def __init__(self, queued):
        super().__init__(META)
        self.queued = queued

    def upload(self, staged):
        self.queued.append("upload")
        return torch.empty_like(staged, device=META)

    def download(self, tensor):
        self.queued.append("download")
        return Download(torch.from_numpy(np.zeros(tensor.numel(), np.uint8)))


class BlockingUploads(TorchFunctionMode):
    """Notes each call that makes a tensor on the device from the host's data, for which a GPU would be waited for."""

    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result, name = function(*args, **kwargs or {}), function.__name__
        if name in ("tensor", "as_tensor", "new_tensor", "to") and result.is_meta:
            source = args[name == "new_tensor"]
            if not getattr(source, "is_meta", False) and not (kwargs or {}).get("non_blocking"):
                self.calls.append(name)
        return result


class Operations(TorchDispatchMode):
    """Notes each of PyTorch's operations that would be a launch or a copy."""

    def __init__(self, queued):
        super().__init__()
        self.queued = queued

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **kwargs or {})
        if "convolution" in str(operation) and args[0].is_contiguous(memory_format=torch.channels_last):
            result = result.contiguous(memory_format=torch.channels_last)  # as cuDNN gives it, and `meta` does not
        is_on_device = isinstance(result, torch.Tensor) and result.is_meta
        if is_on_device and not operation.is_view and not re.search("empty|_unsafe_view", str(operation)):
            self.queued.append(str(operation))
        return result


@contextmanager
def recording():
    """Yields a function that decodes as a GPU with Triton would, and gives what it queued. It runs nothing."""
    from triton.runtime.jit import JITFunction

    from msdec.kernels import cuda
    from msdec.kernels.cuda.ans.decoding import decode_payloads

    queued = []

    def note(kernel, *arguments, grid, warmup, **options):
        queued.append(Launch(kernel, arguments, options, *grid))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(JITFunction, "run", note)
        patch.setattr("msdec.engine.catalogue.operations_for", lambda *_: cuda.OPERATIONS)
        patch.setattr("msdec.engine.catalogue.payload_decoder_for", lambda *_: decode_payloads)
        engine = Engine(META, Catalogue(META), CountingLink(queued))
        patch.setattr("msdec.engine.device_call.FEWEST_STRIPES", 1)

        def decode(streams, method, to_host=True, size=None, **options):
            prepared = [prepare(stream, Request.checked(method, **options)) for stream in streams]
            queued.clear()
            with Operations(queued):
                engine.decode(prepared, to_host=to_host, into=size and Stack(prepared, size, torch.float32))
            return list(queued)

        yield decode


def quicken_interpreter():
    """Spare Triton's interpreter from patching its language in every call, and from checks that it never reads."""
    from triton.runtime import interpreter

    patch_once = functools.cache(interpreter._patch_lang)

    def call(function, *arguments, **options):
        patch_once(function.fn)
        return function.rewrite()(*arguments, **options)

    interpreter.InterpretedFunction.__call__ = call
    builder = interpreter.interpreter_builder
    builder.options = dataclasses.replace(builder.options, sanitize_overflow=False)
