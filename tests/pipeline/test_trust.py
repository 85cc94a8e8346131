"""No run ends with status 0 and a wrong output: beside another run, after an interruption, or if an input changes."""

import errno
import json
import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import fsspec
import pytest
from archives import pack, tar_bytes, unpack
from PIL import Image
from support import MSDEC, heed_sigint, scene

import msdec
from msdec.files import claims
from msdec.files.archive_sink import ArchiveSink
from msdec.files.atomic import atomic_file, lock_on, write_atomically
from msdec.files.sinks import Ending
from msdec.pipeline import deliver, stages

STREAM = msdec.encode(scene(30, 30))
MEMBERS = {f"{index}.msh": STREAM for index in range(4)}
MEMORY = fsspec.filesystem("memory")


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(claims, "PATIENCE", 0.1)


@pytest.fixture
def bucket(tmp_path):
    return f"memory://{tmp_path.name}"


@contextmanager
def interrupted_at(count):
    """Ctrl-C comes when so many members have been written."""
    write, calls = deliver._write, []

    def writing(*arguments):
        calls.append(None)
        if len(calls) > count:
            raise KeyboardInterrupt
        write(*arguments)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(deliver, "_write", writing)
        yield


def files_at(root):
    """Every file below a folder or a URL, with archives opened."""
    system, path = fsspec.core.url_to_fs(root)
    found = {}
    for name in system.find(path):
        Path("copy.tar").write_bytes(data := system.cat(name))
        inner = unpack("copy.tar") if name.endswith(".tar") else {"": data}
        found |= {f"{name.removeprefix(path)}:{member}": it for member, it in inner.items()}
    return found


def test_a_second_run_is_refused_and_disturbs_neither_the_archive_nor_the_report(cli):
    pack("in.tar", MEMBERS)
    Path("report").write_text("the first run's")
    first = ArchiveSink(Path("out.tar"), resume=False)
    first.write("a", b"1")
    for resume in ("", "--resume"):
        second = cli(f"repack in.tar -o out.tar --report report {resume}")
        assert (second.status, "out.tar: another run is writing it" in second.err) == (1, True)
    first.close(Ending.PUBLISH)
    assert (unpack("out.tar"), Path("report").read_text()) == ({"a": b"1"}, "the first run's")
    assert sorted(it.name for it in Path().iterdir()) == ["in.tar", "out.tar", "report"]


def test_a_lock_ends_with_its_killed_run_though_a_forked_worker_lives(tmp_path):
    code = f"""
import os, pathlib, sys
from msdec.files.atomic import lock_on
lock = lock_on(pathlib.Path({str(tmp_path)!r}, "a"))
if os.fork() == 0:
    print("forked", flush=True)
sys.stdin.read()
"""
    with subprocess.Popen([sys.executable, "-c", code], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as run:
        run.stdout.readline()
        with pytest.raises(OSError, match="another run"):
            lock_on(tmp_path / "a")
        run.kill()
        run.wait()
        lock_on(tmp_path / "a").release()
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("name", ["out.tar", "out.zip"])
@pytest.mark.parametrize("resume", [False, True])
def test_runs_that_cannot_see_each_others_locks_publish_a_whole_archive_or_none(tmp_path, monkeypatch, name, resume):
    def no_locks(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    def publishes(sink, names):
        with suppress(OSError):
            for it in names:
                sink.write(it, it.encode())
            sink.close(Ending.PUBLISH)
            return True
        return False

    monkeypatch.setattr(claims.fcntl, "flock", no_locks)
    first = ArchiveSink(tmp_path / name, resume=False)
    first.write("a", b"a")
    second = ArchiveSink(tmp_path / name, resume)
    second.keep("a") if resume else second.write("a", b"a")
    second.write("b", b"b")
    assert (publishes(first, "bc"), publishes(second, "c")) == (False, not resume)
    assert not (tmp_path / name).exists() if resume else unpack(tmp_path / name) == {it: it.encode() for it in "abc"}


def test_two_writers_of_one_file_do_not_mix(tmp_path):
    with atomic_file(tmp_path / "a") as file:
        file.write(b"first")
        with pytest.raises(OSError, match="another run"):
            write_atomically(tmp_path / "a", b"second")
    assert unpack(tmp_path) == {"a": b"first"}


@pytest.mark.one_in(5)
@pytest.mark.parametrize("count", [0, 5])
@pytest.mark.parametrize("is_remote", [False, True])
@pytest.mark.parametrize(
    "output", ["all.tar", "all/", "{name}.tar", "{name}/", "%d.tar --shard-size 3", "%d.tar --shard-size 100"]
)
def test_an_output_that_a_run_set_out_to_replace_is_unfinished(cli, bucket, output, is_remote, count):
    root = bucket if is_remote else "out"
    pack("a.tar", MEMBERS), pack("b.tar", {f"b{name}": data for name, data in MEMBERS.items()})
    command = f"repack a.tar b.tar --threads 1 -o {root}/{output} --coder"
    assert cli(f"{command} golomb").status == 0
    with interrupted_at(count):
        assert cli(f"{command} micro").status == 130
    assert cli(f"{command} micro --resume").status == 0
    assert list(files_at(root).values()) == [msdec.repack(STREAM, "micro")] * 8
    assert "0 images" in cli(f"{command} micro --resume").err


@pytest.mark.parametrize("output", ["out/a.msh", "out/", "out/a.tar", "out/{name}.msh"])
def test_an_earlier_output_is_not_finished_after_its_input_failed(cli, output):
    Path("a.msh").write_bytes(msdec.encode(scene(9, 9)))
    assert cli(f"repack a.msh -o {output}").status == 0
    Path("a.msh").write_bytes(STREAM[:-1])
    assert cli(f"repack a.msh -o {output}").status == 1
    assert output != "out/a.msh" or list(unpack("out")) == ["a.msh"]
    Path("a.msh").write_bytes(STREAM)
    assert cli(f"repack a.msh -o {output} --resume").status == 0
    assert list(files_at("out").values()) == [msdec.repack(STREAM)]


@pytest.mark.parametrize("shortage", [MemoryError(), RuntimeError("CUDA error: out of memory")])
def test_a_passing_lack_of_memory_holds_the_shard_back(cli, monkeypatch, shortage):
    def cramped(data, *more, repack=stages.repack_stream):
        if data != STREAM:
            raise shortage
        return repack(data, *more)

    pack("a.tar", MEMBERS | {"large.msh": msdec.encode(scene(40, 40))}), pack("b.tar", MEMBERS)
    with monkeypatch.context() as patch:
        patch.setattr(stages, "repack_stream", cramped)
        result = cli("repack a.tar b.tar -o out/{name}.tar")
    assert (result.status, "memory ran out" in result.err, list(unpack("out"))) == (1, True, ["b.tar"])
    assert (cli("repack a.tar b.tar -o out/{name}.tar --resume").status, len(unpack("out/a.tar"))) == (0, 5)


def test_resuming_keeps_earlier_failures_until_their_shard_is_made_again(cli):
    def failures():
        result = cli("repack a.tar b.tar -o out/{name}.tar --resume --report report")
        lines = map(json.loads, Path("report").read_text().splitlines())
        return result.status, [it["input"] for it in lines if it["status"] == "failed"]

    pack("a.tar", MEMBERS | {"bad.msh": b""}), pack("b.tar", MEMBERS)
    assert failures() == failures() == (1, ["a.tar:bad.msh"])
    Path("report").write_text(Path("report").read_text().replace(', "shard": "a"', "") + '{"input": "cut')
    assert failures() == (1, ["a.tar:bad.msh"])  # from a report of 0.2.0
    pack("a.tar", MEMBERS)
    Path("out/a.tar").unlink()
    assert failures() == (0, [])


@pytest.mark.parametrize("output", ["out/all.tar", "out/", "out/%d.tar --shard-size 2"])
def test_an_archive_that_is_overwritten_while_it_is_read_gives_no_mixture(cli, monkeypatch, output):
    def edition(letter):
        return tar_bytes({f"{index}.bin": letter * 300_000 for index in range(12)})

    def writing(*arguments, write=deliver._write):
        write(*arguments)
        with Path("in.tar").open("r+b") as file:
            file.write(edition(b"b"))

    Path("in.tar").write_bytes(edition(b"a"))
    os.utime("in.tar", (0, 0))
    with monkeypatch.context() as patch:
        patch.setattr(deliver, "_write", writing)
        result = cli(f"repack in.tar -o {output} --threads 1")
    assert (result.status, "changed while" in result.err) == (1, True)
    assert cli(f"repack in.tar -o {output} --resume").status == 0
    assert list(files_at("out").values()) == [b"b" * 300_000] * 12


@pytest.mark.parametrize("scheme", ["memory", "file"])
def test_urls_have_the_guards_of_paths(cli, tmp_path, scheme):
    root = f"{scheme}://{tmp_path}/p"
    system = fsspec.filesystem(scheme, auto_mkdir=True) if scheme == "file" else MEMORY
    system.pipe({f"{root}/a.msh": STREAM, f"{root}/a.png": b"precious", f"{root}/p/a.msh": STREAM})
    assert cli(f"decode {root}/ -o {root}/").status == cli(f"repack {root}/a.msh -o {root}//a.msh").status == 2
    assert cli(f"decode {root}/a.* -o {root}/").status == cli(f"decode {root} -o {scheme}://{tmp_path}/").status == 1
    assert system.cat(f"{root}/a.png") == b"precious"
    for output in ("out/", "all.tar", "shards/{name}.tar", "numbered/%d.tar --shard-size 9"):
        first, second = (cli(f"repack {root}/ -o {root}/{output}").err.split(" in ")[0] for _ in range(2))
        assert first == second


def test_a_name_that_no_url_can_have_fails_alone(cli, bucket):
    pack("in.tar", {"caf\udce9.msh": STREAM, "b.msh": STREAM})
    pack("caf\udce9.tar", MEMBERS)
    assert cli(f"repack in.tar -o {bucket}/loose/").status == 1
    assert cli(f"repack caf\udce9.tar in.tar -o {bucket}/{{name}}.tar").status == 1
    assert [name.rpartition("/")[2] for name in MEMORY.find(bucket)] == ["in.tar", "b.msh"]


@pytest.mark.parametrize("source", ["in/", "in/*.msh"])
def test_members_in_a_store_are_fetched_and_written_several_at_a_time(cli, bucket, monkeypatch, source):
    def together(function):
        barrier = threading.Barrier(len(MEMBERS), timeout=60)
        return lambda *arguments: (barrier.wait(), function(*arguments))[1]

    MEMORY.pipe({f"{bucket}/in/{name}": data for name, data in MEMBERS.items()})
    for name in ("open_url", "upload"):
        monkeypatch.setattr(msdec.files.remote, name, together(getattr(msdec.files.remote, name)))
    assert cli(f"repack {bucket}/{source} -o {bucket}/out/ --report report").status == 0
    assert [json.loads(line)["output"] for line in Path("report").read_text().splitlines()] == list(MEMBERS)


def test_control_characters_do_not_reach_the_terminal(cli):
    pack("in.tar", {"a\x1b[2J\n\x9b.msh": b"bad", "b\x1b[2J\u202e.msh": STREAM})
    for result in (cli("repack in.tar -o out.tar"), cli("info in.tar"), cli("eval", "\x1b[2J")):
        assert "\\x1b[2J" in result.err
        assert not set(result.out + result.err) & set("\x1b\x9b\u202e")
    with pytest.warns(msdec.MsdecWarning, match=r"a\\x1b\[2J\\n"):
        list(msdec.decode_archive("in.tar", "fast"))


def test_a_quoted_tilde_is_the_home_folder(cli, monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    pack("home", {"in/a.msh": STREAM})
    assert cli("decode ~/in/*.msh --output=~/out/{name}.png --report ~/report --region 1 2 3 4").status == 0
    assert (list(unpack(".")), Image.open("home/out/a.png").size) == (
        ["home/in/a.msh", "home/out/a.png", "home/report"],
        (4, 3),
    )
    assert len(list(msdec.decode_archive("~/in", "fast"))) == 1


@pytest.mark.one_in(3)
@pytest.mark.slow
@pytest.mark.parametrize("numbers", [[signal.SIGTERM] * 2, [signal.SIGINT], [signal.SIGINT] * 30])
def test_signals_end_a_run_without_a_traceback(cli, numbers):
    pack("in.tar", {f"{index}.msh": STREAM for index in range(20_000)})
    command = [*MSDEC, "decode", "in.tar", "-o", "out/"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, preexec_fn=heed_sigint) as run:
        while run.poll() is None and not Path("out/50.png").exists():
            time.sleep(0.01)
        for number in numbers:
            run.send_signal(number)
            time.sleep(0.002)
        assert all(line.startswith("msdec: ") for line in run.stderr)
    assert run.returncode in (128 + numbers[0], -signal.SIGINT)
