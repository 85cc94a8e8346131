"""The benchmark times what its rows name."""

from support import scene

import msdec
from msdec.engine.devices import CPU
from msdec.engine.methods import Method
from msdec.evaluation.benchmark import _method_jobs
from msdec.format.settings import Coder


def test_reconstruction_is_timed_without_entropy_decoding(monkeypatch):
    streams = {coder: [msdec.encode(scene(20, 30), coder=coder)] for coder in Coder}
    jobs = _method_jobs(streams, Method.FAST, CPU, 1)
    monkeypatch.setattr("msdec.entropy.frame.coded_levels", None)
    for name in ("fast: reconstruct", "fast: reconstruct, eager PyTorch"):
        assert [job.picture().shape for job in jobs[name].work()] == [(1, 20, 30)]
