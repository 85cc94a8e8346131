"""The report for a GPU tells the truth when things go wrong. `.ci/run` runs all of it, on the CPU."""

import os
import signal
import time
import warnings
import zipfile

import pytest
import torch
from support import ROOT, python

import msdec
from tools.gpu_report import __main__ as report
from tools.gpu_report import pictures
from tools.gpu_report.runner import Row, Stage, write_report

pytestmark = pytest.mark.slow


def with_a_wrong_definition(device):
    from dataclasses import replace

    from msdec.kernels import select

    right = select.DEFINITIONS
    select.DEFINITIONS = replace(right, finish=lambda *arguments: right.finish(*arguments) // 4 * 4)
    yield from pictures.own_stream(device)


def crashing(_):
    yield Row("before the crash", "seen", True)
    print("an illegal memory access")
    os.kill(os.getpid(), signal.SIGKILL)


def hanging(_):
    time.sleep(1000)
    yield


@pytest.fixture
def written(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(str(ROOT / it) for it in (".", "tests", "tests/tools")))

    def write(*stages):
        holds = write_report([Stage(*it) for it in stages], "cpu", tmp_path / "report.md", 1000)
        return holds, (tmp_path / "report.md").read_text()

    return write


def test_a_wrong_picture_fails_the_report(written):
    holds, text = written(("wrong", "test_gpu_report:with_a_wrong_definition", 300))
    assert (holds, "| **WRONG** | a batch" in text, "FAILED: wrong." in text) == (False, True, True)


@pytest.mark.exhaustive
def test_a_stage_that_crashes_or_hangs_costs_only_itself(written):
    holds, text = written(
        ("crash", "test_gpu_report:crashing", 300),
        ("hang", "test_gpu_report:hanging", 1),
        ("sound", "tools.gpu_report.pictures:own_stream", 300),
    )
    assert not holds
    for part in ("| ok | before the crash", "status -9", "illegal memory", "ran out of time", "| ok | a batch"):
        assert part in text
    assert text.endswith("FAILED: crash; hang.\n")


def test_a_kernel_that_gives_way_to_its_definition_is_not_passed_as_right():
    def decode(device):
        warnings.warn("the finish kernel is off by 9", msdec.MsdecWarning, stacklevel=1) if decode.calls else None
        decode.calls += 1
        return [torch.zeros(1, 2, 2)]

    decode.calls = 0
    assert pictures.compared("fallback", decode, "cpu", 1).holds is False


def test_wheels_are_importable_without_pip(tmp_path):
    with zipfile.ZipFile(tmp_path / "lacking-1.0-py3-none-any.whl", "w") as wheel:
        wheel.writestr("lacking/__init__.py", "print('found')")
    assert python("import lacking", PYTHONPATH=str(report.unpacked(tmp_path, tmp_path / "site"))).strip() == "found"


@pytest.mark.exhaustive
def test_the_tests_for_a_gpu_are_collected_without_the_other_tests_libraries():
    code = f"""
import sys, pytest
sys.modules |= dict.fromkeys("inflate64 imagecodecs websockets httpx skimage tifffile psutil moto".split())
sys.exit(pytest.main(["-q", "--collect-only", "-p", "no:schemathesis", {str(ROOT / "tests/kernels/test_gpu.py")!r}]))
"""
    assert "test_a_gpu_gives_the_cpus_pictures" in python(code)
