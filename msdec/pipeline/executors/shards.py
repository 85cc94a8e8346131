"""Shards on Ray: a task takes each one from its input to its output, and only its account comes back."""

from collections import deque
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

from msdec.engine.workers import Workers
from msdec.errors import MsdecError, describe
from msdec.pipeline.account import Account, Tally
from msdec.pipeline.decoding import Decode
from msdec.pipeline.executors.attempts import MOST_DEATHS
from msdec.pipeline.executors.cluster import Stage, count_actors, joined, portable
from msdec.pipeline.executors.threads import decode_to_files, run_chunks
from msdec.pipeline.items import Item
from msdec.pipeline.routes import Route, run_shards

_AHEAD = 4  # tasks for each worker that may have been started, so that one slow shard does not idle the rest


class _Told(NamedTuple):
    tally: Tally
    messages: list[str]
    report: list[str]


def shards_on_ray(
    stage: Stage, device: str | None, routes: Sequence[Route], account: Account, address: str | None
) -> None:
    """A shard that fails does not stop the others."""
    stage = portable(stage, device)
    with joined(address) as ray:
        resources = ray.cluster_resources()
        count, on_gpus = count_actors(resources, device if isinstance(stage, Decode) else "cpu")
        threads = max(int(min(_cores_per_gpu(ray), default=1)), 1) if on_gpus else 1
        # Without `max_calls`, Ray would start a new process, and so a cold engine, for each task that has a GPU.
        task = ray.remote(num_cpus=threads, num_gpus=int(on_gpus), max_retries=MOST_DEATHS, max_calls=0)(_run_shard)
        work = partial(task.remote, stage, "cuda" if on_gpus else "cpu", threads, account.report is not None)
        running: deque[tuple[int, Route, Any]] = deque()
        for number, route in enumerate(routes, 1):
            running.append((number, route, work(route.absolute())))
            while running and (len(running) > _AHEAD * count or number == len(routes)):
                done, oldest, result = running.popleft()
                _pass_on(ray, result, oldest, account, done / len(routes))


def _cores_per_gpu(ray: Any) -> Iterable[float]:
    resources = [node["Resources"] for node in ray.nodes()]
    return [it.get("CPU", 0) / it["GPU"] for it in resources if it.get("GPU")]


def _pass_on(ray: Any, result: Any, route: Route, account: Account, progress: float) -> None:
    try:
        told: _Told = ray.get(result)
    except ray.exceptions.RayError as error:
        cause = describe(getattr(error, "cause", None) or error)
        failed: Item[bytes] = Item(route.inputs[0].label)
        failed.fail(MsdecError(f"its shard was not finished ({cause}); --resume tries it again"))
        account.note(failed)
        return
    for message in told.messages:
        if message not in told.tally.hints:
            account.tell(message)
    for line in told.report:
        assert account.report is not None
        account.report(line)
    account.add(told.tally, progress)


def _run_shard(stage: Stage, device: str, threads: int, has_report: bool, route: Route) -> _Told:
    def convert(items: Iterable[Item[bytes]]) -> Iterable[Item[bytes]]:
        if not isinstance(stage, Decode):
            return run_chunks(stage, items, Workers(threads))
        from msdec.engine.fleet import Fleet

        return decode_to_files(stage, items, Fleet.named(device), Workers(threads), may_fork=False)

    messages: list[str] = []
    report: list[str] = []
    with Account(report.append if has_report else None, tell=messages.append) as account:
        run_shards([route], stage.inputs, convert, account)
    return _Told(account.tally, messages, report)
