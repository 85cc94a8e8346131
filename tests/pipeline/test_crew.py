"""Several processes on each GPU."""

import multiprocessing
import os
import signal
import warnings
from pathlib import Path

import psutil
import pytest
from archives import pack, unpack
from crews import DEADLY, ENDLESS, ODD, OnPretendedGpus, pretended
from support import scene
from waiting import wait_until

import msdec
from msdec.engine import fleet
from msdec.evaluation.idle_device import IdleDecode
from msdec.pipeline import deliver, run
from msdec.pipeline.executors.crew import Crew
from msdec.pipeline.executors.processes import CAN_FORK

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not CAN_FORK, reason="worker processes need Linux")]

STREAMS = [msdec.encode(scene(20 + seed, 24, seed=seed)) for seed in range(4)]
MEMBERS = {f"{index}.msh": STREAMS[index % 4] for index in range(40)}
ON_GPUS = "--method heuristic --threads 2 --device gpu0,gpu1"


@pytest.fixture
def crew(cli, monkeypatch):
    """Chunks have two members, and the run waits for its workers, since it is too short to outlast their start."""
    submit = Crew.submit

    def patient(crew, work, chunk):
        future = submit(crew, work, chunk)
        if not crew.is_up:
            future.result()
            crew.start().join()
        return future

    monkeypatch.setenv("MSDEC_KERNELS", "torch")
    monkeypatch.setattr(Crew, "submit", patient)
    monkeypatch.setattr("msdec.pipeline.decoding.Decode", OnPretendedGpus)
    monkeypatch.setattr("msdec.engine.batch_size.FULL_STRIPES", 2)
    Path("who").mkdir()
    before = set(psutil.Process().children(recursive=True))
    yield
    assert set(psutil.Process().children(recursive=True)) <= before


def writers():
    """Each process's device, and its memory in MiB."""
    return sorted(tuple(path.name.split()[1:]) for path in Path("who").iterdir())


def test_one_archive_is_shared_out_and_each_worker_keeps_to_one_gpu_and_its_share_of_memory(cli, crew):
    odd = {f"odd{index}.msh": msdec.encode(scene(ODD, 9)) for index in range(6)}
    pack("in.tar", MEMBERS | {"30.msh": STREAMS[0][:-1], "7.cls": b"1"} | odd)
    with warnings.catch_warnings(record=True, action="default") as caught:
        result = cli(f"decode in.tar -o two.tar {ON_GPUS} --memory 600 --report two")
    assert (result.status, result.err.count("in.tar:30.msh")) == (1, 1)
    assert writers() == [("None", "300"), ("gpu0", "300"), ("gpu1", "300")]
    assert [str(it.message) for it in caught] == ["a kernel is off"]
    cli(f"decode in.tar -o one.tar {ON_GPUS} --report one --threads 1")
    assert Path("two.tar").read_bytes() == Path("one.tar").read_bytes()
    assert Path("two").read_text() == Path("one").read_text()


def test_workers_read_and_write_whole_shards_and_one_that_dies_costs_only_its_member(cli, crew, monkeypatch):
    for shard in range(6):
        pack(f"{shard}.tar", MEMBERS | ({"bad.msh": msdec.encode(scene(DEADLY, 9))} if shard == 2 else {}))
    delivered_here = []
    monkeypatch.setattr(
        run,
        "deliver",
        lambda items, route, tell: delivered_here.append(route.shard) or deliver.deliver(items, route, tell),
    )
    result = cli(f"decode {{0..5}}.tar -o out/{{name}}.tar {ON_GPUS}")
    assert (result.status, "2.tar:bad.msh: it killed its worker" in result.err) == (1, True)
    assert "240 images, 1 failed" in result.err
    assert delivered_here == ["0", "2", "5"]  # before the workers were up, after a death, and the odd one out
    assert sorted(it.name for it in Path("out").iterdir()) == [f"{shard}.tar" for shard in range(6)]
    assert all(unpack(f"out/{shard}.tar") == unpack("out/0.tar") for shard in range(6))


def test_workers_that_cannot_start_are_reported_and_nothing_is_lost(cli, crew):
    pack("in.tar", MEMBERS)
    Path("refuse-1").touch()
    with pytest.warns(msdec.MsdecWarning, match="1 of 2 worker processes did not start.*device is busy"):
        assert cli(f"decode in.tar -o out.tar {ON_GPUS}").status == 0
    assert (len(unpack("out.tar")), [device for device, _ in writers()]) == (40, ["None", "gpu0"])


@pytest.mark.one_in(2)
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_a_signal_stops_a_worker_in_the_middle_of_its_shard(cli, crew, number):
    for shard in range(3):
        pack(f"{shard}.tar", MEMBERS | ({"slow.msh": msdec.encode(scene(ENDLESS, 9))} if shard == 1 else {}))
    words = f"decode {{0..2}}.tar -o out/{{name}}.tar {ON_GPUS}"
    command = multiprocessing.get_context("fork").Process(target=cli, args=[words])
    command.start()
    worker = psutil.Process(int(wait_until(lambda: Path("stuck").exists() and Path("stuck").read_text())))
    wait_until(lambda: len(list(Path("out").glob("*.tar"))) == 2)  # a shard stopped while published keeps its journal
    os.kill(command.pid, number)
    command.join(100)
    wait_until(lambda: not worker.is_running() or worker.status() == psutil.STATUS_ZOMBIE)
    assert command.exitcode is not None
    assert {it.name for it in Path("out").iterdir()} == {"0.tar", "2.tar"}  # with no lock or journal left


@pytest.mark.parametrize(
    ("names", "cores", "budget", "free", "each"),
    [
        ("a", 4, 2048, 80, 4),
        ("a", 64, 2048, 80, 8),
        ("a,b", 6, 2048, 80, 3),
        ("a", 16, 2048, 5, 3),
        ("a", 16, 150, 80, 0),
    ],
)
def test_processes_are_bounded_by_cores_and_by_memory(monkeypatch, names, cores, budget, free, each):
    monkeypatch.setattr(fleet, "free_memory", lambda _: free << 30)
    assert pretended(names).processes_on_each(cores, budget << 20) == each


def test_a_short_run_starts_no_process(cli, monkeypatch):
    monkeypatch.setattr("msdec.pipeline.decoding.Decode", IdleDecode)
    monkeypatch.setattr(Crew, "start", None)
    pack("in.tar", MEMBERS)
    assert "40 images" in cli("decode in.tar -o out.tar --threads 2").err
