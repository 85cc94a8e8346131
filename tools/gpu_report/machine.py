"""What the machine has, and the tests that need its GPU."""

import shutil
import subprocess
import sys
from collections.abc import Iterator
from importlib.util import find_spec

from tools.gpu_report.runner import ROOT, Row

# What the stages import, by the names of their wheels. The rest of msdec's dependencies read files of other kinds.
_NEEDED = {
    **{name: name for name in ("torch", "numpy", "numba", "isal", "kornia", "safetensors", "threadpoolctl")},
    **{name: name for name in ("tqdm", "typer", "braceexpand", "fsspec", "tenacity")},
    "PIL": "pillow",
}


def _missing(wheels: dict[str, str]) -> str:
    return " ".join(wheel for module, wheel in wheels.items() if not find_spec(module))


def describe(device: str) -> Iterator[Row]:
    if missing := _missing(_NEEDED):
        yield Row("packages", f"missing: {missing}. Put their wheels in a folder, and give it as WHEELS=", False)
        return
    import torch

    from msdec.engine.devices import describe_device, find_device
    from msdec.engine.threads import thread_count
    from msdec.evaluation.batch_sizes import describe_software
    from msdec.evaluation.benchmark import processor

    yield Row("software", describe_software())
    yield Row("host", f"{processor()}, {thread_count()} cores")
    yield Row("device", describe_device(found := find_device(device)), True)
    if found.type == "cuda":
        facts = torch.cuda.get_device_properties(found)
        yield Row("GPU", f"sm_{facts.major}{facts.minor}, {facts.total_memory / 2**30:.0f} GiB")
        yield Row("cuDNN", str(torch.backends.cudnn.version()))
    if found.type == "cuda" and shutil.which("nvidia-smi"):
        query = ["nvidia-smi", "--query-gpu=driver_version,compute_mode,memory.used", "--format=csv,noheader"]
        yield Row("driver, compute mode, memory in use", subprocess.run(query, capture_output=True, text=True).stdout)


def tests(device: str) -> Iterator[Row]:
    """Without a GPU they are only collected, and skip."""
    if missing := _missing({"pytest": "pytest", "hypothesis": "hypothesis"}):
        yield Row("tests", f"not run, for lack of {missing}")
        return
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", str(ROOT / "tests/kernels/test_gpu.py")]
    done = subprocess.run([*command, *["--collect-only"] * (device == "cpu")], capture_output=True, text=True)
    lines = done.stdout.splitlines() or [done.stderr]
    yield from (Row("test", line, False) for line in lines if line.startswith(("FAILED", "ERROR")))
    yield Row("pytest", lines[-1], done.returncode == 0)
