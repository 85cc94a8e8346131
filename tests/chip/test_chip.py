"""Importing the published core's output."""

import re
from contextlib import suppress
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from support import levels_by_the_book, scene, shared

import msdec
from msdec.chip import wire
from msdec.entropy.frame import read_frame

# A 4×3 frame under an all-zero table, worked by hand: level 2 in subimage 1, and the predicted level everywhere else.
INDICES = [1, 2, 3, 1, 6, 5, 4, 6, 7, 8, 9, 7]
WORDS = ["110", "0", "0", "110", "0", "0", "0", "0", "0", "0", "0", "0"]
COMMAND = "import-chip frame --size 4x3 --table table.txt -o out.msh"


def write_frame(encoding="ascii", line="{}\n"):
    Path("frame").mkdir(exist_ok=True)
    columns = {"": [int(word, 2) for word in WORDS], "_length": map(len, WORDS), "_index": INDICES}
    for name, values in columns.items():
        Path(f"frame/fp_bitstream{name}.dat").write_bytes("".join(map(line.format, values)).encode(encoding))
    Path("table.txt").write_bytes((line.format("0 " * 25) * 25).encode(encoding))


@pytest.mark.parametrize("encoding", ["ascii", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("line", ["{}\n", "  {} \r\n\r\n"])
def test_text_in_any_dress(cli, encoding, line):
    write_frame()
    plain = msdec.import_chip("frame", (4, 3), "table.txt")
    write_frame(encoding, line)
    assert cli(COMMAND).status == 0
    assert Path("out.msh").read_bytes() == plain
    assert read_frame(plain).levels[0, 0].tolist() == [2, 2, 2, 2]
    assert msdec.info(plain).overflow == "subtract"


@pytest.mark.parametrize(
    ("file", "edit", "words", "kept"),
    [
        ("table.txt", lambda lines: lines[1:], "600 entries", None),
        ("frame/fp_bitstream.dat", lambda lines: [*lines[:5], "x", *lines[6:]], "line 6: 'x' is an unknown value", 4),
        ("frame/fp_bitstream.dat", lambda lines: lines[:-1], "ended early", 6),
        ("frame/fp_bitstream.dat", lambda lines: [*lines, "0"], "more than the 12 pixels", None),
        ("frame/fp_bitstream.dat", lambda lines: [*lines[:2], "1", *lines[3:]], "runs out of bits", 2),
        ("frame/fp_bitstream_length.dat", lambda lines: [lines[0], "2", *lines[2:]], "surplus bits", 1),
    ],
)
def test_faults_name_the_file_and_the_cause(cli, file, edit, words, kept):
    write_frame()
    Path(file).write_text("\n".join(edit(Path(file).read_text().splitlines())))
    result = cli(COMMAND)
    assert result.status == 1
    assert words in result.err
    assert re.search(r"\.(dat|txt): ", result.err)
    assert cli(f"{COMMAND} --allow-partial").status == (kept is None)
    assert kept is None or msdec.info("out.msh").subimages == kept


def test_a_wrong_size_is_told_the_right_one(cli):
    write_frame()
    assert "looks 4x3" in cli(COMMAND.replace("4x3", "3x4")).err


@pytest.mark.slow
def test_the_published_frames_in_both_forms(cli):
    table, folders = shared("chip/predictor_table.txt"), sorted(shared("chip/frames").iterdir())
    for folder in folders:
        levels = np.asarray(Image.open(folder / "levels.png"))
        data = msdec.import_chip(folder, levels.shape[::-1], table)
        assert np.array_equal(read_frame(data).levels[0], levels), folder.name
        if (folder / "subimage1.dat").exists():
            for copy in (f"{folder.name}1", f"{folder.name}2"):
                Path(copy).mkdir()
                for file in folder.glob("subimage*"):
                    Path(copy, file.name).write_bytes(file.read_bytes())
            assert (
                cli(
                    f"import-chip {folder.name}1 {folder.name}2 --size {levels.shape[1]}x{len(levels)} -o out --table",
                    table,
                ).status
                == 0
            )
            assert Path(f"out/{folder.name}2.msh").read_bytes() == data
    assert len(folders) >= 8


def test_the_specifications_example(tmp_path):
    for number, bits in re.findall(r"^\| (\d) \| `([01]+)` \|$", shared("chip/FORMAT.md").read_text(), re.MULTILINE):
        (tmp_path / f"subimage{number}.dat").write_text("\n".join(bits))
    pixels = np.uint8([[100] * 8 + [200] * 4] * 4 + [[100] * 3 + [30] * 9] * 3)
    assert msdec.import_chip(tmp_path, (12, 7), shared("chip/predictor_table.txt")) == msdec.encode(
        pixels, overflow="subtract"
    )


def words_of(levels, earlier, predictor):
    """A subimage's code, found by asking the reader which numbers would give these levels next."""
    done, numbers, columns = [], [], len(levels[0])
    for row in levels:
        done.append([])
        while len(done[-1]) < columns:
            for trial in product(range(max(columns + 1, 8)), range(8)):
                attempt, unread = [*done[:-1], list(done[-1])], iter(trial)
                with suppress(ValueError):
                    wire._decode_next(attempt, unread, columns, earlier, predictor)
                    if attempt[-1] == row[: len(attempt[-1])]:
                        break
            done, numbers = attempt, numbers + list(trial[: 2 - len(list(unread))])
    return "".join("1" * number + "0" for number in numbers)


@pytest.mark.parametrize("size", [(31, 20), (4, 5), (1, 1)])
def test_frames_of_our_own_with_runs_borders_and_every_subimage(cli, size):
    pixels, predictor = scene(*size[::-1]), np.random.default_rng(0).integers(-1, 2, 625).tolist()
    pixels[9:, 6:] = 77
    levels, earlier = levels_by_the_book(pixels, overflow="subtract")[0], []
    Path("table.txt").write_text(" ".join(map(str, predictor)))
    for subimage in range(9):
        y, x = wire.QUANTISER.phase(subimage)
        own = levels[y::3, x::3].tolist() if levels[y::3, x::3].size else []
        Path(f"subimage{subimage + 1}.dat").write_text("\n".join(words_of(own, earlier, predictor) if own else ""))
        earlier.append(own)
    assert msdec.import_chip(".", size, "table.txt") == msdec.encode(pixels, overflow="subtract")
