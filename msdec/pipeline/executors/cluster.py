"""The executor for Ray: each chunk is a plain task. A worker outlives its tasks, so its engine stays warm."""

from collections.abc import Callable
from concurrent.futures import Future, InvalidStateError
from contextlib import suppress
from functools import partial

from msdec.errors import MsdecError, SettingsError, describe
from msdec.extras import require
from msdec.pipeline.executors import C, R, WorkerDiedError
from msdec.pipeline.executors.ray_start import start_ray

_TASKS_PER_GPU = 2  # one reads and writes pictures while the other has the device


class Cluster:
    """Joins the cluster at `address`, or starts one on this machine.

    Attributes:
        device: The one that its tasks get: "cuda" if that is wanted or allowed and the cluster has any, or else "cpu".
    """

    def __init__(self, address: str | None, device: str | None) -> None:
        require("ray", "ray")
        if device not in (None, "cpu", "cuda"):
            raise SettingsError("Ray assigns the GPUs, so --device must be cpu or cuda")
        self._ray = start_ray(address)
        nodes = [node["Resources"] for node in self._ray.nodes() if node["Alive"]]
        self.device, self._needs = task_needs(nodes, device)
        self.width = workers_in(nodes, self._needs)
        # Without `max_calls`, Ray would start a new process, and so a cold engine, for each task that has a GPU.
        resources = {"num_cpus": self._needs["CPU"], "num_gpus": self._needs.get("GPU", 0)}
        self._task = self._ray.remote(**resources, max_retries=0, max_calls=0)(_run)

    def submit(self, work: Callable[[C, int], R], chunk: C) -> Future[R]:
        future: Future[R] = Future()
        task = self._task.remote(work, chunk, max(int(self._needs["CPU"]), 1))
        task.future().add_done_callback(partial(self._pass_on, task, future))
        return future

    def close(self) -> None:
        self._ray.shutdown()

    def _pass_on(self, _task: object, future: Future[R], done: Future[R]) -> None:
        """Hand a task's result over. Its reference is held until then, or Ray would drop the result."""
        error, kinds = done.exception(), self._ray.exceptions
        with suppress(InvalidStateError):  # it has been cancelled
            if error is None:
                future.set_result(done.result())
            elif isinstance(error, kinds.RayTaskError):
                future.set_exception(error.cause)
            elif isinstance(error, (kinds.RuntimeEnvSetupError, kinds.RaySystemError, kinds.TaskUnschedulableError)):
                future.set_exception(
                    MsdecError(f"Ray could not finish; --resume keeps what is done ({describe(error)})")
                )
            else:
                future.set_exception(WorkerDiedError(describe(error)))


def _run(work: Callable[[C, int], R], chunk: C, cores: int) -> R:
    return work(chunk, cores)


def task_needs(nodes: list[dict[str, float]], device: str | None) -> tuple[str, dict[str, float]]:
    """Return the device, and what each task reserves. A task on a GPU gets its share of the poorest node's cores."""
    cores_per_gpu = [node.get("CPU", 0) / node["GPU"] for node in nodes if node.get("GPU")]
    if device == "cuda" and not cores_per_gpu:
        raise SettingsError("device 'cuda' is not available: the Ray cluster has no GPU")
    if device == "cpu" or not cores_per_gpu:
        return "cpu", {"CPU": 1}
    cores = min(cores_per_gpu) / _TASKS_PER_GPU
    return "cuda", {"CPU": int(cores) or cores, "GPU": 1 / _TASKS_PER_GPU}


def workers_in(nodes: list[dict[str, float]], needs: dict[str, float]) -> int:
    """Count the tasks that fit at once. A cluster that has scaled to nothing grows for one."""
    return max(sum(min(int(node.get(name, 0) / it) for name, it in needs.items() if it) for node in nodes), 1)
