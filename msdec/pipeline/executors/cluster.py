"""The executor for Ray: each chunk is a plain task. A worker outlives its tasks, so its engine stays warm."""

import os
import time
from collections.abc import Callable
from concurrent.futures import Future, InvalidStateError
from contextlib import suppress
from functools import partial
from typing import Any

from msdec.errors import MsdecError, SettingsError, describe
from msdec.extras import require
from msdec.pipeline.executors import C, R, WorkerDiedError, with_warnings
from msdec.pipeline.executors.ray_start import start_ray

_TASKS_PER_GPU = 2  # one reads and writes pictures while the other has the device
_MEASURE_SECONDS = 1  # between two looks at the cluster, which may grow or shrink
_CANCEL_SECONDS = 10  # that cancelled tasks get to clean up in
# Ray would hide the other GPUs from a task. But CUDA reads that setting once, and a worker's next task may get another.
_SHOW_EVERY_GPU = {"env_vars": {"RAY_EXPERIMENTAL_NOSET_CUDA_VISIBLE_DEVICES": "1"}}


class Cluster:
    """Joins the cluster at `address`, or starts one on this machine. `tell` gets the workers' warnings, each once.

    Attributes:
        device: The one that its tasks get: "cuda" if that is wanted or allowed and the cluster has any, or else "cpu".
    """

    def __init__(self, address: str | None, device: str | None, tell: Callable[[str], None]) -> None:
        require("ray", "ray")
        if device not in (None, "cpu", "cuda"):
            raise SettingsError("Ray assigns the GPUs, so --device must be cpu or cuda")
        self._ray, self._tell = start_ray(address), tell
        self._told: set[str] = set()
        self._running: set[Any] = set()
        nodes = self._nodes()
        self.device, self._needs = task_needs(nodes, device)
        self._width, self._measured = workers_in(nodes, self._needs), time.monotonic()
        if _has_no_workers(nodes):
            tell(f"waiting for the cluster to get workers; they will use the {'GPU' if device == 'cuda' else 'CPU'}")
        resources: dict[str, Any] = {"num_cpus": self._needs["CPU"]}
        if "GPU" in self._needs:
            resources |= {"num_gpus": self._needs["GPU"], "runtime_env": _SHOW_EVERY_GPU}
        # Without `max_calls`, Ray would start a new process, and so a cold engine, for each task that has a GPU.
        self._task = self._ray.remote(**resources, max_retries=0, max_calls=0)(with_warnings)

    def _nodes(self) -> list[dict[str, float]]:
        return [node["Resources"] for node in self._ray.nodes() if node["Alive"]]

    @property
    def width(self) -> int:
        """The window keeps twice as many tasks started, and those that wait are what makes an autoscaler add nodes."""
        if time.monotonic() > self._measured + _MEASURE_SECONDS:
            self._width, self._measured = workers_in(self._nodes(), self._needs), time.monotonic()
        return self._width

    def submit(self, work: Callable[[C, int], R], chunk: C) -> Future[R]:
        future: Future[R] = Future()
        task = self._task.remote(work, chunk, max(int(self._needs["CPU"]), 1))
        self._running.add(task)  # without a reference, Ray would drop the result
        task.future().add_done_callback(partial(self._pass_on, task, future))
        return future

    def close(self) -> None:
        """Interrupt any tasks that still run, so that they leave no lock, journal or open upload behind."""
        running = list(self._running)
        with suppress(self._ray.exceptions.RayError):
            for task in running:
                self._ray.cancel(task)
            if running:
                self._ray.wait(running, num_returns=len(running), timeout=_CANCEL_SECONDS)
        self._ray.shutdown()

    def _pass_on(self, task: object, future: Future[R], done: Future[tuple[R, list[str]]]) -> None:
        self._running.discard(task)
        error, kinds = done.exception(), self._ray.exceptions
        with suppress(InvalidStateError):  # it has been cancelled
            if error is None:
                result, messages = done.result()
                for message in messages:
                    if message not in self._told:
                        self._told.add(message)
                        self._tell(f"warning: on a worker: {message}")
                future.set_result(result)
            elif isinstance(error, kinds.RayTaskError):
                future.set_exception(error.cause)
            elif isinstance(error, (kinds.RuntimeEnvSetupError, kinds.RaySystemError, kinds.TaskUnschedulableError)):
                future.set_exception(
                    MsdecError(f"Ray could not finish; --resume keeps what is done ({describe(error)})")
                )
            else:
                future.set_exception(WorkerDiedError(describe(error)))


def given_gpu() -> str:
    """Name the GPU that Ray gave the task that is running."""
    import ray

    given, visible = str(ray.get_gpu_ids()[0]), os.environ.get("CUDA_VISIBLE_DEVICES", "").split(",")
    return f"cuda:{visible.index(given) if given in visible else given}"


def _has_no_workers(nodes: list[dict[str, float]]) -> bool:
    return not any(node.get("CPU") or node.get("GPU") for node in nodes)


def task_needs(nodes: list[dict[str, float]], device: str | None) -> tuple[str, dict[str, float]]:
    """Return the device, and what each task reserves. A task on a GPU gets its share of the poorest node's cores."""
    cores_per_gpu = [node.get("CPU", 0) / node["GPU"] for node in nodes if node.get("GPU")]
    if device == "cuda" and _has_no_workers(nodes):
        return "cuda", {"CPU": 1, "GPU": 1 / _TASKS_PER_GPU}
    if device == "cuda" and not cores_per_gpu:
        raise SettingsError("device 'cuda' is not available: the Ray cluster has no GPU")
    if device == "cpu" or not cores_per_gpu:
        return "cpu", {"CPU": 1}
    cores = min(cores_per_gpu) / _TASKS_PER_GPU
    return "cuda", {"CPU": int(cores) or cores, "GPU": 1 / _TASKS_PER_GPU}


def workers_in(nodes: list[dict[str, float]], needs: dict[str, float]) -> int:
    """Count the tasks that fit at once. A cluster that has scaled to nothing grows for one."""
    return max(sum(min(int(node.get(name, 0) / it) for name, it in needs.items() if it) for node in nodes), 1)
