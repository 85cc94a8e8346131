"""The Ray executor. No test lets Ray's usage probe run."""

import ast
import inspect
import pickle
import shutil
import sys
import textwrap
import time
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
from archives import pack
from support import MSDEC, scene

import msdec
from msdec.engine.prepare import prepare
from msdec.engine.request import Request
from msdec.files.sinks import FolderSink
from msdec.pipeline.executors import ray_start
from msdec.pipeline.executors.attempts import Attempts, guarded
from msdec.pipeline.executors.cluster import count_actors
from msdec.pipeline.items import Item

STREAMS = [msdec.encode(scene(12 + seed % 2, 15, seed=seed), coder=("range", "ans")[seed % 2]) for seed in range(4)]


def test_the_guard_still_finds_the_one_way_to_the_probe():
    owner = ray_start.probe_owner()
    methods = [it for it in ast.walk(ast.parse(textwrap.dedent(inspect.getsource(owner)))) if hasattr(it, "returns")]
    starters = [it.name for it in methods if "services.start_api_server" in ast.unparse(it)]
    assert starters == [ray_start.PROBE_STARTER]
    original = getattr(owner, ray_start.PROBE_STARTER)
    with ray_start.without_usage_probe():
        assert getattr(owner, ray_start.PROBE_STARTER) is not original
    assert getattr(owner, ray_start.PROBE_STARTER) is original


def test_without_its_target_the_guard_refuses_to_start_ray(monkeypatch):
    monkeypatch.setattr(ray_start, "PROBE_STARTER", "moved")
    with pytest.raises(msdec.SettingsError, match="usage probe"), ray_start.without_usage_probe():
        pass


@pytest.mark.parametrize(
    ("resources", "device", "expected"),
    [
        ({}, None, (1, False)),
        ({"CPU": 8.0, "GPU": 2.0}, None, (2, True)),
        ({"CPU": 8.0, "GPU": 2.0}, "cpu", (8, False)),
    ],
)
def test_actors_are_counted_even_on_a_cluster_that_has_scaled_to_nothing(resources, device, expected):
    assert count_actors(resources, device) == expected


def test_what_is_finished_can_be_told_without_seeing_the_folder(tmp_path):
    pack(tmp_path / "out", {"a/1.png": b""})
    is_done = pickle.loads(pickle.dumps(FolderSink(tmp_path / "out", True, []).finished(portable=True)))
    shutil.rmtree(tmp_path / "out")
    assert (is_done("a/1.png"), is_done("a/2.png")) == (True, False)


def test_ans_payloads_travel_as_they_are():
    stream = msdec.encode(scene(300, 300), coder="ans")
    assert len(pickle.dumps(prepare(stream, Request()))) < len(stream) + 2000


def test_a_deadly_member_is_found_and_the_others_get_through():
    def work(chunk):
        if any(item.content == "deadly" for item in chunk):
            raise SystemExit
        return [item.then(str.upper) for item in chunk]

    ledger, results, deaths = Attempts(), None, 0
    while results is None:
        try:
            results = guarded(work, "stage", [Item(name, content=name) for name in ("a", "deadly", "b")], ledger)
        except SystemExit:
            deaths += 1
    assert ([item.content for item in results], deaths) == (["A", None, "B"], 3)
    assert "killed its worker" in str(results[1].error)


def family_of(process):
    """Each living descendant's command line and addresses. Ray's processes come and go while they are listed."""
    family = {}
    for child in process.children(recursive=True):
        with suppress(psutil.Error):
            ends = [end for link in child.net_connections() for end in (link.laddr, link.raddr) if end]
            family[child] = " ".join(child.cmdline()), {end.ip for end in ends}
    return family


def finish(command, while_running=lambda _: None):
    with Path("errors").open("w") as errors, psutil.Popen(command, stdout=errors, stderr=errors) as run:
        try:
            while_running(run)
            return run.wait(400)
        finally:
            with suppress(psutil.Error):
                for process in [*run.children(recursive=True), run]:
                    process.kill()


def test_ray_gives_the_same_with_a_bad_member_and_a_killed_worker(cli):
    pack("in.tar", {f"{index}.msh": STREAMS[index % 4] for index in range(2000)} | {"7.msh": b"bad", "7.cls": b"7"})
    pack("folder", {"a/0.msh": STREAMS[0], "a/0.json": b"{}"})
    assert cli("decode in.tar folder -o local.tar --format pnm").status == 1

    def kill_an_actor(run):
        deadline = time.monotonic() + 300
        while not (Path("report").exists() and Path("report").stat().st_size):
            assert run.poll() is None, Path("errors").read_text()
            assert time.monotonic() < deadline
            time.sleep(0.01)
        family = family_of(run)
        assert set().union(*(ips for _, ips in family.values())) <= {"127.0.0.1", "::1", "::ffff:127.0.0.1"}
        next(it for it, (command, _) in family.items() if "Reconstruct" in command).kill()

    command = "decode in.tar folder -o ray.tar --format pnm --engine ray --report report"
    assert finish([*MSDEC, *command.split()], kill_an_actor) == 1
    assert "in.tar:7.msh" in Path("errors").read_text()
    assert Path("ray.tar").read_bytes() == Path("local.tar").read_bytes()


def test_with_a_gpus_stages_a_member_that_kills_its_worker_fails_alone(cli):
    pack("in.tar", {"a.msh": STREAMS[0], "deadly.msh": msdec.encode(scene(13, 13)), "b.msh": STREAMS[1]})
    code = """
import os, sys
from msdec.cli import main
from msdec.pipeline import decoding
from msdec.pipeline.executors import cluster

class Deadly(decoding.Decode):
    def _file(self, raster):
        if raster.pixels.shape == (13, 13):
            os._exit(1)
        return f"written by {open('/proc/self/cmdline').read()}".encode()

decoding.Decode, stages = Deadly, cluster._decoded
cluster._decoded = lambda *arguments, writes_apart: stages(*arguments[:4], 1, False, True)
sys.argv = "msdec decode in.tar -o out --engine ray --method heuristic".split()
main()
"""
    assert finish([sys.executable, "-c", code]) == 1
    assert "in.tar:deadly.msh: it killed its worker" in Path("errors").read_text()
    assert sorted(path.name for path in Path("out").iterdir()) == ["a.png", "b.png"]
    assert "Reconstruct" not in Path("out/a.png").read_text()
