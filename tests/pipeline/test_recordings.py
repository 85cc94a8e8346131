"""Recordings: a live input's frames outlast whatever ends the run, and a later run."""

import io
import os
import signal
import subprocess
import sys
import threading
from pathlib import Path
from types import SimpleNamespace

import pytest
from archives import pack, unpack
from support import MSDEC, heed_sigint, scene
from waiting import wait_until

import msdec
from msdec.files.inputs import find_inputs

FRAMES = [scene(40, 50, seed=seed) for seed in range(4)]
STREAMS = [msdec.encode(frame, frame=number) for number, frame in enumerate(FRAMES)]
CLIP = b"".join(b"P5 50 40 255\n" + frame.tobytes() for frame in FRAMES)
OUTPUTS = ["out/", "out.tar", "out.zip", "out.msh"]


class Unplugged(io.BytesIO):
    def read(self, size=-1):
        if not (part := super().read(size)):
            raise OSError(5, "Input/output error")
        return part


def streams_in(output):
    if output.endswith(".msh"):
        return [b"\x89MSH" + it for it in Path(output).read_bytes().split(b"\x89MSH")[1:]]
    return [data for _, data in sorted(unpack(output.removesuffix("/")).items())]


@pytest.fixture
def piped(cli, monkeypatch):
    def run(command, file):
        monkeypatch.setattr(sys, "stdin", SimpleNamespace(buffer=file))
        return cli(command)

    return run


@pytest.mark.parametrize("output", OUTPUTS)
def test_an_unplugged_line_leaves_its_frames_and_a_later_run_goes_on_after_them(piped, output):
    command = f"encode - --sequence -o {output}"
    assert piped(command, Unplugged(CLIP)).status == 1
    assert streams_in(output) == STREAMS
    if output != "out/":
        refusal = piped(command, io.BytesIO(CLIP))
        assert (refusal.status, "--resume" in refusal.err, streams_in(output)) == (2, True, STREAMS)
    assert piped(command + " --resume" * (output != "out/"), io.BytesIO(CLIP)).status == 0
    assert streams_in(output) == STREAMS * 2


def test_a_video_goes_on_after_the_last_whole_frame_of_a_killed_run(piped):
    command = "decode - --sequence --method fast -o a.y4m --resume"
    piped(command, io.BytesIO(b"".join(STREAMS)))
    whole = Path("a.y4m").read_bytes()
    Path("a.y4m").write_bytes(whole[:-100])
    assert piped(command, io.BytesIO(b"".join(STREAMS))).status == 0
    assert Path("a.y4m").read_bytes() == whole[:-2006] + whole.partition(b"\n")[2]


@pytest.mark.one_in(3)
@pytest.mark.slow
@pytest.mark.parametrize(("name", "output"), [("SIGINT", "out.zip"), ("SIGTERM", "out.tar"), ("SIGHUP", "out.msh")])
def test_a_signal_leaves_the_frames_so_far(cli, name, output):
    command = [*MSDEC, "encode", "-", "--sequence", "-o", output, "--report", "report"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, bufsize=0, preexec_fn=heed_sigint) as run:
        run.stdin.write(CLIP)
        wait_until(lambda: Path("report").exists() and Path("report").read_text())
        run.send_signal(getattr(signal, name))
        assert run.wait(60) == 128 + getattr(signal, name)
    assert streams_in(output) == STREAMS


@pytest.mark.one_in(3)
@pytest.mark.slow
@pytest.mark.parametrize("output", OUTPUTS[1:])
def test_a_full_disk_leaves_whole_frames(cli, output):
    msdec.encode(FRAMES[0])  # so that its kernels are cached, while there is room
    code = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (9000, 9000)); from msdec.cli import run; run()"
    command = [sys.executable, "-c", code, "encode", "-", "--sequence", "-o", output]
    assert subprocess.run(command, input=CLIP * 20, capture_output=True).returncode == 1
    assert streams_in(output)[:4] == STREAMS
    assert all(msdec.info(it).complete for it in streams_in(output))


def test_a_live_input_is_read_while_nobody_asks_for_it(tmp_path):
    os.mkfifo(fifo := tmp_path / "port")
    data = STREAMS[0] + bytes(1 << 20)  # far more than a pipe holds
    (writer := threading.Thread(target=fifo.write_bytes, args=[data], daemon=True)).start()
    (source,) = find_inputs([fifo], are_frames=True)
    with source.open() as file:
        writer.join(60)
        assert not writer.is_alive()
        assert file.read() == data


def test_a_port_on_standard_input_is_put_in_raw_mode(monkeypatch):
    pty, termios = pytest.importorskip("pty"), pytest.importorskip("termios")
    camera, port = pty.openpty()
    monkeypatch.setattr(sys, "stdin", SimpleNamespace(buffer=os.fdopen(port, "rb")))

    def send():
        wait_until(lambda: not termios.tcgetattr(port)[3] & termios.ICANON)
        os.write(camera, STREAMS[0])

    threading.Thread(target=send, daemon=True).start()
    assert find_inputs(["-"], are_frames=True)[0].open().read(len(STREAMS[0])) == STREAMS[0]
    os.close(camera)


def test_a_clip_has_the_guards_of_an_archive(cli):
    for name in "ab":
        pack(f"{name}.tar", {f"{name}.pgm": CLIP})
    cli("encode a.tar b.tar --sequence -o all.msh")
    cli("encode a.tar --sequence -o out/{name}.msh --bits 2")
    whole, tar = Path("all.msh").read_bytes(), Path("a.tar").read_bytes()
    Path("a.tar").unlink()
    assert "all.msh was not written" in cli("encode a.tar b.tar --sequence -o all.msh").err
    assert Path("all.msh").read_bytes() == whole
    assert cli("encode a.tar --sequence -o out/{name}.msh").status == 1
    Path("a.tar").write_bytes(tar)
    assert cli("encode a.tar --sequence -o out/{name}.msh --resume").status == 0
    assert streams_in("out/a.msh") == STREAMS
