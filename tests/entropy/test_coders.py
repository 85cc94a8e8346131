"""The lossless layer against its specification."""

import os
from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from reference_decoder import decode_levels
from support import CODERS, PATTERNS, ROOT, RULES, cases, levels_by_the_book, noise, photograph, scene

import msdec
from msdec.entropy.frame import read_frame
from msdec.entropy.tables import load_table
from msdec.format import tables
from msdec.format.settings import Coder, Quantiser

GOLDEN = [
    (
        f"{coder}-{rule}-{layout}",
        layout,
        {"coder": coder, "overflow": rule, "bits": 2 + index % 5, "block": 2 + index // 5 % 3},
    )
    for index, (coder, rule, layout) in enumerate(product(CODERS, RULES, ("grey", "rgb", *PATTERNS)), 6)
]
GOLDEN += [
    (f"ans-{rule}-{layout}", layout, {"coder": "ans", "overflow": rule, "bits": 2 + (index + index // 6) % 3})
    for index, (rule, layout) in enumerate(product(RULES, ("grey", "rgb", *PATTERNS)))
]
GOLDEN += [
    (f"micro-{bits}-{layout}", layout, {"coder": "micro", "bits": bits})
    for bits, layout in product((2, 3, 4), ("grey", "rgb", "RGGB", "GBRG"))
]


def package_levels(data):
    frame = read_frame(data)
    return frame.levels % (1 << frame.header.bits) if frame.header.overflow == "wrap" else frame.levels


def test_the_default_shifts_are_the_papers():
    assert [Quantiser().shift(t) for t in range(9)] == [0, 4, 7, 11, 14, 18, 21, 25, 28]


@pytest.mark.slow
@settings(max_examples=400)
@given(cases(70))
def test_levels_survive_the_round_trip(case):
    pixels, options = case
    assert np.array_equal(package_levels(msdec.encode(pixels, **options)), levels_by_the_book(pixels, **options))


@given(cases(26))
def test_the_reference_decoder_agrees(case):
    pixels, options = case
    assert decode_levels(msdec.encode(pixels, **options)) == levels_by_the_book(pixels, **options).tolist()


def test_the_reference_decoder_agrees_on_the_longest_runs():
    pixels = np.full((7, 1500), 90, np.uint8)
    pixels[3:, 1000:1003] = 250
    assert decode_levels(msdec.encode(pixels, coder="golomb")) == levels_by_the_book(pixels).tolist()


@pytest.mark.slow
@pytest.mark.parametrize(("name", "layout", "options"), GOLDEN, ids=[it[0] for it in GOLDEN])
def test_golden_streams_keep_their_meaning(name, layout, options):
    """Released streams must open for ever. MSDEC_ADD_GOLDEN=1 writes missing files, and never replaces one."""
    pixels, path = scene(23, 37, 3 if layout == "rgb" else 1), ROOT / "tests/golden" / f"{name}.msh"
    options = options | {"bayer": layout if layout in PATTERNS else None}
    if os.environ.get("MSDEC_ADD_GOLDEN") == "1" and not path.exists():
        path.write_bytes(msdec.encode(pixels, **options))
    expected = levels_by_the_book(pixels, **options).tolist()
    assert package_levels(path).tolist() == decode_levels(path.read_bytes()) == expected
    assert msdec.encode(pixels, **options) == path.read_bytes()


@pytest.mark.parametrize("options", [{}, {"bits": 2}, {"bits": 6}, {"block": 2}, {"block": 4}, {"bayer": "GRBG"}])
def test_range_beats_golomb_which_beats_raw_levels(options):
    sizes = [len(msdec.encode(photograph(), coder=coder, **options)) for coder in CODERS]
    assert sizes[0] < 0.9 * sizes[1] < 0.6 * photograph().size * options.get("bits", 3) / 8


def test_extremes_cost_little():
    assert len(msdec.encode(np.full((512, 512), 77, np.uint8))) < 0.03 * 512 * 512 / 8
    assert len(msdec.encode(noise(256, 256))) < 4.5 * 256 * 256 / 8


def test_a_changed_table_is_refused(monkeypatch):
    monkeypatch.setitem(tables.DIGESTS, (Coder.RANGE, 1), "0" * 64)
    with pytest.raises(msdec.MsdecError, match="hash differs"):
        load_table.__wrapped__(Coder.RANGE, 1)


def test_the_specification_gives_the_tables_hashes():
    assert all(digest in (ROOT / "docs/format.md").read_text() for digest in tables.DIGESTS.values())


@pytest.mark.exhaustive
def test_fitting_tables_is_deterministic(monkeypatch):
    from tools.tables import golomb_and_range as fitting

    monkeypatch.setattr(fitting, "BLOCKS", [3])
    monkeypatch.setattr(fitting, "_SIDE", 48)
    monkeypatch.setattr(fitting, "_DEFAULT_SIDE", 96)
    crops = [photograph(grey=False), scene(30, 50, 3)]
    fitted = fitting.fit_tables(crops)
    assert fitted == fitting.fit_tables(crops[::-1])
    assert all(len(fitted[coder]) == 2 * load_table(Coder(coder), 1).size for coder in CODERS)
