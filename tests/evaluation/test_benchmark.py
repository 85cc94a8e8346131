"""The benchmark times what its rows name."""

from support import scene

import msdec
from msdec.engine.devices import CPU
from msdec.engine.methods import Method
from msdec.engine.workers import Workers
from msdec.evaluation.benchmark import _method_jobs
from msdec.format.settings import Coder


def test_reconstruction_is_timed_without_entropy_decoding(monkeypatch):
    streams = {coder: [msdec.encode(scene(20, 30), coder=coder)] for coder in Coder}
    jobs = _method_jobs(streams, Method.FAST, CPU, Workers(1))
    monkeypatch.setattr("msdec.entropy.frame.decode_frame", None)
    for name in ("fast: reconstruct", "fast: reconstruct, eager PyTorch"):
        assert not any(isinstance(it, Exception) for it in jobs[name].work())
