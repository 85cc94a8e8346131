"""YCbCr 4:2:0, from RGB and from cameras' buffers."""

import os
from pathlib import Path

import numpy as np
import pytest
import reference_decoder
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from support import ALL_CODERS, GOLDEN, METHODS, RULES, cases, decoded, gap, levels_by_the_book, photograph, scene

import msdec
from msdec.encoder.ycbcr import to_ycbcr
from msdec.evaluation.metrics import psnr
from msdec.kernels import cpu
from msdec.reconstruct.ycbcr import SHARPENING, to_rgb


def i420(planes, **options):
    height, width = planes[0].shape
    return msdec.encode(
        b"".join(it.tobytes() for it in planes), raw_size=(width, height), raw_packing="i420", **options
    )


def decoded_planes(stream, method):
    """Y, Cb and Cr as the method gives them to the conversion."""
    found, kernel = [], cpu.ycbcr._to_rgb
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cpu.ycbcr, "_to_rgb", lambda *it: found.extend([it[0].copy(), *it[1].copy()]) or kernel(*it))
        assert decoded(stream, method).shape == (*found[0].shape, 3)
    return found


def test_the_conversion_is_jpegs():
    pixels = photograph(grey=False)
    theirs = np.asarray(Image.fromarray(pixels).convert("YCbCr")).astype(float)
    luma, *chroma = to_ycbcr(pixels)
    assert np.array_equal(luma, Image.fromarray(pixels).convert("L"))
    assert gap(np.stack(chroma, -1), theirs[..., 1:].reshape(96, 2, 96, 2, 2).mean((1, 3))) <= 1.5


@given(cases(20))
def test_the_reference_decoder_agrees(case):
    pixels, options = scene(*case[0].shape[:2], 3), case[1] | {"bayer": None}
    expected = [
        levels_by_the_book(np.array(it), **options)[0].tolist() for it in reference_decoder.to_ycbcr(pixels.tolist())
    ]
    assert reference_decoder.decode_levels(msdec.encode(pixels, chroma="420", **options)) == expected


def test_where_luma_is_flat_the_way_back_is_the_plain_one():
    luma, chroma = np.full((9, 13), 120, np.uint8), np.stack([scene(5, 7), scene(5, 7, seed=3)])
    ours = to_rgb(torch.tensor(luma)[None, None], torch.tensor(chroma)[None], 0.0, None)[0].permute(1, 2, 0)
    assert gap(ours, reference_decoder.to_rgb(luma.tolist(), *chroma.tolist())) <= 1


def test_sharpening_brings_exact_planes_nearer_to_the_picture():
    luma, *chroma = to_ycbcr(pixels := photograph(grey=False))
    planes = torch.tensor(luma)[None, None], torch.tensor(np.stack(chroma))[None]
    plain, sharp = (to_rgb(*planes, it, None)[0].permute(1, 2, 0).numpy() for it in (0.0, SHARPENING[6]))
    assert psnr(pixels, sharp) > psnr(pixels, plain)


@pytest.mark.parametrize("coder", ALL_CODERS)
def test_golden_streams_keep_their_meaning(coder):
    """MSDEC_ADD_GOLDEN=1 writes missing files, and never replaces one."""
    pixels, path = scene(23, 37, 3), GOLDEN / f"{coder}-carry-420.msh"
    if os.environ.get("MSDEC_ADD_GOLDEN") == "1" and not path.exists():
        path.write_bytes(msdec.encode(pixels, chroma="420", coder=coder))
    assert reference_decoder.decode_levels(path.read_bytes()) == [
        levels_by_the_book(it)[0].tolist() for it in to_ycbcr(pixels)
    ]
    assert gap(decoded(path), decoded(msdec.encode(pixels, chroma="420"))) == 0


@given(st.integers(1, 40), st.integers(1, 40), *map(st.sampled_from, (METHODS, ALL_CODERS, RULES)))
def test_each_plane_decodes_as_a_grey_picture_and_keeps_both_promises(height, width, method, coder, overflow):
    overflow = "carry" if coder == "micro" else overflow
    options = {"coder": coder, "overflow": overflow}
    planes, stream = to_ycbcr(pixels := scene(height, width, 3)), msdec.encode(pixels, chroma="420", **options)
    results = decoded_planes(stream, method)
    assert i420(results, **options) == i420(planes, **options) == stream
    for plane, result in zip(planes, results, strict=True):
        assert gap(result, decoded(msdec.encode(plane, **options), method)) <= 1
        assert overflow != "carry" or gap(result, plane) <= 31


@pytest.mark.parametrize("subimages", [1, 4, 9])
def test_nothing_bleeds_between_planes(subimages):
    flat = [np.full(shape, value, np.uint8) for shape, value in (((40, 44), 240), ((20, 22), 128), ((20, 22), 128))]
    luma = msdec.decode(i420(flat), "mrf", "cpu", subimages, mode="GRAY")
    assert torch.equal(luma, msdec.decode(msdec.encode(flat[0]), "mrf", "cpu", subimages))


def test_it_is_about_half_of_rgb_and_survives_tiles_and_repacking():
    pixels = photograph(grey=False)
    stream = msdec.encode(pixels, chroma="420")
    assert len(stream) < 0.6 * len(msdec.encode(pixels))
    assert psnr(pixels, decoded(stream)) > 32
    assert gap(decoded(stream, memory=1_000_000), decoded(stream)) <= 1
    assert msdec.repack(stream) == msdec.encode(pixels, chroma="420", coder="ans")
    assert (msdec.info(stream).layout, msdec.info(stream).channels) == ("ycbcr420", 3)


def test_observe_gives_three_pictures():
    planes, seen = to_ycbcr(pixels := scene(21, 30, 3)), msdec.observe(msdec.encode(pixels, chroma="420"), "cpu")
    for plane, low, high in zip(planes, seen.low[:, 0].numpy(), seen.high[:, 0].numpy(), strict=True):
        own = slice(len(plane)), slice(plane.shape[1])
        assert ((low[own] <= plane) & (plane <= high[own]) & (high[own] - low[own] < 32)).all()
    alone = msdec.observe(msdec.encode(planes[1]), "cpu")
    assert msdec.mrf_energy(seen.centres(), seen)[1].item() == pytest.approx(
        msdec.mrf_energy(alone.centres(), alone)[0].item(), rel=1e-4
    )


def test_grey_is_not_affected_and_a_mosaic_is_refused(cli):
    assert msdec.encode(scene(9, 9), chroma="420") == msdec.encode(scene(9, 9))
    with pytest.raises(msdec.SettingsError, match="no chroma"):
        msdec.encode(scene(8, 8), bayer="RGGB", chroma="420")
    Image.fromarray(pixels := scene(20, 20, 3)).save("a.png")
    assert "bits a pixel" in cli("encode a.png -o a.msh --chroma 420").err
    msdec.register_pillow()
    with pytest.warns(msdec.MsdecWarning, match="bits="):
        Image.fromarray(pixels).save("b.msh", chroma="420", quality=20)
    assert Path("a.msh").read_bytes() == Path("b.msh").read_bytes() == msdec.encode(pixels, chroma="420")


def test_a_cameras_buffers_do_not_pass_through_rgb():
    luma, blue, red = planes = [scene(10, 12), scene(5, 6, seed=1), scene(5, 6, seed=2)]  # many are no RGB colour
    pairs, expected = np.stack([blue, red], -1).reshape(5, 12), i420(planes)
    nv12 = np.pad(np.vstack([luma, pairs]), [(0, 0), (0, 4)])
    assert msdec.encode(nv12.tobytes(), raw_size=(12, 10), raw_packing="nv12", raw_stride=16) == expected
    assert (
        msdec.encode(np.stack([luma, pairs.repeat(2, 0)], -1).tobytes(), raw_size=(12, 10), raw_packing="yuyv")
        == expected
    )
    video = [np.array(it, np.uint8) for it in ([[16, 235], [0, 255]], [[16]], [[240]])]
    full = [np.array(it, np.uint8) for it in ([[0, 255], [0, 255]], [[1]], [[255]])]
    assert i420(video, raw_video_range=True, bits=6) == i420(full, bits=6)


def test_a_dump_of_several_frames_or_in_an_array_is_refused_with_the_reason(tmp_path):
    with pytest.raises(msdec.ImageError, match=r"3 frames.*split -b 120"):
        msdec.encode(bytes(360), raw_size=(12, 10))
    np.save(tmp_path / "a.npy", scene(10, 12))
    for image in (scene(10, 12), tmp_path / "a.npy"):
        with pytest.raises(msdec.ImageError, match="shape of its own"):
            msdec.encode(image, raw_size=(12, 10))
