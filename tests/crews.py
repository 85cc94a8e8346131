"""A stage for worker processes on pretended GPUs. It is a module of its own, since new interpreters import it."""

import os
import signal
import time
import warnings
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import msdec
from msdec.engine.catalogue import Catalogue
from msdec.engine.devices import CPU
from msdec.engine.engine import Engine
from msdec.engine.fleet import Fleet
from msdec.engine.transfer import PlainLink
from msdec.pipeline import decoding

DEADLY, ENDLESS, ODD = 13, 14, 15  # the heights of pictures that misbehave in a worker


@cache
def pretended(names):
    fleet = Fleet([Engine(CPU, Catalogue(CPU), PlainLink(CPU)) for _ in names.split(",")])
    fleet.names = names
    return fleet


@dataclass(frozen=True)
class OnPretendedGpus(decoding.Decode):
    """Gives true pictures, batched as on a GPU. It leaves a note in `who/` of each process that writes one."""

    @property
    def fleet(self):
        return pretended(decoding._own_device or self.devices)

    def _enter_worker(self, number):
        if Path(f"refuse-{number}").exists():
            raise RuntimeError("CUDA-capable device is busy")
        super()._enter_worker(number)

    def _file(self, job):
        Path(f"who/{os.getpid()} {decoding._own_device} {job.memory >> 20}").touch()
        if decoding._own_device and job.header.height == DEADLY:
            signal.raise_signal(signal.SIGKILL)
        if decoding._own_device and job.header.height == ODD:
            warnings.warn("a kernel is off", msdec.MsdecWarning, stacklevel=1)
        if decoding._own_device and job.header.height == ENDLESS:
            Path("stuck").write_text(str(os.getpid()))
            time.sleep(300)
        return super()._file(job)
