"""`Decoder.batch` and `RandomRegion`."""

import math

import pytest
import torch
import torch.nn.functional as F
from stand_ins import DecodesPayloads, stand_in
from support import gap, scene

import msdec
from msdec.engine.stack import Stack
from msdec.engine.threads import pool_of
from msdec.format.container import write_stream
from msdec.format.source import parse

STREAMS = [
    msdec.encode(scene(70, 90)),
    msdec.encode(scene(131, 77, 3), coder="ans"),
    msdec.encode(scene(150, 140, 3), chroma="420", frame=4),
    msdec.encode(scene(60, 66), bayer="GRBG"),
]
BOXES = [(3, 5, 11, 80), (60, 0, 71, 9), (21, 33, 120, 100), (1, 1, 1, 1)]


@pytest.fixture(params=["host", "device"])
def engine(request, monkeypatch):
    """Decoders work as on the CPU, or batch as on a GPU."""
    if request.param == "device":
        monkeypatch.setenv("MSDEC_KERNELS", "torch")
        monkeypatch.setattr(msdec.Decoder, "_engine", stand_in())


def resized_crop(picture, box, size):
    top, left, height, width = box or (0, 0, *picture.shape[1:])
    crop = picture[None, :, top : top + height, left : left + width].float()
    return F.interpolate(crop, size, mode="bilinear", antialias=True)[0]


@pytest.mark.parametrize("boxes", [BOXES, [None] * 4])
@pytest.mark.parametrize("memory", [None, 1_500_000])
def test_it_is_a_resized_crop_of_each_picture_even_from_tiles(engine, boxes, memory):
    decoder = msdec.Decoder("fast", "cpu", mode="RGB", memory=memory)
    crops = decoder.decode(STREAMS, region=boxes)
    expected = torch.stack([resized_crop(it, None, (24, 40)) for it in crops])
    with torch.inference_mode(), torch.autocast("cpu"):
        floats = decoder.batch(STREAMS, (24, 40), region=boxes, dtype=torch.float32)
        whole_numbers = decoder.batch(STREAMS, (24, 40), region=boxes)
    assert (floats.dtype, whole_numbers.dtype, floats.is_inference()) == (torch.float32, torch.uint8, False)
    assert gap(255 * floats, expected) < 0.01
    assert gap(whole_numbers, expected) <= 1
    assert 0 <= floats.min() <= floats.max() <= 1


def test_without_a_size_it_stacks_the_very_pictures(engine):
    decoder = msdec.Decoder("fast", "cpu", mode="GRAY")
    assert torch.equal(
        decoder.batch(STREAMS, region=(2, 3, 30, 31)), torch.stack(decoder(STREAMS, region=(2, 3, 30, 31)))
    )
    assert decoder.batch(STREAMS[:1], 8, dtype=torch.bfloat16, subimages=2).dtype == torch.bfloat16


def test_a_function_chooses_each_region_in_order_from_the_pictures_size():
    asked, decoder = [], msdec.Decoder("fast", "cpu", mode="RGB", threads=2)
    chosen = decoder.batch(STREAMS, 16, region=lambda *size: asked.append(size) or BOXES[len(asked) - 1])
    assert asked == [(70, 90), (131, 77), (150, 140), (60, 66)]
    assert torch.equal(chosen, decoder.batch(STREAMS, 16, region=BOXES))


@pytest.mark.parametrize(
    ("streams", "options", "words"),
    [
        (STREAMS[:2], {"size": 8}, "mode="),
        (STREAMS[1:3], {}, "differ in size"),
        (STREAMS[0], {}, "a list"),
        ([], {}, "a list"),
        (STREAMS[:1], {"size": (0, 8)}, "size"),
        (STREAMS[:1], {"size": (8, 8, 3)}, "size"),
        (STREAMS[:1], {"dtype": torch.int32}, "dtype"),
        (STREAMS[1:3], {"size": 8, "region": lambda *_: (0, 0, 100, 100)}, "item 0: .*does not fit"),
        ([STREAMS[0], STREAMS[0][:-1]], {}, "item 1: cut"),
        ([STREAMS[0], write_stream(parse(STREAMS[0]).header, [b"\xff" * 9] * 9)], {}, "item 1: .*not valid"),
    ],
)
def test_what_cannot_be_stacked_is_refused_with_its_reason(engine, streams, options, words):
    with pytest.raises(msdec.MsdecError, match=words):
        msdec.Decoder("fast", "cpu").batch(streams, **options)


@pytest.mark.parametrize("step", ["open", "put"])
def test_no_room_for_the_result_is_an_error_of_ours(monkeypatch, step):
    monkeypatch.setattr(Stack, step, lambda *_, **__: torch.empty(1 << 50))
    with pytest.raises(msdec.LimitError, match="out of memory"):
        msdec.Decoder("fast", "cpu").batch(STREAMS[:1])


def test_a_device_is_never_waited_for_and_its_findings_come_as_a_warning(monkeypatch):
    sound = msdec.encode(scene(20, 20), coder="ans")
    engine, suspect = stand_in(DecodesPayloads), msdec.encode(scene(20, 20, seed=1), coder="ans")
    engine.catalogue.streams, engine.catalogue.faults = (streams := [sound] * 19 + [suspect]), {suspect}
    monkeypatch.setenv("MSDEC_KERNELS", "torch")
    monkeypatch.setattr(msdec.Decoder, "_engine", engine)
    later = []
    monkeypatch.setattr(pool_of(1, "msdec-faults"), "submit", lambda *call: later.append(call))
    msdec.Decoder("fast", "cpu", memory=1_000_000).batch(streams, 8)
    assert (engine.catalogue.launches, "wait" in engine._link.entries) == ([20], False)
    [(watch, *arguments)] = later
    with pytest.warns(msdec.MsdecWarning, match="item 19 of a recent batch has a wrong picture"):
        watch(*arguments)


def test_random_regions_follow_torchs_seed_and_their_bounds():
    draw = msdec.RandomRegion(scale=(0.1, 0.4), ratio=(0.5, 2))
    with torch.random.fork_rng([]):
        first, again = ([draw(400, 600) for _ in range(300)] for _ in map(torch.manual_seed, (0, 0)))
    assert first == again
    assert all(top + rows <= 400 and left + columns <= 600 for top, left, rows, columns in first)
    shares = [rows * columns / 240_000 for *_, rows, columns in first]
    logarithms = [math.log2(columns / rows) for *_, rows, columns in first]
    assert [min(shares), sum(shares) / 300, max(shares)] == pytest.approx([0.1, 0.25, 0.4], abs=0.015)
    assert [min(logarithms), sum(logarithms) / 300, max(logarithms)] == pytest.approx([-1, 0, 1], abs=0.08)


@pytest.mark.parametrize(
    ("size", "middle"), [((10, 1000), (0, 493, 10, 13)), ((900, 3), (448, 0, 4, 3)), ((1, 1), (0, 0, 1, 1))]
)
def test_a_picture_that_no_draw_fits_gives_its_middle(size, middle):
    assert msdec.RandomRegion(scale=(0.9, 1))(*size) == middle


@pytest.mark.parametrize("options", [{"scale": (1, 0.5)}, {"scale": 0.5}, {"ratio": (0, 1)}, {"ratio": (1, math.inf)}])
def test_impossible_bounds_are_refused(options):
    with pytest.raises(msdec.SettingsError):
        msdec.RandomRegion(**options)
