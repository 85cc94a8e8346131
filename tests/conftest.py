import gc
import os
import sys
from collections import Counter
from dataclasses import dataclass

os.environ.setdefault("OMP_NUM_THREADS", "1")  # the pictures are tiny, and tests start many processes
os.environ["HF_HUB_OFFLINE"] = "1"  # no test downloads anything
# Whatever a test does with s3://, it has dummy keys and stays on loopback.
os.environ |= {"AWS_ACCESS_KEY_ID": "dummy", "AWS_SECRET_ACCESS_KEY": "dummy", "AWS_EC2_METADATA_DISABLED": "true"}
os.environ["AWS_ENDPOINT_URL"] = "http://127.0.0.1:9"

import pytest
from hypothesis import HealthCheck, settings

from msdec.jit.cache import stay_quiet

stay_quiet()  # or the first test to compile would find the notice in its output
gc.set_threshold(100_000)  # with torch and Numba loaded, a full collection is slow


def pytest_configure(config):
    examples = 20 if "not exhaustive" in config.option.markexpr else 60
    settings.register_profile(
        "seeded", derandomize=True, deadline=None, max_examples=examples, suppress_health_check=list(HealthCheck)
    )
    settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)  # before `-m` selects
def pytest_collection_modifyitems(items):
    seen = Counter()
    for item in items:
        if marker := item.get_closest_marker("one_in"):
            if seen[item.function] % marker.args[0]:
                item.add_marker(pytest.mark.exhaustive)
            seen[item.function] += 1


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda"):
        import torch

        if not torch.cuda.is_available():
            (pytest.fail if os.environ.get("MSDEC_REQUIRE_CUDA") == "1" else pytest.skip)("needs a CUDA device")


@dataclass
class Outcome:
    status: int
    out: str
    err: str


@pytest.fixture
def cli(monkeypatch, capsys, tmp_path):
    """Runs `msdec` in this process, in an empty folder."""
    from msdec.cli import main

    monkeypatch.chdir(tmp_path)

    def run(command, *more):
        monkeypatch.setattr(sys, "argv", ["msdec", *command.split(), *map(str, more)])
        with pytest.raises(SystemExit) as end:
            main()
        return Outcome(end.value.code or 0, *capsys.readouterr())

    return run
