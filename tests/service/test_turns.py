"""Long tasks share the cores."""

import asyncio
import threading
import time

from msdec.service import scheduler, turns
from msdec.service.config import Config
from msdec.service.metrics import Metrics


def test_a_short_task_overtakes_a_long_one_between_its_units(monkeypatch):
    monkeypatch.setattr(turns, "_TURN_SECONDS", 0)
    one_core, order, began = turns.Turns(1), [], threading.Event()

    def long():
        began.set()
        while not one_core._queue:
            time.sleep(0.001)
        for unit in range(3):
            order.append(unit)
            one_core.give_way()

    first = one_core.submit(long)
    assert began.wait(60)
    one_core.submit(order.append, "short")
    first.result(60)
    assert order == [0, "short", 1, 2]


def test_background_work_pauses_while_a_request_is_in_hand(monkeypatch):
    monkeypatch.setattr(scheduler, "_LONGEST_PAUSE", 60)
    own, events, may_end = scheduler.Scheduler(Config(threads=1, device="cpu"), Metrics()), [], threading.Event()

    async def both():
        request = asyncio.create_task(own.call(0, lambda _: (may_end.wait(), events.append("request")), bool))
        await asyncio.sleep(0)
        await own.in_background(lambda give_way: (may_end.set(), give_way(), events.append("background")))
        await request

    asyncio.run(both())
    assert events == ["request", "background"]
