"""Long tasks share the cores."""

import threading
import time

from msdec.service import turns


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
