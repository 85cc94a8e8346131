"""Damaged, foreign and remote archives, and choosing among their members."""

import functools
import gzip
import http.server
import io
import json
import struct
import tarfile
import threading
import zlib
from pathlib import Path

import fsspec
import numpy as np
import pytest
from archives import deflate64_zip, pack, raw_zip, tar_bytes, unpack
from pictures import saved
from support import scene

import msdec
from msdec.files.inputs import input_at
from msdec.files.sinks import FolderSink
from msdec.files.tars import open_zstd

STREAM = msdec.encode(scene(12, 15))
TAR = tar_bytes({f"{name}.msh": STREAM for name in ("1", "2", "3" * 120, "4")})


def contents(path):
    found = []
    for member in input_at(path).members():
        try:
            found.append((member.name, member.read()))
        except msdec.MsdecError as error:
            found.append(error.code)
    return found


@pytest.mark.parametrize("pack_it", [bytes, gzip.compress])
@pytest.mark.parametrize("header", [0, 1024, 3072, 4096])
@pytest.mark.parametrize("damage", [bytes(512), b"x" * 200])
def test_a_damaged_header_costs_its_member_and_is_reported(tmp_path, header, damage, pack_it):
    (tmp_path / "a.tar").write_bytes(pack_it(TAR[:header] + damage + TAR[header + len(damage) :]))
    found = contents(tmp_path / "a.tar")
    assert (len(found), found.index("bad_archive"), found.count("bad_archive")) == (
        4,
        [0, 1024, 3072, 4096].index(header),
        1,
    )


def test_the_zeroed_header_of_an_empty_member_is_noticed(tmp_path):
    (tmp_path / "a.tar").write_bytes(TAR[:1024] + bytes(512) + TAR[1024:])
    assert contents(tmp_path / "a.tar")[1] == "bad_archive"


@pytest.mark.parametrize("pack_it", [bytes, gzip.compress])
def test_joined_tars(tmp_path, pack_it):
    (tmp_path / "a.tar").write_bytes(pack_it(TAR) + pack_it(tar_bytes({"5": b"five"})) + pack_it(bytes(9 << 20)))
    assert contents(tmp_path / "a.tar")[3:] == [("4.msh", STREAM), ("5", b"five")]


WINDOWS = "фото".encode("cp866")


@pytest.mark.parametrize(
    ("name", "extra", "expected"),
    [
        ("cafe\u0301".encode(), b"", "café"),
        ("a\\café".encode("cp437"), b"", "a/café"),
        ("père\\però\\Mädchen.png".encode("cp437"), b"", "père/però/Mädchen.png"),
        ("photos/予定表.png".encode("cp932"), b"", "photos/予定表.png"),
        ("ソフト\\写真.png".encode("cp932"), b"", "ソフト/写真.png"),
        ("data表.png".encode("cp932"), b"", "data表.png"),
        ("照片/成功許可.png".encode("big5"), b"", "照片/成功許可.png"),
        ("照片.png".encode("gb2312"), b"", "照片.png"),
        (WINDOWS, b"", WINDOWS.decode("cp437")),
        (WINDOWS, struct.pack("<HHBI", 0x7075, 13, 1, zlib.crc32(WINDOWS)) + "фото".encode(), "фото"),
    ],
)
def test_zip_names_from_macos_and_windows(tmp_path, name, extra, expected):
    (tmp_path / "a.zip").write_bytes(raw_zip(name, b"x", b"x", extra=extra))
    assert contents(tmp_path / "a.zip") == [(expected, b"x")]


def test_deflate64_is_read_and_held_to_its_stated_size(tmp_path):
    data = np.random.default_rng(0).bytes(40_000) * 3
    (tmp_path / "a.zip").write_bytes(deflate64_zip("a", data))
    (tmp_path / "bomb.zip").write_bytes(deflate64_zip("a", bytes(1 << 22), claimed=b"small"))
    assert (contents(tmp_path / "a.zip"), contents(tmp_path / "bomb.zip")) == ([("a", data)], ["bad_archive"])


def test_tar_zst_both_ways(cli):
    Path("in.tar").write_bytes(TAR)
    assert cli("repack in.tar -o a.tar.zst --coder range").status == 0
    assert contents("a.tar.zst") == contents("in.tar")
    Path("cut.tar.zst").write_bytes(Path("a.tar.zst").read_bytes()[:-2])
    assert contents("cut.tar.zst")[-1] == "bad_archive"


@pytest.mark.parametrize("resume", ["", "--resume"])
def test_names_that_differ_in_case_collide_only_where_the_file_system_says_so(cli, monkeypatch, resume):
    pack("in.tar", {"A/x.msh": STREAM, "a/X.msh": STREAM})
    if not FolderSink(Path("out"), False, []).ignores_case():
        assert cli("decode in.tar -o out").status == 0
    monkeypatch.setattr(FolderSink, "ignores_case", lambda _: True)
    assert "only in case" in cli(f"decode in.tar -o out {resume}").err
    assert cli("decode in.tar -o out.tar").status == 0


def test_globs_choose_what_is_converted_and_a_mask_is_warned_of(cli):
    mask = saved(np.kron(np.arange(4, dtype=np.uint8).reshape(2, 2), np.ones((20, 20), np.uint8)), "PNG")
    files = {"s/1.png": saved(scene(9, 9), "PNG"), "s/1.seg.png": saved(scene(9, 9), "PNG"), "s/1.y.png": mask}
    pack("in.tar", files)
    warned = [line.split(": ")[1] for line in cli("encode in.tar -o all").err.splitlines() if "label mask" in line]
    assert warned == ["in.tar:s/1.seg.png", "in.tar:s/1.y.png"]
    for options in ("--exclude *.seg.png --exclude 1.y.png", "--include ?.png", "--include s/* --exclude *.*.png"):
        assert "mask" not in cli(f"encode in.tar -o out.tar {options}").err
        assert unpack("out.tar") == {"s/1.msh": msdec.encode(scene(9, 9))} | dict(list(files.items())[1:])


@pytest.mark.parametrize("output", ["out.tar", "out.zip"])
def test_a_mended_picture_rejoins_its_sample_on_resuming(cli, output):
    members = {f"{index}.{kind}": STREAM if kind == "msh" else b"1" for index in range(3) for kind in ("msh", "cls")}
    pack("in.tar", members | {"1.msh": b"bad"})
    assert cli(f"decode in.tar -o {output} --report report").status == 1
    assert json.loads(Path("report").read_text().splitlines()[1])["sample"] == "1"
    assert list(unpack(output)) == ["0.png", "0.cls", "1.cls", "2.png", "2.cls"]
    pack("in.tar", members)
    assert cli(f"decode in.tar -o {output} --resume").status == cli(f"decode in.tar -o whole-{output}").status == 0
    assert Path(output).read_bytes() == Path(f"whole-{output}").read_bytes()


@pytest.fixture
def site(tmp_path):
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def test_urls_and_braces_on_loopback(cli, site):
    for name in ("s-00.tar", "s-01.tar"):
        pack(name, {f"{name[2:4]}.msh": STREAM})
    pack("a.zip", {"z.msh": STREAM})
    Path("one.msh").write_bytes(STREAM)
    result = cli(f"decode {site}/s-{{00..02}}.tar?key=secret {site}/a.zip {site}/one.msh -o out")
    assert (result.status, list(unpack("out"))) == (1, ["00.png", "01.png", "one.png", "z.png"])
    assert [line for line in result.err.splitlines() if line.startswith("msdec: http")] == [
        f"msdec: {site}/s-02.tar: cannot be opened: the server answered 404"
    ]


def test_urls_in_memory_as_files_folders_and_globs(tmp_path):
    root = f"memory://{tmp_path.name}"
    fsspec.filesystem("memory").pipe({f"{root}/shards/a.tar": TAR, f"{root}/loose/x/b.msh": STREAM})
    for source, count in [("shards/a.tar", 4), ("shards/*.tar", 4), ("loose", 1)]:
        assert len(list(msdec.decode_archive(f"{root}/{source}", "fast", "cpu"))) == count
    assert len(list(msdec.ArchiveDataset(f"{root}/shards"))) == 4


def test_no_name_is_run_and_a_file_with_braces_is_itself(cli):
    assert cli("decode -o out/", "pipe:touch ran", "nonesuch://a.tar").status == 1
    Path("{a,b}.msh").write_bytes(STREAM)
    assert cli("decode {a,b}.msh -o a.png").status == 0
    assert sorted(path.name for path in Path().iterdir()) == ["a.png", "{a,b}.msh"]
    assert "stands for over" in cli("decode {0..99999999999}.tar -o out").err


def test_a_zstd_bomb_ends_its_archive(tmp_path):
    entry = tarfile.TarInfo("huge")
    entry.size = 1 << 40
    with open_zstd(zeros := io.BytesIO(), "wb") as file:
        file.write(bytes(1 << 26))
    with open_zstd(start := io.BytesIO(), "wb") as file:
        file.write(TAR[:1024] + entry.tobuf())
    (tmp_path / "a.tar.zst").write_bytes(start.getvalue() + zeros.getvalue() * 4096)
    assert contents(tmp_path / "a.tar.zst") == [("1.msh", STREAM), "over_limit", "bad_archive"]
