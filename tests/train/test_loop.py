"""What the one loop does for each of the three tasks."""

import csv
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from PIL import Image
from support import photograph

from msdec.train.optimiser import Optimiser
from msdec.train.sequence import batches, task

pytestmark = pytest.mark.slow

COMMANDS = {  # each ends with the option that takes the budget
    "refiner": "train refiner images --from-scratch --trunk 12 12 1 --batch-size 2 --bits 3 --device cpu --steps",
    "mrf": "train mrf images --bits 5 --steps 1 --device cpu --updates",
    "sequence": "train sequence images --from-scratch --bits 5 --device cpu --steps",
}


@pytest.fixture(autouse=True)
def images(cli, monkeypatch):
    monkeypatch.setattr(task, "_VALIDATION_BATCHES", 2)
    monkeypatch.setattr(batches, "_FRAMES_IN_A_BATCH", 24)
    Path("images").mkdir()
    for index in range(3):
        Image.fromarray(photograph()[40 * index :][:90, :90]).save(f"images/{index}.png")


def logged(column, output="w"):
    return [float(row[column]) for row in csv.DictReader(Path(f"{output}.csv").read_text().splitlines()) if row[column]]


@pytest.mark.parametrize(("name", "steps", "gain"), [("refiner", 60, 0.5), ("mrf", 30, 0.1), ("sequence", 30, 0.1)])
def test_it_learns_and_says_how_far_it_is(cli, name, steps, gain):
    result = cli(f"{COMMANDS[name]} {steps} -o w --validate-every {steps // 2}")
    assert logged("psnr")[-1] > logged("psnr")[0] + gain
    assert f"50%, step {steps // 2}," in result.err
    assert "from 2 of 2 training images" in result.err
    assert Image.open("w.curve.png").format == "PNG"


@pytest.mark.one_in(3)
@pytest.mark.parametrize(
    ("name", "stop"), [("refiner", "SIGINT"), ("refiner", "SIGTERM"), ("mrf", "SIGTERM"), ("sequence", "SIGINT")]
)
def test_a_signal_saves_and_a_resumed_run_ends_the_same(cli, monkeypatch, name, stop):
    cli(f"{COMMANDS[name]} 8 -o whole --threads 1")
    step, stop = Optimiser.step, getattr(signal, stop)

    def interrupted(self, number, progress):
        if number == 4:
            signal.raise_signal(stop)
        step(self, number, progress)

    with monkeypatch.context() as patch:
        patch.setattr(Optimiser, "step", interrupted)
        result = cli(f"{COMMANDS[name]} 8 -o broken --threads 1")
    assert (result.status, "saved at step 5" in result.err) == (128 + stop, True)
    assert cli(f"{COMMANDS[name]} 8 -o broken --resume --threads 1").status == 0
    assert Path("broken").read_bytes() == Path("whole").read_bytes()
    assert logged("psnr", "broken") == logged("psnr", "whole")
    assert name != "refiner" or Image.open("broken.png").width > Image.open("broken.png").height


@pytest.mark.parametrize("name", COMMANDS)
def test_nan_stops_the_run_spoils_no_file_and_can_be_resumed_from(cli, monkeypatch, name):
    with monkeypatch.context() as patch:
        if name == "mrf":  # whose limits keep it finite at any rate
            patch.setattr("msdec.train.losses._PIXEL_FLOOR", float("nan"))
        result = cli(f"{COMMANDS[name]} 6 -o w --validate-every 3 --learning-rate 1e30")
    assert (result.status, "NaN" in result.err, "--learning-rate" in result.err) == (2, True, True)
    assert "nan" not in Path("w.csv").read_text()
    assert cli(f"{COMMANDS[name]} 2 -o w --resume --learning-rate 0.001").status == 0


@pytest.mark.one_in(3)
@pytest.mark.parametrize("name", COMMANDS)
def test_a_start_never_replaces_trained_weights(cli, monkeypatch, name):
    cli(f"{COMMANDS[name]} 6 -o w")
    trained, score = Path("w").read_bytes(), max(logged("psnr"))
    monkeypatch.setattr(Optimiser, "step", lambda *_: None)
    Path("w.checkpoint").unlink()
    assert "starts again from w" in cli(f"{COMMANDS[name]} 1 -o w --resume").err
    assert logged("psnr")[0] == pytest.approx(score, abs=0.02)
    Path("w.checkpoint").unlink()
    assert "w is left as it was" in cli(f"{COMMANDS[name]} 1 -o w").err
    assert Path("w").read_bytes() == Path("w.previous").read_bytes() == trained


def test_an_earlier_checkpoint_is_refused_or_put_aside_and_never_lost(cli):
    cli(f"{COMMANDS['mrf']} 1 -o w")
    first = Path("w.checkpoint").read_bytes()
    assert cli(f"{COMMANDS['mrf']} 2 -o w").status == 0
    assert Path("w.previous.checkpoint").read_bytes() == first
    refusals = cli(f"{COMMANDS['refiner']} 1 -o w").err + cli(f"{COMMANDS['refiner']} 1 -o w --resume").err
    assert ("add --resume" in refusals, "task was mrf" in refusals, "delete" in refusals) == (True, True, False)


@pytest.mark.one_in(3)
@pytest.mark.parametrize("name", ["refiner", "mrf", "sequence"])
def test_two_ranks(cli, monkeypatch, name):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    with socket.create_server(("127.0.0.1", 0)) as listener:
        port = listener.getsockname()[1]
        # torchrun's own store would listen on every interface, so the test hosts the store and starts the ranks.
        store = torch.distributed.TCPStore("127.0.0.1", port, is_master=True, master_listen_fd=listener.detach())
    meeting = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": store.port, "TORCHELASTIC_USE_AGENT_STORE": True}
    for key, value in (meeting | {"WORLD_SIZE": 2}).items():
        monkeypatch.setenv(key, str(value))
    ranks = []
    for rank in "01":
        monkeypatch.setenv("RANK", rank)
        command = [sys.executable, "-m", "msdec", *f"{COMMANDS[name]} 8 -o two --threads 1".split()]
        ranks.append(subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT))
    outputs = [rank.communicate(timeout=200)[0] for rank in ranks]
    assert [rank.returncode for rank in ranks] == [0, 0]
    assert [b" dB" in output for output in outputs] == [True, False]
    monkeypatch.delenv("WORLD_SIZE")
    cli(f"{COMMANDS[name]} 8 -o one --threads 1")
    assert logged("loss", "one") != logged("loss", "two")  # the second rank's batches counted
