"""The order of work, its bound, and the rule for a worker that dies, whatever the executor."""

from collections import Counter
from concurrent.futures import Future

from msdec.pipeline.executors import WorkerDiedError
from msdec.pipeline.executors.window import finished_items, in_order
from msdec.pipeline.items import Item


class Fragile:
    """Its worker dies of a member for as long as that member's `deaths` last."""

    width = 2

    def __init__(self, **deaths):
        self.deaths = Counter(deaths)

    def submit(self, work, chunk):
        future, deadly = Future(), [item.content for item in chunk if self.deaths[item.content] > 0]
        self.deaths.subtract(deadly)
        future.set_exception(WorkerDiedError()) if deadly else future.set_result(work(chunk, 1))
        return future


def test_only_a_member_that_kills_twice_alone_fails():
    chunks = [[Item(name, content=name) for name in names.split()] for names in ("a deadly b", "unlucky c")]
    executor = Fragile(deadly=10, unlucky=2)
    results = list(finished_items(executor, lambda chunk, _: [item.then(str.upper) for item in chunk], chunks))
    assert ([item.content for item in results], 10 - executor.deaths["deadly"]) == (["A", None, "B", "UNLUCKY", "C"], 3)
    assert "killed its worker" in str(results[1].error)


class Idle:
    """Finishes nothing by itself."""

    width = 2

    def __init__(self):
        self.started = []

    def submit(self, work, chunk):
        self.started.append(Future())
        return self.started[-1]


def test_the_window_is_bounded_by_count_and_by_memory_and_is_cancelled_when_closed():
    for room, most in ((0, 5), (0.9, 2), (50, 1)):
        window = in_order(executor := Idle(), None, range(99), lambda _, room=room: room)
        assert (next(window)[0], len(executor.started)) == (0, most)
        window.close()
        assert all(future.cancelled() for future in executor.started[1:])


def test_work_stays_ahead_of_a_slow_caller():
    for chunk, _ in in_order(executor := Idle(), None, range(20)):
        assert executor.started or chunk > 15
        while executor.started:
            executor.started.pop().set_result(None)
