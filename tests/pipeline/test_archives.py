"""Folders and archives, in and out."""

import errno
import io
import json
import multiprocessing
import os
import random
import signal
import subprocess
import tarfile
from multiprocessing.connection import wait
from pathlib import Path

import numpy as np
import psutil
import pytest
import torch
import webdataset
from archives import pack, unpack
from PIL import Image
from support import MSDEC, decoded, scene

import msdec
from msdec.files import archive_sink, sinks
from msdec.images.writing import image_bytes
from msdec.pipeline import deliver
from msdec.pipeline.executors.processes import CAN_FORK

STREAMS = [msdec.encode(scene(12 + seed % 2, 15, seed=seed)) for seed in range(4)]
MEMBERS = {"a/0.msh": STREAMS[0], "a/0.json": b"{}", "a/b/1.x.MSH": STREAMS[1], "bare": STREAMS[2], "z.msh": STREAMS[3]}
OUTPUTS = {
    "a/0.png": STREAMS[0],
    "a/0.json": None,
    "a/b/1.x.png": STREAMS[1],
    "bare.png": STREAMS[2],
    "z.png": STREAMS[3],
}


@pytest.mark.parametrize("output", ["out", "out.tar", "out.zip", "out.tar.gz"])
@pytest.mark.parametrize("source", ["in", "in.tar", "in.tar.gz", "in.tar.bz2", "in.tar.xz", "in.zip"])
def test_any_container_to_any_other(cli, source, output):
    pack(source, MEMBERS | {"a/.DS_Store": b"", "a/._0.msh": b"", "__MACOSX/x": b"", "a/.ipynb_checkpoints/0.msh": b""})
    assert cli(f"decode {source} -o {output} --threads 2").status == 0
    results = unpack(output)
    assert results.keys() == OUTPUTS.keys()
    assert "." not in source or "." not in output or list(results) == list(OUTPUTS)
    assert results.pop("a/0.json") == b"{}"
    assert all(np.array_equal(Image.open(io.BytesIO(data)), decoded(OUTPUTS[name])) for name, data in results.items())


@pytest.mark.parametrize("source", ["in.tar.gz", "in.zip"])
def test_archives_through_pipes(tmp_path, source):
    pack(tmp_path / source, {"a.pgm": b"P5 1 1 255\n\x80", "notes.txt": b"P1 is not an image"})
    done = subprocess.run(
        [*MSDEC, "encode", "-", "-o", "-"], input=(tmp_path / source).read_bytes(), capture_output=True
    )
    (tmp_path / "out.tar").write_bytes(done.stdout)
    assert unpack(tmp_path / "out.tar") == {
        "a.msh": msdec.encode(np.uint8([[128]])),
        "notes.txt": b"P1 is not an image",
    }


def test_bad_members_are_named_and_spoil_nothing(cli, tmp_path, monkeypatch):
    monkeypatch.setattr("msdec.files.members.MAX_MEMBER", 5000)
    bad = {
        "cut.msh": STREAMS[0][:-1],
        "text.msh": b"hello",
        "../up.msh": STREAMS[0],
        f"{tmp_path}/root.msh": STREAMS[0],
    }
    bad |= {
        "large.bin": bytes(5001),
        "one.MSH": STREAMS[1],
        "one.png/under.msh": STREAMS[0],
        "n4.msh": msdec.encode(scene(9, 9), block=4),
    }
    pack("in.tar", {"one.msh": STREAMS[0], **bad, "two.msh": STREAMS[2]})
    with tarfile.open("in.tar", "a") as archive:
        link = tarfile.TarInfo("link")
        link.type, link.linkname = tarfile.SYMTYPE, ".."
        archive.addfile(link)
    result = cli("decode in.tar -o out --method neural --report report.jsonl")
    assert result.status == 1
    assert all(f"in.tar:{name}: " in result.err for name in [*bad, "link"])
    assert sorted(unpack(".")) == ["in.tar", "out/one.png", "out/two.png", "report.jsonl"]
    assert np.array_equal(Image.open("out/one.png"), decoded(STREAMS[0], "neural"))
    lines = [json.loads(line) for line in Path("report.jsonl").read_text().splitlines()]
    assert [it["status"] for it in lines] == ["ok", *["failed"] * len(bad), "ok", "failed"]


@pytest.mark.parametrize("length", [1024, 1100, 1600])
def test_a_cut_archive_is_an_error(cli, length):
    pack("in.tar", MEMBERS)
    os.truncate("in.tar", length + (0 if length < 1600 else 1024))
    result = cli("decode in.tar -o out")
    assert result.status == 1
    assert "cut or damaged" in result.err
    assert "a/0.png" in unpack("out")


def test_inputs_are_never_overwritten_nor_outputs_read(cli):
    pack("in", {"x.msh": STREAMS[0], "x.png": b"precious", "in/x.msh": STREAMS[0]})
    assert cli("decode in -o in").status == 2
    assert cli("decode in -o .").status == cli("decode in/x.msh in/x.png -o in").status == 1
    assert Path("in/x.png").read_bytes() == b"precious"
    for _ in range(2):
        cli("decode in -o in/out --format npy")
    assert sorted(unpack("in/out")) == ["in/x.npy", "x.npy", "x.png"]


@pytest.mark.parametrize(
    ("output", "kind"),
    [("out", sinks.FolderSink), ("out.tar", archive_sink.ArchiveSink), ("out.zip", archive_sink.ArchiveSink)],
)
def test_resume_after_a_full_disk(cli, monkeypatch, output, kind):
    pack("in.tar", MEMBERS)
    cli(f"decode in.tar -o whole{output}")
    write = kind.write

    def fills_up(self, name, *more):
        if name == "bare.png":
            raise OSError(errno.ENOSPC, "No space left on device")
        write(self, name, *more)

    with monkeypatch.context() as patch:
        patch.setattr(kind, "write", fills_up)
        assert cli(f"decode in.tar -o {output}").status == 1
    assert not Path(output).is_file()
    for journal in Path().glob(".*partial"):
        os.truncate(journal, journal.stat().st_size - 1)
    assert "skipped" in cli(f"decode in.tar -o {output} --resume").err
    assert "0 images, 5 skipped" in cli(f"decode in.tar -o {output} --resume").err
    assert unpack(output) == unpack(f"whole{output}")
    assert not list(Path().rglob("*partial"))


@pytest.mark.one_in(2)
@pytest.mark.slow
@pytest.mark.parametrize("output", ["out", "out.tar", "out.zip"])
def test_ten_kills_change_nothing(cli, output, monkeypatch):
    monkeypatch.setattr("msdec.engine.batch_size._MOST_ON_HOST", 8)
    pack("in.tar", {f"{index}.msh": STREAMS[index % 4] for index in range(600)})
    command, rng, write = "decode in.tar --device cpu --threads 2 -o", random.Random(0), deliver._write
    cli(f"{command} whole{output}")

    def doomed(last, delay):
        def arming(item, *more):
            if item.name == f"{last}.png":
                signal.setitimer(signal.ITIMER_REAL, delay)  # unhandled, its signal ends the process as a kill does
            write(item, *more)

        deliver._write = arming
        cli(f"{command} {output} --resume")

    for last in sorted(rng.sample(range(500), 10)):
        # A fork starts warm, where a new interpreter would take seconds.
        run = multiprocessing.get_context("fork").Process(target=doomed, args=[last, rng.uniform(1e-6, 1e-3)])
        run.start()
        run.join()
        assert run.exitcode == -signal.SIGALRM
    assert "skipped" in cli(f"{command} {output} --resume").err
    assert unpack(output) == unpack(f"whole{output}")


@pytest.fixture
def long_run(cli, monkeypatch):
    """An archive of many chunks, with a bad member, one to copy and a huge one among the later ones."""
    if not CAN_FORK:
        pytest.skip("worker processes are for Linux")
    monkeypatch.setattr("msdec.engine.batch_size._MOST_ON_HOST", 2)
    monkeypatch.setattr("msdec.pipeline.items._ROOM", 2000)
    monkeypatch.setattr("msdec.pipeline.executors.crew._WARM_UP", 4)
    members = {f"{index}.msh": STREAMS[index % 4] for index in range(60)}
    pack("in.tar", members | {"30.msh": STREAMS[0][:-1], "40.msh": msdec.encode(scene(50, 50)), "59.cls": b"1"})
    return "decode in.tar --device cpu --threads 2"


def before_each_picture(monkeypatch, action):
    def writing(pixels, *more):
        action(pixels)
        return image_bytes(pixels, *more)

    monkeypatch.setattr("msdec.pipeline.decoding.image_bytes", writing)


def test_worker_processes_give_what_one_thread_does(cli, long_run, monkeypatch):
    Path("who").mkdir()
    before = set(psutil.Process().children())
    cli(f"{long_run} -o one.tar --method neural --report one --threads 1")
    before_each_picture(monkeypatch, lambda pixels: Path(f"who/{os.getpid()} {len(pixels)}").touch())
    result = cli(f"{long_run} -o two.tar --method neural --report two")
    assert (result.status, result.err.count("in.tar:30.msh")) == (1, 1)
    assert Path("two.tar").read_bytes() == Path("one.tar").read_bytes()
    assert Path("two").read_text() == Path("one").read_text()
    assert len({path.name.split()[0] for path in Path("who").iterdir()}) == 3
    assert Path(f"who/{os.getpid()} 50").exists()
    assert (
        cli("encode one.tar -o again1.tar --threads 1").status
        == cli("encode one.tar -o again2.tar --threads 2").status
        == 0
    )
    assert Path("again1.tar").read_bytes() == Path("again2.tar").read_bytes()
    assert set(psutil.Process().children()) <= before


def test_a_member_that_kills_its_worker_process_fails_alone_and_nothing_else_is_lost(cli, long_run, monkeypatch):
    pack("in.tar", unpack("in.tar") | {"50.msh": msdec.encode(scene(13, 13))})
    cli(f"{long_run} -o whole.tar")
    with monkeypatch.context() as patch:
        before_each_picture(patch, lambda pixels: pixels.shape == (13, 13) and signal.raise_signal(signal.SIGKILL))
        result = cli(f"{long_run} -o out.tar")
    assert (result.status, "in.tar:50.msh: it killed its worker" in result.err) == (1, True)
    assert unpack("whole.tar").keys() - unpack("out.tar").keys() == {"50.png"}
    assert "1 image, 59 skipped" in cli(f"{long_run} -o out.tar --resume").err
    assert Path("out.tar").read_bytes() == Path("whole.tar").read_bytes()


def test_worker_processes_end_with_a_killed_command(cli, long_run, monkeypatch):
    def dying(item, *more, write=deliver._write):
        write(item, *more)
        if item.name == "20.png":
            Path("workers").write_text(str(len(psutil.Process().children(recursive=True))))
            signal.raise_signal(signal.SIGKILL)

    monkeypatch.setattr(deliver, "_write", dying)
    run = multiprocessing.get_context("fork").Process(target=cli, args=[f"{long_run} -o out"])
    run.start()
    assert wait([run.sentinel], timeout=60)  # the workers inherit this pipe, so it closes with the last of them
    run.join()
    assert (run.exitcode, Path("workers").read_text()) == (-signal.SIGKILL, "3")  # two, and their nursery


def test_webdataset_both_ways(cli):
    with webdataset.TarWriter("in.tar") as writer:
        for index in range(3):
            writer.write({"__key__": f"s{index}", "png": scene(9, 9, 3, index), "cls": index})
    assert cli("encode in.tar -o mid.tar").status == cli("decode mid.tar -o out.tar").status == 0
    samples = list(webdataset.WebDataset("out.tar", shardshuffle=False).decode("rgb8"))
    assert [(it["__key__"], it["cls"]) for it in samples] == [("s0", 0), ("s1", 1), ("s2", 2)]
    assert np.array_equal(samples[2]["png"], decoded(msdec.encode(scene(9, 9, 3, 2))))


def test_the_iterator(tmp_path):
    pack(tmp_path / "in.zip", {"bad.msh": b"", **MEMBERS})
    with pytest.warns(msdec.MsdecWarning, match="bad.msh"):
        names, pictures = zip(*msdec.decode_archive(tmp_path / "in.zip", "fast"), strict=True)
    assert names == ("a/0.msh", "a/b/1.x.MSH", "bare", "z.msh")
    assert all(map(torch.equal, pictures, msdec.decode(STREAMS, "fast")))
    errors = []
    assert len(list(msdec.decode_archive(tmp_path / "in.zip", on_error=errors.append))) == 4
    assert [error.code for error in errors] == ["truncated"]
