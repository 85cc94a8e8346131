"""The Ray executor. No test lets Ray's usage probe run."""

import ast
import inspect
import pickle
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
from msdec.pipeline.executors import ray_start
from msdec.pipeline.executors.cluster import task_needs, workers_in
from msdec.pipeline.items import Item

pytestmark = pytest.mark.slow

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
    ("nodes", "device", "expected"),
    [
        ([{}], None, ("cpu", 1)),
        ([{"CPU": 8.0, "GPU": 2.0}, {"CPU": 4.0}], None, ("cuda", 4)),
        ([{"CPU": 1.0, "GPU": 1.0}], "cuda", ("cuda", 2)),
        ([{"CPU": 8.0, "GPU": 2.0}], "cpu", ("cpu", 8)),
    ],
)
def test_workers_are_counted_even_on_a_cluster_that_has_scaled_to_nothing(nodes, device, expected):
    chosen, needs = task_needs(nodes, device)
    assert (chosen, workers_in(nodes, needs)) == expected


def test_ans_payloads_travel_as_they_are():
    stream = msdec.encode(scene(300, 300), coder="ans")
    assert len(pickle.dumps([Item("a.msh", content=stream)])) < len(stream) + 2000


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

    def kill_a_worker(run):
        deadline = time.monotonic() + 300
        while not (Path("report").exists() and Path("report").stat().st_size):
            assert run.poll() is None, Path("errors").read_text()
            assert time.monotonic() < deadline
            time.sleep(0.01)
        family = family_of(run)
        assert set().union(*(ips for _, ips in family.values())) <= {"127.0.0.1", "::1", "::ffff:127.0.0.1"}
        workers = [it for it, (command, _) in family.items() if command.startswith(("ray::_run", "ray::IDLE"))]
        assert workers
        for worker in workers:
            worker.kill()

    command = "decode in.tar folder -o ray.tar --format pnm --engine ray --report report"
    assert finish([*MSDEC, *command.split()], kill_a_worker) == 1
    assert "in.tar:7.msh" in Path("errors").read_text()
    assert Path("ray.tar").read_bytes() == Path("local.tar").read_bytes()


@pytest.mark.parametrize("output", ["out/in", "out/{name}/"])
def test_a_member_that_kills_its_worker_fails_alone(cli, output):
    pack("in.tar", {"a.msh": STREAMS[0], "deadly.msh": msdec.encode(scene(13, 13)), "b.msh": STREAMS[1]})
    code = f"""
import os, sys
from msdec.cli import main
from msdec.pipeline import decoding

class Deadly(decoding.Decode):
    def _file(self, job):
        if job.header.width == 13:
            os._exit(1)
        return open('/proc/self/cmdline', 'rb').read()

decoding.Decode = Deadly
sys.argv = "msdec decode in.tar -o {output} --engine ray --method heuristic".split()
main()
"""
    assert finish([sys.executable, "-c", code]) == 1
    assert "in.tar:deadly.msh: it killed its worker" in Path("errors").read_text()
    assert sorted(path.name for path in Path("out/in").iterdir()) == ["a.png", "b.png"]
    assert Path("out/in/a.png").read_text().startswith("ray::")
