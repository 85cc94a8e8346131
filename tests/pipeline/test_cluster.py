"""The Ray executor. No test lets Ray's usage probe run."""

import ast
import inspect
import pickle
import signal
import sys
import textwrap
import time
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
from archives import pack
from support import MSDEC, python, scene

import msdec
from msdec.pipeline.executors import ray_start
from msdec.pipeline.executors.cluster import given_gpu, task_needs, workers_in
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
        ([{"memory": 1e9}], "cuda", ("cuda", 1)),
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


@pytest.mark.exhaustive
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
        workers = [it for it, (command, _) in family.items() if command.startswith(("ray::with_warnings", "ray::IDLE"))]
        assert workers
        for worker in workers:
            worker.kill()

    command = "decode in.tar folder -o ray.tar --format pnm --engine ray --report report"
    assert finish([*MSDEC, *command.split()], kill_a_worker) == 1
    assert "in.tar:7.msh" in Path("errors").read_text()
    assert Path("ray.tar").read_bytes() == Path("local.tar").read_bytes()


@pytest.mark.parametrize("output", ["out/in", "out/{name}/"])
@pytest.mark.exhaustive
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


@pytest.mark.parametrize(("visible", "given", "expected"), [(None, 1, "cuda:1"), ("5,GPU-a,3", "3", "cuda:2")])
def test_a_task_names_the_gpu_that_it_was_given(monkeypatch, visible, given, expected):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible) if visible else monkeypatch.delenv(
        "CUDA_VISIBLE_DEVICES", False
    )
    monkeypatch.setattr("ray.get_gpu_ids", lambda: [given])
    assert given_gpu() == expected


def test_a_cluster_is_measured_again_and_tasks_follow_their_gpus_and_bring_warnings_back():
    """Its two GPUs are only numbers that Ray is told."""
    code = """
import functools, os, time, warnings, ray
from msdec.pipeline.executors import cluster
os.environ.pop("CUDA_VISIBLE_DEVICES", None)
ray.init = functools.partial(ray.init, num_cpus=2, num_gpus=2)
nodes, ray.nodes, told = ray.nodes, lambda: [], []
executor = cluster.Cluster(None, "cuda", told.append)
ray.nodes, widths = nodes, [executor.width]
time.sleep(1.1)
widths.append(executor.width)

def work(*_):
    warnings.warn("a kernel is off")
    return cluster.given_gpu() == f"cuda:{ray.get_gpu_ids()[0]}" and "CUDA_VISIBLE_DEVICES" not in os.environ

print(*widths, all(it.result() for it in [executor.submit(work, 0) for _ in range(6)]), told[1:])
executor.close()
"""
    assert python(code).strip() == "1 2 True ['warning: on a worker: a kernel is off']"


@pytest.mark.exhaustive
def test_sigterm_ends_it_cleanly_and_a_resumed_run_names_its_device(cli):
    pack("a.tar", {"0.msh": STREAMS[0]})
    pack("b.tar", {f"{index}.msh": STREAMS[index % 4] for index in range(20_000)})
    command = [
        *MSDEC,
        *["decode", "a.tar", "b.tar", "-o", "out/{name}.tar", "--engine", "ray", "--method", "fast", "--resume"],
    ]

    def terminate(run):
        while run.poll() is None and not (Path("out/a.tar").exists() and len(list(Path("out").iterdir())) > 1):
            time.sleep(0.01)
        family.extend(run.children(recursive=True))
        run.terminate()

    family = []
    assert finish(command, terminate) == 128 + signal.SIGTERM
    assert [line for line in Path("errors").read_text().splitlines() if not line.startswith("msdec: ")] == []
    assert (psutil.wait_procs(family, 30)[1], [it.name for it in Path("out").iterdir()]) == ([], ["a.tar"])
    pack("b.tar", {"0.msh": STREAMS[0]})
    assert finish(command) == 0
    assert "on cpu with the fused Numba kernels" in Path("errors").read_text()
