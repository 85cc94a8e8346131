"""The command line, on single files."""

import csv
import json
import re
import subprocess
from pathlib import Path

import numpy as np
import pytest
import typer
from archives import pack, unpack
from PIL import Image
from support import METHODS, MSDEC, decoded, photograph, python, scene

import msdec
from msdec.cli import app

STREAM = msdec.encode(scene(40, 50))


@pytest.fixture(autouse=True)
def _files(cli):
    Image.fromarray(scene(40, 50)).save("a.png")
    Path("a.msh").write_bytes(STREAM)
    Path("cut.msh").write_bytes(STREAM[:-3])


@pytest.mark.parametrize("suffix", ["png", "pgm", "TIF", "npy", "bmp"])
def test_round_trip(cli, suffix):
    assert (
        cli("encode a.png -o b.msh --bits 4 --coder golomb").status
        == cli(f"decode b.msh -o new/b.{suffix} --method fast").status
        == 0
    )
    result = np.load("new/b.npy") if suffix == "npy" else Image.open(f"new/b.{suffix}")
    assert np.array_equal(result, decoded(msdec.encode("a.png", bits=4, coder="golomb"), "fast"))


@pytest.mark.parametrize(
    ("command", "status", "words"),
    [
        ("encode none.png -o out.msh", 1, "none.png: No such file"),
        ("encode a.msh -o out.msh", 1, "stream already"),
        ("encode a.png -o out.msh --bits 9", 2, "2 to 6"),
        ("encode a.png -o out.msh --coder zip", 2, "--coder"),
        ("encode a.png -o a.png", 2, "never overwritten"),
        ("encode a.png -o out.msh --report a.png", 2, "never overwritten"),
        ("encode a.png -o a.msh/out.msh", 1, "a.msh"),
        ("decode a.png -o out.png", 1, "not a .msh stream"),
        ("decode cut.msh -o out.png", 1, "cut.msh: cut after subimage 8 of 9; --allow-partial"),
        ("decode a.msh -o out.xyz", 2, "--format"),
        ("decode a.msh -o out.png --format npy", 2, "contradicts"),
        ("decode a.msh cut.msh -o out.png", 2, "folder"),
        ("decode a.msh -o out.png --device cuda:99", 2, "not available"),
        ("decode a.msh -o out.png --subimages 10", 2, "1 to 9"),
        ("decode a.msh -o out.png --method neural --weights a.png", 1, "not a safetensors"),
        ("decode a.msh -o out.png --params a.png", 2, "train mrf"),
        ("info cut.msh", 1, "cut after"),
        ("eval none", 1, "No such file"),
        ("encode a.png -o out.msh --coder ans --bits 6", 2, "range"),
        ("encode a.png -o nowhere://bucket/out.msh", 2, "nowhere"),
        ("serve --token-file none", 2, "write a secret into it"),
        ("serve --token-file /dev/null", 2, "is empty"),
        ("serve --stop none:such", 2, "working folder"),
        ("serve --store a.png/frames", 1, "cannot be written"),
        ("serve --host 0.0.0.0", 2, "--no-token"),
    ],
)
def test_a_fault_is_one_line_and_writes_nothing(cli, command, status, words):
    result = cli(command)
    assert (result.status, result.out, result.err.count("\n")) == (status, "", 1)
    assert words in result.err
    assert sorted(path.name for path in Path().iterdir()) == ["a.msh", "a.png", "cut.msh"]


def test_a_partial_decode_says_so(cli):
    result = cli("decode cut.msh -o out.png --allow-partial")
    assert result.status == 0
    assert "decoded 8 of 9" in result.err


def test_info(cli):
    lines = [json.loads(line) for line in cli("info . --json --verify --allow-partial").out.splitlines()]
    assert [(it["file"], it["width"], it["subimages"], it["complete"]) for it in lines] == [
        ("a.msh", 50, 9, True),
        ("cut.msh", 50, 8, False),
    ]
    assert "50x40 grey" in cli("info a.msh").out
    assert cli("--version").out == f"msdec {msdec.__version__}\n"


def test_pipes():
    assert (
        subprocess.run([*MSDEC, "encode", "-", "-o", "-"], input=Path("a.png").read_bytes(), capture_output=True).stdout
        == STREAM
    )


@pytest.mark.slow
def test_the_light_commands_never_import_torch():
    code = """
import sys
from msdec.cli import main
for command in ("--help", "train --help", "encode a.png -o b.msh", "repack b.msh -o c.msh", "info --verify c.msh"):
    sys.argv = ["msdec", *command.split()]
    try:
        main()
    except SystemExit as end:
        assert not end.code
import msdec.service.sensor
print("torch" in sys.modules)
"""
    assert python(code).endswith("False\n")


@pytest.mark.slow
def test_eval(cli):
    Image.fromarray(photograph()).save("photo.png")
    result = cli("eval photo.png a.msh -o rows.csv --plot plots")
    assert result.status == 1
    assert "a.msh" in result.err
    rows = {
        row["method"]: row
        for row in csv.DictReader(Path("rows.csv").read_text().splitlines())
        if row["image"] == "mean"
    }
    assert list(rows) == [*METHODS, "jpeg", "webp", "avif"]
    assert len({row["bpp"] for row in rows.values()}) == 1
    assert float(rows["neural"]["psnr"]) > float(rows["mrf"]["psnr"]) > 30
    assert sorted(path.name for path in Path("plots").iterdir()) == [
        "crops_1_photo.png",
        "progressive.png",
        "rate_distortion.png",
    ]


@pytest.mark.slow
def test_bench(cli, monkeypatch):
    monkeypatch.setattr("msdec.evaluation.ceilings.share_on", lambda *_: 1 / 2)  # shards of two pictures
    Image.fromarray(scene(400, 500)).save("a.png")
    results = json.loads(cli("bench a.png --method fast --repeats 1 --json").out)
    timings = {it["stage"]: it for it in results["timings"]}
    assert {("ans", "tensor"), ("range", "png")} <= {(it["coder"], it["output"]) for it in results["ceilings"]}
    assert timings["Pillow: decode WebP"]["times_webp"] == 1
    assert {"encode", "fast: whole decode", "fast: reconstruct, eager PyTorch"} <= timings.keys()


def test_a_missing_extra_gives_the_install_command(cli, monkeypatch):
    monkeypatch.setattr("msdec.extras.find_spec", lambda _: None)
    assert 'pip install ".[hardware]"' in cli("hdl --width 9 -o a.v").err


@pytest.mark.parametrize("name", ["=1+1.png", "+a.png", "@a.png", " =a.png"])
def test_a_name_in_a_csv_stays_text(cli, name):
    Path("a.png").rename(name)
    assert cli("eval --method fast -o rows.csv", name).status == 0
    assert next(csv.DictReader(Path("rows.csv").read_text().splitlines()))["image"] == f"'{name}"


def every_command(group=None, path=""):
    for name, command in (group or typer.main.get_command(app)).commands.items():
        yield from every_command(command, f"{name} ") if hasattr(command, "commands") else [(path + name, command)]


@pytest.mark.parametrize(("name", "command"), list(every_command()), ids=lambda it: it if isinstance(it, str) else "")
def test_help_is_in_words_and_has_two_examples_that_parse(cli, name, command):
    result = cli(f"{name} --help")
    text, _, examples = result.out.partition("Examples:")
    assert (result.status, re.findall(r"<[\w\[\]]+>|\[x[<>]|\.\.\.}", text)) == (0, [])
    assert [flag for it in command.params for flag in it.opts if flag.startswith("-") and flag not in text] == []
    lines = examples.strip().splitlines()
    assert [f"msdec {name}" in line for line in lines] == [True, True]
    flags = {flag for it in command.params for flag in (*it.opts, *it.secondary_opts)}
    assert set(re.findall(r" (--?[a-z][a-z-]*)", " ".join(line.split(f"msdec {name}")[1] for line in lines))) <= flags


@pytest.mark.parametrize(
    ("words", "made"),
    [
        ("in/a.1.msh", ["in/a.1.png"]),
        ("in/a.1.msh in/b.msh --format pnm", ["in/a.1.pnm", "in/b.pnm"]),
        ("in", ["in-decoded/a.1.png", "in-decoded/b.png"]),
        ("shards/0.tar", ["shards/0-decoded.tar"]),
        ("shards/*.tar", ["shards/0-decoded.tar", "shards/1-decoded.tar"]),
        ("shards/ --method mrf", ["shards-decoded/0.tar", "shards-decoded/1.tar"]),
    ],
)
def test_without_an_output_the_pictures_go_beside_the_input_and_replace_nothing(cli, words, made):
    streams = dict.fromkeys(["a.1.msh", "b.msh"], msdec.encode(scene(9, 9)))
    Path("shards").mkdir()
    for place in ("in", "shards/0.tar", "shards/1.tar"):
        pack(place, streams)
    before = unpack(".")
    assert cli(f"decode {words}").status == 0
    assert sorted(unpack(".").keys() - before.keys()) == made
    assert all(list(unpack(it)) == ["a.1.png", "b.png"] for it in made if it.endswith(".tar"))
    Path(made[-1]).write_bytes(b"precious")
    again = cli(f"decode {words}")
    assert (again.status, "exists" in again.err, Path(made[-1]).read_bytes()) == (2, True, b"precious")


@pytest.mark.parametrize("words", ["-", "a.msh other/a.msh", "a.msh --sequence", "s3://bucket/a.msh"])
def test_inputs_that_have_no_place_beside_them_need_an_output(cli, words):
    pack(".", dict.fromkeys(["a.msh", "other/a.msh"], msdec.encode(scene(9, 9))))
    result = cli(f"decode {words}")
    assert (result.status, "with -o" in result.err) == (2, True)
