"""Devices that cannot be used, cores, and the pool of threads."""

import threading
import warnings
from functools import cache
from unittest.mock import MagicMock

import pytest
import torch
from support import scene

import msdec
from msdec.engine import devices, transfer
from msdec.engine import threads as cores
from msdec.reconstruct import precise
from msdec.train import ranks

FORKED = "Cannot re-initialize CUDA in forked subprocess"
TOO_OLD = "CUDA error: no kernel image is available for execution on the device"


@pytest.fixture
def gpus(monkeypatch):
    """Two pretend GPUs. The dict says how each fails, if it does."""
    faults, real = {}, {"empty": torch.empty, "ones": torch.ones}

    class OnGpu:
        def __init__(self, device):
            self.device = torch.device("cuda", torch.device(device).index or 0)

    def pretend(name):
        def make(*size, device=None, **options):
            if not str(device).startswith("cuda"):
                return real[name](*size, device=device, **options)
            fault = faults.get(OnGpu(device).device.index)
            if fault == FORKED or (fault and name == "ones"):
                raise RuntimeError(fault)
            return OnGpu(device) if name == "empty" else real[name](*size)

        return make

    for name in real:
        monkeypatch.setattr(torch, name, pretend(name))
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    for name in ("_first_fault", "_has_cuda", "_has_working_cuda"):  # each with a memory of its own
        monkeypatch.setattr(devices, name, cache(getattr(devices, name).__wrapped__))
    return faults


@pytest.mark.parametrize(("fault", "words"), [(TOO_OLD, "no kernel image"), (FORKED, "forked after CUDA started")])
def test_an_unusable_default_gives_the_cpu_and_one_warning_and_a_named_one_an_error(gpus, fault, words):
    gpus[0] = fault
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert [msdec.Decoder().device.type for _ in range(3)] == ["cpu"] * 3
    assert [words in str(it.message) for it in caught] == [True]
    with pytest.raises(msdec.SettingsError, match=words):
        msdec.Decoder(device="cuda")


def test_a_gpu_that_torch_cannot_use_is_explained_once(gpus, monkeypatch, tmp_path):
    def too_old():
        raise RuntimeError("The NVIDIA driver on your system is too old")

    (tmp_path / "0000:01:00.0").mkdir()
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    monkeypatch.setattr(devices, "_DRIVERS_GPUS", tmp_path)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.cuda, "init", too_old)
    monkeypatch.setattr(torch.version, "cuda", "13.0")
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert [devices.find_device(None), *devices.find_devices(None)] == [devices.CPU] * 2
    assert ["driver on your system is too old" in str(it.message) for it in caught] == [True]


def test_a_rank_touches_only_its_own_gpu(gpus, monkeypatch):
    asked = []
    monkeypatch.setattr(ranks, "find_device", lambda name: asked.append(name) or 1 / 0)
    monkeypatch.setenv("WORLD_SIZE", "2")
    monkeypatch.setenv("LOCAL_RANK", "1")
    for name, value in {"RANK": "1", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": "9"}.items():
        with pytest.raises(msdec.SettingsError, match=name), ranks.join_ranks(None):
            pass
        monkeypatch.setenv(name, value)
    with pytest.raises(ZeroDivisionError), ranks.join_ranks(None):
        pass
    assert asked == ["cuda:1"]


def test_a_second_gpus_streams_are_entered_only_while_it_is_the_current_device(monkeypatch):
    cuda, tensor = MagicMock(), MagicMock()
    monkeypatch.setattr(transfer, "torch", MagicMock(cuda=cuda))
    link = transfer.CudaLink("cuda:1")
    link.upload(tensor), link.download(tensor)
    scopes = " ".join(name for name, *_ in cuda.mock_calls if name.endswith("__"))
    assert scopes.count("device().__enter__ stream().__enter__ stream().__exit__ device().__exit__") == 2
    assert {it.args for it in cuda.device.call_args_list} == {("cuda:1",)}


def test_commands_take_every_gpu_that_works_or_those_named(gpus):
    assert list(map(str, devices.find_devices(None))) == ["cuda:0", "cuda:1"]
    assert list(map(str, devices.find_devices("cuda:1, cuda:1"))) == ["cuda:1"]
    gpus[0] = FORKED
    with pytest.warns(msdec.MsdecWarning, match="leaving out"):
        assert list(map(str, devices.find_devices(None))) == ["cuda:1"]


@pytest.mark.parametrize(
    ("membership", "files", "quota"),
    [
        ("0::/", {"cpu.max": "150000 100000"}, 1.5),
        ("0::/", {"cpu.max": "max 100000"}, None),
        ("0::/a/b", {"a/cpu.max": "200000 100000", "a/b/cpu.max": "800000 100000"}, 2),
        (
            "3:cpu,cpuacct:/box",
            {"cpu,cpuacct/cpu.cfs_quota_us": "50000", "cpu,cpuacct/cpu.cfs_period_us": "100000"},
            0.5,
        ),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, None),
    ],
)
def test_a_containers_quota_is_read(tmp_path, membership, files, quota):
    for name, text in {"proc/self/cgroup": membership, **{f"sys/fs/cgroup/{it}": files[it] for it in files}}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert cores.cpu_quota(tmp_path) == quota


def test_the_quota_bounds_the_default_thread_count(monkeypatch):
    monkeypatch.delenv("MSDEC_THREADS", raising=False)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(cores, "cpu_quota", lambda: 2.5)
    assert (cores.thread_count(), cores.thread_count(8)) == (3, 8)


@pytest.mark.parametrize("callers", [1, 2, 4, 8])
def test_more_callers_never_get_fewer_cores(callers):
    together, lock, arrivals = threading.Event(), threading.Lock(), []

    def unit(_):
        with lock:
            arrivals.append(1)
            if len(arrivals) >= 16:
                together.set()
        assert together.wait(60)

    threads = [threading.Thread(target=cores.spread, args=[unit, range(32), 16]) for _ in range(callers)]
    for thread in threads:
        thread.start()
    assert together.wait(60)
    for thread in threads:
        thread.join()
    assert len(arrivals) == 32 * callers


@pytest.mark.parametrize("words", ["GET was unable to find an engine", "cuDNN error: CUDNN_STATUS_NOT_INITIALIZED"])
def test_a_broken_cudnn_is_named_and_fails_only_what_convolves(monkeypatch, words):
    def broken(*_):
        raise RuntimeError(words)

    monkeypatch.setattr("msdec.reconstruct.precise._convolve", broken)
    stream = msdec.encode(scene(30, 30))
    assert msdec.decode(stream, "mrf", "meta").shape == (1, 30, 30)
    for decoder in (msdec.Decoder("neural", "meta"), msdec.SequenceDecoder("mrf", "meta")):
        with pytest.raises(msdec.SettingsError, match=f"cuDNN does not work on meta .{words}") as caught:
            decoder.decode([stream, stream])
        assert "memory" not in str(caught.value)


def test_a_convolution_whose_workspace_does_not_fit_is_still_a_lack_of_memory(monkeypatch):
    refused = []

    def cramped(features, weight, bias, padding, dilation):
        if len(features) == 2:
            refused.append(None)
            raise RuntimeError("GET was unable to find an engine to execute this computation")
        return torch.conv2d(features, weight, bias, padding=padding, dilation=dilation)

    monkeypatch.setattr(precise, "_convolve", cramped)
    assert len(msdec.decode([msdec.encode(scene(30, 30))] * 2, "neural", "meta")) == 2
    assert len(refused) == 1
