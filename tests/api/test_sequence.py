"""`msdec.SequenceDecoder`."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageDraw, ImageFont
from support import METHODS, as_array, cases, decoded, gap, noise, photograph, scene

import msdec
from msdec.engine.devices import CPU
from msdec.engine.engine import engine_for
from msdec.engine.job import prepare
from msdec.engine.request import Request
from msdec.engine.sequence import NO_PAST
from msdec.engine.sequence_call import SequenceCall
from msdec.evaluation.metrics import psnr
from msdec.kernels.cpu.join import join
from msdec.reconstruct.sequence.joiner import Planes, first_memory
from msdec.reconstruct.sequence.weights import SHIPPED, load_joiner


def filmed(still, count=12, seed=0):
    random = np.random.default_rng(seed)
    return [np.clip(still + random.normal(0, 1.5, still.shape), 0, 255).round().astype(np.uint8) for _ in range(count)]


def streams_of(frames, **options):
    return [msdec.encode(frame, frame=number, **options) for number, frame in enumerate(frames)]


def in_sequence(streams, method="mrf", subimages=None, **options):
    decoder = msdec.SequenceDecoder(method, "cpu", **options)
    return [as_array(decoder.decode(stream, subimages)) for stream in streams]


GREY, RGB = filmed(photograph()[:100, :131]), filmed(photograph(grey=False)[:77, :91])
STREAMS = streams_of(GREY)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("frames", "encoding", "decoding", "least"),
    [
        *((GREY, {}, {"method": method}, 3.5) for method in METHODS),
        (GREY, {"bits": 2}, {}, 4.5),
        (GREY, {"bits": 4}, {}, 2.5),
        (GREY, {"coder": "micro"}, {"subimages": 3}, 4.5),
        (GREY, {"overflow": "wrap", "coder": "ans"}, {}, 4),
        (GREY, {"bayer": "GRBG"}, {}, 3.5),
        (RGB, {}, {}, 3),
        (RGB, {"chroma": "420"}, {}, 2.5),
    ],
)
def test_a_still_scene_gains(frames, encoding, decoding, least):
    streams = streams_of(frames, **encoding)
    pictures = in_sequence(streams, **decoding)
    assert gap(pictures[0], decoded(streams[0], **decoding)) == 0
    assert psnr(frames[-1], pictures[-1]) - psnr(frames[-1], decoded(streams[-1], **decoding)) >= least


@given(
    cases(bits=[2, 3, 4], blocks=[3]),
    st.lists(st.tuples(st.integers(0, 20), st.integers(0, 3)), min_size=2, max_size=6),
)
def test_the_promises_hold_through_cuts_and_losses(case, events):
    still, options = case
    options |= {"overflow": "carry"}
    decoder = msdec.SequenceDecoder("fast", "cpu")
    for number, shot in events:
        frame = [still, still, 255 - still, noise(*still.shape, seed=number)][shot]
        stream = msdec.encode(frame, frame=number, **options)
        picture = as_array(decoder.decode(stream))
        assert gap(frame, picture) < 256 >> options["bits"]
        assert msdec.encode(picture, frame=number, **options) == stream


def test_a_list_tiles_and_plain_pytorch_give_the_pictures_of_single_calls(monkeypatch):
    single = in_sequence(STREAMS)
    assert gap([as_array(it) for it in msdec.SequenceDecoder(device="cpu").decode(STREAMS)], single) <= 1
    assert gap(in_sequence(STREAMS, memory=2 << 20, threads=2), single) <= 1
    monkeypatch.setenv("MSDEC_KERNELS", "torch")
    assert gap(in_sequence(STREAMS), single) <= 1


@pytest.mark.parametrize("width", [15, 18, 48, 99])
def test_the_kernel_agrees_with_its_definition(width):
    joiner, random = load_joiner(SHIPPED).requires_grad_(False), torch.Generator().manual_seed(width)
    alone = (255 * torch.rand(2, 1, 12, width, generator=random)).round()
    low = alone - torch.randint(32, alone.shape, generator=random)
    frame = Planes(alone, low.clamp(min=0), (low + 31).clamp(max=255))
    frame.low[..., ::3], frame.high[..., ::3] = 0, 255
    memory = first_memory(frame) + torch.rand(2, 7, 12, width, generator=random) * 2 - 1
    assert gap(join(joiner, memory, frame, 3), joiner(memory, frame, 3)) < 0.01


@pytest.mark.parametrize(
    ("encoding", "options", "channels"),
    [({"bayer": "BGGR"}, {"demosaic": True}, 3), ({"bayer": "BGGR"}, {"mode": "GRAY"}, 1), ({}, {"mode": "RGB"}, 3)],
)
def test_the_options_of_a_decoder(encoding, options, channels):
    streams = streams_of(GREY, **encoding)
    pictures = in_sequence(streams, **options)
    truth = GREY[-1] if channels == 1 else np.dstack([GREY[-1]] * 3)
    assert gap(pictures[0], decoded(streams[0], **options)) == 0
    assert psnr(truth, pictures[-1]) > psnr(truth, decoded(streams[-1], **options)) + 0.5


@pytest.mark.slow
@pytest.mark.parametrize("encoding", [{}, {"chroma": "420"}, {"bayer": "RGGB", "grey": True}])
def test_it_runs_on_the_meta_device(encoding):
    pictures = msdec.SequenceDecoder(device="meta", demosaic=True).decode(streams_of(RGB[:3], **encoding))
    assert [(it.device.type, it.dtype, it.shape) for it in pictures] == [("meta", torch.uint8, (3, 77, 91))] * 3


def test_a_refused_frame_or_list_leaves_the_memory_as_it_was():
    decoder = msdec.SequenceDecoder(device="cpu")
    decoder.decode(STREAMS[:3])
    for bad in (STREAMS[3][:-9], [STREAMS[5], b"junk"]):
        with pytest.raises(msdec.MsdecError):
            decoder.decode(bad)
    assert gap(as_array(decoder.decode(STREAMS[3])), in_sequence(STREAMS[:4])[-1]) == 0


def test_reset_or_another_kind_of_frame_starts_afresh():
    decoder = msdec.SequenceDecoder(device="cpu")
    for upset in (
        decoder.reset,
        lambda: decoder.decode(msdec.encode(GREY[0], bits=2)),
        lambda: decoder(msdec.encode(scene(9, 9))),
    ):
        decoder.decode(STREAMS[:3])
        upset()
        assert gap(as_array(decoder.decode(STREAMS[3])), decoded(STREAMS[3])) == 0


@pytest.mark.parametrize("encoding", [{"bits": 5}, {"block": 2}])
def test_a_setting_without_weights_is_told_once_and_decoded_alone(encoding):
    streams = streams_of(GREY[:3], **encoding)
    with pytest.warns(msdec.MsdecWarning, match="decoded alone") as told:
        pictures = in_sequence(streams)
    assert len(told) == 1
    assert gap(pictures, [decoded(it) for it in streams]) == 0


def test_other_weights_are_refused():
    with pytest.raises(msdec.WeightsError, match="msdec train sequence"):
        msdec.SequenceDecoder(device="cpu", sequence_weights=SHIPPED.with_name("grey.safetensors"))


@pytest.mark.parametrize("encoding", [{}, {"chroma": "420"}, {"bayer": "RGGB", "grey": True}])
@pytest.mark.parametrize("subimages", [4, 9])
def test_an_observation_has_the_pictures_own_size(encoding, subimages):
    still, moved = (
        msdec.observe(msdec.encode(RGB[0][:60, :72], frame=n, **encoding), "cpu", subimages) for n in (None, 5)
    )
    assert (moved.low.shape, moved.received.shape) == (still.low.shape, still.received.shape)
    assert moved.received.sum() == still.received.sum()
    assert (moved.low <= still.high).all()
    assert (still.low <= moved.high).all()
    x = moved.centres().requires_grad_()
    msdec.mrf_energy(x, moved).sum().backward()
    assert x.grad.isfinite().all()
    assert x.grad.any()


@pytest.mark.parametrize("memory", [None, 1_000_000])
def test_the_step_ignores_the_callers_autocast(monkeypatch, memory):
    monkeypatch.setenv("MSDEC_KERNELS", "torch")  # as on a GPU, where the joiner has no kernel
    streams = [msdec.encode(scene(60, 72), frame=number) for number in range(3)]
    expected = msdec.SequenceDecoder("fast", "cpu", memory=memory, threads=1).decode(streams)
    with torch.autocast("cpu"):
        pictures = msdec.SequenceDecoder("fast", "cpu", memory=memory, threads=1).decode(streams)
    assert all(map(torch.equal, pictures, expected))


def test_a_join_that_runs_out_of_memory_goes_on_in_smaller_tiles(monkeypatch):
    expected, queue, room = in_sequence(STREAMS[:3]), SequenceCall._queue, 5000

    def cramped(call, batch):
        if batch[0].tile.pixels > room:
            raise MemoryError
        queue(call, batch)

    monkeypatch.setattr(SequenceCall, "_queue", cramped)
    decoder = msdec.SequenceDecoder(device="cpu")
    assert gap([as_array(it) for it in decoder.decode(STREAMS[:2])], expected[:2]) <= 1
    room = 0
    with pytest.raises(msdec.LimitError, match="out of memory"):
        decoder.decode(STREAMS[2])
    room = 5000
    assert gap(as_array(decoder.decode(STREAMS[2])), expected[2]) <= 1


def test_a_sequence_can_be_abandoned_between_any_two_frames():
    jobs = [prepare(stream, Request()) for stream in STREAMS]

    def leave_after_two():
        if jobs[1].pixels is not None:
            raise TimeoutError

    with pytest.raises(TimeoutError):
        engine_for(CPU).decode(jobs, after=NO_PAST, between_units=leave_after_two)
    assert [job.pixels is None for job in jobs[:3]] == [False, False, True]


@pytest.mark.parametrize(("subimages", "size"), [(1, 16), (2, 12), (4, 20)])
def test_old_digits_are_not_drawn_into_the_pixels_that_a_prefix_lacks(subimages, size):
    def meter(reading):
        image = Image.new("L", (90, 40), 190)
        ImageDraw.Draw(image).text((6, 6), reading, 50, ImageFont.load_default(size))
        return np.array(image)

    old, new = meter("720186"), meter("720543")
    streams = [msdec.encode(it, frame=number) for number, it in enumerate([old] * 11 + [new])]
    joined = as_array(msdec.SequenceDecoder(device="cpu").decode(streams, subimages)[-1])
    change, alone = old.astype(float) - new, decoded(streams[-1], subimages=subimages)
    assert ((joined.astype(float) - alone) * change).sum() < 0.05 * (change**2).sum()
