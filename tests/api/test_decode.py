"""The public decoding interface, and the design's promises."""

import inspect
import io

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from support import CLASSICAL, METHODS, NEURAL, PATTERNS, cases, decoded, gap, photograph, python, scene, shared

import msdec
from msdec.engine.request import DecoderOptions
from msdec.entropy.range import coder
from msdec.evaluation.metrics import psnr
from msdec.format.settings import Layout
from msdec.train.pixels import mosaic

method_and_case = st.tuples(st.sampled_from(CLASSICAL), cases()) | st.tuples(
    st.sampled_from(NEURAL), cases(40, (2, 3, 4), (3,))
)


@pytest.mark.slow
@given(method_and_case)
def test_error_is_bounded_and_there_is_no_generation_loss(drawn):
    method, (pixels, options) = drawn
    data, step = msdec.encode(pixels, **options), 256 >> options["bits"]
    result = decoded(data, method)
    assert gap(result, pixels) <= {"carry": step - 1, "wrap": 255}.get(options["overflow"], 2 * step - 2)
    assert msdec.encode(result, **options) == data


@given(method_and_case, st.sampled_from([2, None]))
def test_a_picture_is_the_same_alone_and_in_a_batch(drawn, subimages):
    method, (pixels, options) = drawn
    streams = [msdec.encode(it, **options) for it in (pixels, 255 - pixels, pixels[:1], pixels[::-1])]
    for stream, together in zip(streams, msdec.decode(streams, method, "cpu", subimages), strict=True):
        assert torch.equal(together, msdec.decode(stream, method, "cpu", subimages))


@given(method_and_case, st.integers(1, 200))
def test_any_chunking_gives_the_same_pixels(drawn, size):
    method, (pixels, options) = drawn
    data, stream, before = msdec.encode(pixels, **options), msdec.ProgressiveDecoder(method, "cpu"), 0
    for at in range(0, len(data), size):
        if (count := stream.feed(data[at : at + size])) > before:
            assert torch.equal(stream.image(), msdec.decode(data, method, "cpu", subimages=count))
        before = count
    assert stream.header.complete


def test_feeding_decodes_each_segment_once_and_survives_damage(monkeypatch):
    calls, real = [], coder.decode_subimages

    def counted(subimages, first, payloads):
        calls.extend(range(first, first + len(payloads)))
        return real(subimages, first, payloads)

    monkeypatch.setattr(coder, "decode_subimages", counted)
    data, stream = msdec.encode(scene(30, 30)), msdec.ProgressiveDecoder("fast")
    with pytest.raises(msdec.TruncatedError):
        stream.image()
    for byte in data[:-1]:
        stream.feed(bytes([byte]))
    with pytest.raises(msdec.DamagedError):
        stream.feed(bytes([data[-1] ^ 1]))
    picture = stream.image()
    assert calls == list(range(8))
    assert torch.equal(picture, msdec.decode(data, "fast", subimages=8))


@pytest.mark.parametrize("method", METHODS)
def test_every_subimage_helps(method):
    scores = [psnr(photograph(), decoded(msdec.encode(photograph()), method, subimages=k)) for k in range(1, 10)]
    assert scores == sorted(scores)


def test_sources_and_errors_that_name_them(tmp_path):
    data, path = msdec.encode(scene(9, 8, 3)), tmp_path / "a.msh"
    path.write_bytes(data)
    pictures = msdec.decode([data, path, str(path), io.BytesIO(data), memoryview(data)], device="cpu")
    assert all(torch.equal(it, pictures[0]) and it.shape == (3, 9, 8) and it.dtype == torch.uint8 for it in pictures)
    assert msdec.decode([]) == []
    path.write_bytes(data[:-3])
    with pytest.raises(msdec.TruncatedError, match=r"item 1: .*a\.msh: cut after subimage 8 of 9.*allow_partial"):
        msdec.decode([data, path])
    with pytest.raises(FileNotFoundError, match="item 1"):
        msdec.decode([data, tmp_path / "none"])


@pytest.mark.parametrize(
    "options",
    [
        {"method": "best"},
        {"device": "cuda:99"},
        {"device": "abacus"},
        {"subimages": 0},
        {"subimages": 10},
        {"threads": 0},
        {"weights": "w"},
    ],
)
def test_impossible_options(options):
    with pytest.raises(msdec.SettingsError):
        msdec.decode(msdec.encode(scene(4, 4)), **options)


@pytest.mark.parametrize("pattern", PATTERNS)
@pytest.mark.parametrize("shape", [(12, 12), (13, 11), (2, 3)])
def test_a_red_frame_demosaics_to_red(pattern, shape):
    red = np.full((*shape, 3), (255, 0, 0), np.uint8)
    assert gap(decoded(msdec.encode(mosaic(red, Layout(pattern)), bayer=pattern), demosaic=True), red) <= 31


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shape", [(1, 1), (1, 6), (351, 1), (249, 270)])
def test_demosaicing_in_tiles_leaves_no_seam(shape, method):
    pixels = mosaic(np.tile(photograph(grey=False), (2, 2, 1))[: shape[0], : shape[1]], Layout.GBRG)
    whole, tiled = (
        decoded(msdec.encode(pixels, bayer="GBRG"), method, demosaic=True, memory=it) for it in (None, 9000)
    )
    # The networks round by patches, so a sample may move by 1, and the colours interpolated from it by up to 3.
    assert gap(tiled, whole) <= (3 if "neural" in method else 1)
    assert np.abs(tiled.astype(int) - whole).mean() < 0.02
    assert whole.shape == (*shape, 3)


@pytest.mark.one_in(4)
@pytest.mark.slow
@pytest.mark.parametrize("pattern", PATTERNS)
def test_on_bayer_frames_each_method_beats_the_one_before_and_neural_the_papers_prior_by_a_decibel(pattern):
    scores = []
    for index, path in enumerate(sorted(shared("data/kodak7").iterdir())):
        pixels = mosaic(np.asarray(Image.open(path).convert("RGB"))[index % 2 :, index // 2 % 2 :], Layout(pattern))
        data = msdec.encode(pixels, bayer=pattern)
        results = [decoded(data, method) for method in METHODS]
        assert all(gap(it, pixels) <= 31 and msdec.encode(it, bayer=pattern) == data for it in results)
        scores.append([psnr(pixels, it) for it in [*results, decoded(data, params="paper")]])
    *in_order, papers = np.mean(scores, axis=0)
    assert np.diff(in_order).min() > 0
    assert in_order[-1] >= papers + 1


@pytest.mark.one_in(7)
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("subimages", "options"),
    [(None, {}), (1, {}), (5, {"overflow": "wrap"}), (None, {"bits": 2, "bayer": "RGGB"})]
    + [(count, {"grey": False}) for count in (None, 4)],
)
def test_tiles_leave_no_seam(method, subimages, options):
    data = msdec.encode(np.tile(np.atleast_3d(photograph("grey" not in options)), (2, 2, 1))[:250, :281], **options)
    assert (
        gap(decoded(data, method, subimages=subimages, memory=1_500_000), decoded(data, method, subimages=subimages))
        <= 1
    )


@pytest.mark.slow
@pytest.mark.parametrize(("mode", "channels"), [("RGB", 3), ("gray", 1)])
def test_tensors_of_bytes_and_a_mode_make_a_batch_that_stacks(mode, channels):
    colour = scene(20, 22, 3)
    streams = [
        msdec.encode(colour, **it) for it in ({}, {"chroma": "420"}, {"grey": True}, {"grey": True, "bayer": "RGGB"})
    ]
    batch = torch.stack(
        msdec.decode([torch.tensor(list(it), dtype=torch.uint8) for it in streams], "fast", "cpu", mode=mode)
    )
    assert batch.shape == (4, channels, 20, 22)
    own = Image.fromarray(decoded(streams[0], "fast")).convert("RGB" if channels == 3 else "L")
    assert np.array_equal(batch[0].permute(1, 2, 0).squeeze(), own)
    with pytest.raises(msdec.SettingsError, match="uint8 on one axis"):
        msdec.decode(torch.zeros(9))


def test_a_progressive_decoder_stops_at_the_subimages_that_it_is_given():
    stream = msdec.ProgressiveDecoder("fast", "cpu", subimages=3)
    assert stream.feed(data := msdec.encode(scene(20, 20))) == 3
    assert torch.equal(stream.image(), msdec.decode(data, "fast", "cpu", 3))


@pytest.mark.exhaustive
@pytest.mark.slow
def test_every_decoder_can_be_called_in_a_compiled_step():
    code = """
import msdec, torch
from support import scene
stream, decoder = msdec.encode(scene(20, 22, 3)), msdec.Decoder("neural-lite", "cpu")

def step(data):
    progressive = msdec.ProgressiveDecoder("fast", "cpu")
    progressive.feed(data)
    pictures = decoder([data])[0], msdec.decode(data, device="cpu"), msdec.SequenceDecoder("mrf", "cpu")(data)
    return torch.stack([*pictures, progressive.image(), msdec.observe(data, "cpu").low[0]]) / 255

print(torch.compile(step, backend="eager")(stream).equal(step(stream)))
"""
    assert python(code).split() == ["True"]


def test_type_checkers_are_told_of_every_option_that_is_passed_on_to_a_decoder():
    parameters = inspect.signature(msdec.Decoder).parameters.values()
    assert DecoderOptions.__annotations__ == {it.name: it.annotation for it in parameters if it.kind is it.KEYWORD_ONLY}
