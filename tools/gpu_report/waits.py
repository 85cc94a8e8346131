"""The places where the host waits for the device, and so leaves it idle."""

import threading
import traceback
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch

import torch

import msdec
from msdec.engine.batch_size import FEWEST_STRIPES
from tools.gpu_report.material import streams
from tools.gpu_report.runner import Row

_PACKAGE = Path(msdec.__file__).parent


def waits(device: str) -> Iterator[Row]:
    """In place of a GPU it takes `meta`, which has no values: there, waiting for one raises."""
    device = "meta" if device == "cpu" else device
    sizes = [(100 + 3 * number, 150) for number in range(2 * FEWEST_STRIPES)]
    for coder in ("ans", "range"):
        sources = streams(sizes, "4:2:0", coder=coder)
        for method in ("mrf", "neural"):
            decoder = msdec.Decoder(method, device)
            places = _waits_in(device, decoder.batch, sources, 64, region=msdec.RandomRegion())
            yield Row(f"Decoder.batch, {method}, {coder}: must not wait", places or "none", not places)
            yield Row(f"Decoder.decode, {method}, {coder}", _waits_in(device, decoder.decode, sources) or "none")
    frames = streams([(96, 96)] * 4, "grey")
    yield Row(
        "SequenceDecoder.decode", _waits_in(device, msdec.SequenceDecoder("mrf", device).decode, frames) or "none"
    )


def _waits_in(device: str, function: Callable[..., object], *arguments: object, **options: object) -> str:
    """List where a warm call waits, and how often."""
    places: Counter[str] = Counter()

    def note() -> None:
        if threading.current_thread() is threading.main_thread():
            ours = [it for it in traceback.extract_stack() if Path(it.filename).is_relative_to(_PACKAGE)]
            places[" from ".join(f"{Path(it.filename).name}:{it.lineno}" for it in ours[:-3:-1])] += 1

    function(*arguments, **options)  # probes its kernels, which does wait
    if device == "meta":
        function(*arguments, **options)
    else:
        with _watching(note):
            function(*arguments, **options)
    return ", ".join(f"{place} ({count}×)" for place, count in places.items())


@contextmanager
def _watching(note: Callable[[], None]) -> Iterator[None]:
    """torch can warn of every wait but those for an event."""
    synchronize = torch.cuda.Event.synchronize

    def wait_for(event: torch.cuda.Event) -> None:
        note()
        synchronize(event)

    def show(message: object, *_: object, **__: object) -> None:
        if "called a synchronizing" in str(message):
            note()

    with warnings.catch_warnings(action="always"), patch.object(torch.cuda.Event, "synchronize", wait_for):
        warnings.showwarning = show
        torch.cuda.set_sync_debug_mode("warn")
        try:
            yield
        finally:
            torch.cuda.set_sync_debug_mode("default")
