"""`msdec.nn`: the modules give the decoder's pictures, train, and travel."""

import io
from dataclasses import replace

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from support import GOLDEN, gap, photograph, scene
from torch import nn
from torch.utils.data import DataLoader

import msdec
from msdec.format.settings import Layout
from msdec.nn import MRF, WLS, Microshift, Refiner
from msdec.train.pixels import mosaic

NAMES = ("fast", "mrf", "neural-lite", "neural")


def module(name, channels=1):
    if name.startswith("neural"):
        return Refiner.pretrained(channels, lite=name == "neural-lite")
    return WLS() if name == "fast" else MRF.pretrained(channels)


def as_batch(pixels):
    return torch.from_numpy(np.atleast_3d(pixels).copy()).permute(2, 0, 1)[None] / 255


def in_grey_values(pictures):
    return (255 * pictures.detach().float()).round()


@pytest.mark.parametrize("overflow", ["carry", "clamp", "subtract", "wrap"])
@pytest.mark.parametrize(("bits", "block", "subimages"), [(3, 3, None), (2, 4, 5), (6, 2, 1)])
def test_the_camera_sees_what_a_stream_says(overflow, bits, block, subimages):
    pixels = scene(25, 31, 3)
    pixels[:9, :9], pixels[-9:, -9:] = 255, 0
    expected = msdec.observe(msdec.encode(pixels, bits, block, overflow), "cpu", subimages)
    for pictures in (as_batch(pixels), as_batch(pixels).requires_grad_()):
        seen = Microshift(bits, block, overflow)(pictures, subimages)
        assert (gap(seen.low.detach(), expected.low), gap(seen.high.detach(), expected.high)) == (0, 0)
        assert replace(seen, low=None, high=None) == replace(expected, low=None, high=None)


def test_the_gradient_passes_straight_to_the_pixels_that_arrived():
    pictures = as_batch(scene(12, 12)).requires_grad_()
    seen = Microshift()(pictures, subimages=4)
    (seen.centres() / 255).sum().backward()
    assert torch.allclose(pictures.grad[0, 0], seen.received.float())


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("subimages", [9, 4])
def test_a_brighter_scene_has_a_gradient_of_about_one(name, subimages):
    offset = torch.zeros((), requires_grad=True)
    module(name, 3)(Microshift()(as_batch(scene(30, 33, 3)) / 2 + 0.25 + offset, subimages)).mean().backward()
    assert offset.grad == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("channels", [1, 3])
def test_a_list_of_any_sizes_prefixes_and_margins_gives_the_decoders_pictures(name, channels):
    sizes = [(40, 50), (23, 61), (44, 17)]
    for frames in ([None] * 3, [0, 4, 5]):
        streams = [msdec.encode(scene(*size, channels), frame=it) for size, it in zip(sizes, frames, strict=True)]
        streams[1] = streams[1][: len(streams[1]) * 2 // 3]
        pictures = in_grey_values(module(name, channels)(msdec.observe(streams, "cpu", allow_partial=True)))
        for picture, expected in zip(pictures, msdec.decode(streams, name, "cpu", allow_partial=True), strict=True):
            own = picture[:, : expected.shape[1], : expected.shape[2]]
            assert gap(own, expected) <= 1
            assert own.sum() == picture.sum()


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("frame", [None, 5])
def test_a_mosaic_gives_its_planes_or_its_colours(name, frame):
    pixels = mosaic(photograph(grey=False)[:60, :76], Layout.GRBG)
    stream = msdec.encode(pixels, bayer="GRBG", frame=frame)
    method, seen = module(name, 4), msdec.observe(stream, "cpu")
    assert gap(in_grey_values(F.pixel_shuffle(method(seen), 2))[0], msdec.decode(stream, name, "cpu")) <= 1
    colours = msdec.decode(stream, name, "cpu", demosaic=True)
    assert gap(in_grey_values(method(seen, demosaic=True))[0], colours) <= 1
    if frame is None:
        assert torch.equal(method(Microshift(bayer="GRBG")(F.pixel_unshuffle(as_batch(pixels), 2))), method(seen))


def test_a_grey_refiner_takes_a_mosaic_plane_by_plane():
    stream, refiner = msdec.encode(scene(40, 44), bayer="RGGB"), Refiner.pretrained(1)
    picture = in_grey_values(F.pixel_shuffle(refiner(msdec.observe(stream, "cpu")), 2))[0]
    assert gap(picture, msdec.decode(stream, refiner)) <= 1


@pytest.mark.parametrize("name", NAMES)
def test_420_gives_three_grey_pictures(name):
    streams = [msdec.encode(scene(*size, 3), chroma="420") for size in ((41, 50), (30, 30))]
    planes = in_grey_values(module(name)(msdec.observe(streams, "cpu")))
    assert planes.shape == (6, 1, 41, 50)
    assert gap(planes[0], msdec.decode(streams[0], name, "cpu", mode="GRAY")) <= 1
    assert gap(planes[3, :, :30, :30], msdec.decode(streams[1], name, "cpu", mode="GRAY")) <= 1
    assert (planes[1, 0] > 0).sum() == 21 * 25


@pytest.mark.parametrize("file", ["paper", GOLDEN / "mrf-params.json", GOLDEN / "mrf-fitted-0.3.0.json"])
def test_any_released_prior_loads_and_is_saved_unchanged(file, tmp_path):
    method, stream = MRF.load(file), msdec.encode(scene(30, 40, 3))
    assert gap(in_grey_values(method(msdec.observe(stream, "cpu")))[0], msdec.decode(stream, params=file)) <= 1
    method.save(tmp_path / "a.json")
    assert MRF.load(tmp_path / "a.json").constants() == method.constants()


def test_any_parameters_of_the_prior_are_legal(tmp_path):
    method, stream = MRF.pretrained(), msdec.encode(scene(30, 40))
    for size in (0.2, 1e30):
        for parameter in method.parameters():
            parameter.data = size * torch.randn(parameter.shape, generator=torch.Generator().manual_seed(0))
        method.save(tmp_path / "a.json")
        from_file = msdec.decode(stream, device="cpu", params=tmp_path / "a.json")
        assert torch.equal(msdec.decode(stream, method), from_file)
        assert size > 1 or gap(in_grey_values(method(msdec.observe(stream, "cpu")))[0], from_file) <= 1


@pytest.mark.parametrize("name", NAMES[1:])
def test_it_trains_and_its_file_has_what_it_learnt(name, tmp_path):
    method, pixels = module(name), photograph()[:48, :48]
    seen, losses = Microshift()(as_batch(pixels)), []
    optimiser = torch.optim.Adam(method.parameters(), 1e-2 if name == "mrf" else 3e-4)
    for _ in range(10):
        optimiser.zero_grad()
        losses.append(F.mse_loss(method(seen), as_batch(pixels)))
        losses[-1].backward()
        optimiser.step()
    assert losses[-1] < 0.99 * losses[0]
    method.save(file := tmp_path / "file")
    assert gap(in_grey_values(type(method).load(file)(seen)), in_grey_values(method(seen))) <= 1
    from_file = msdec.decode(msdec.encode(pixels), name, "cpu", **{"params" if name == "mrf" else "weights": file})
    assert gap(from_file, in_grey_values(method(seen))[0]) <= 1


@pytest.mark.parametrize("name", NAMES)
def test_it_follows_a_type_and_runs_under_autocast(name):
    seen = Microshift()(as_batch(scene(20, 20)))
    expected = module(name)(seen)
    for dtype in (torch.float64, torch.bfloat16):
        assert (result := module(name).to(dtype)(seen)).dtype == dtype
        assert (result - expected).abs().mean() < 1 / 255
    with torch.autocast("cpu"):
        assert (module(name)(seen) - expected).abs().mean() < 1 / 255


@pytest.mark.one_in(3)
@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "channels", "overflow"), [("fast", 1, "wrap"), ("mrf", 4, "carry"), ("neural-lite", 1, "clamp")]
)
def test_a_codec_compiles_as_one_graph_and_follows_a_device(name, channels, overflow):
    codec = nn.Sequential(Microshift(overflow=overflow), module(name, channels))
    pictures = torch.rand(2, channels, 14, 16, generator=torch.Generator().manual_seed(0))
    compiled = torch.compile(codec, fullgraph=True, backend="eager")
    assert torch.allclose(compiled(pictures), codec(pictures), atol=1e-4)
    assert codec.to("meta")(pictures.to("meta")).is_meta


@pytest.mark.slow
def test_an_export_takes_an_observation_and_can_be_saved():
    refiner, seen = (
        Refiner.load(GOLDEN / "tiny.safetensors"),
        msdec.observe(msdec.encode(scene(20, 26, 3), chroma="420")),
    )
    program = torch.export.export(refiner, (seen.to("cpu"),))
    program.example_inputs = None  # which torch would pickle
    torch.export.save(program, file := io.BytesIO())
    assert torch.allclose(torch.export.load(file).module()(seen.to("cpu")), refiner(seen.to("cpu")))


def test_a_loader_collates_observations():
    streams = [msdec.encode(scene(12, 15, seed=seed)) for seed in range(3)]
    (seen, labels), *_ = DataLoader([(msdec.observe(it, "cpu"), 7) for it in streams], batch_size=3)
    assert (seen.extents, labels.tolist()) == (None, [7] * 3)
    assert torch.equal(seen.low, msdec.observe(streams, "cpu").low)
    assert (seen.to("meta").high.is_meta, seen.to("meta").layout) == (True, seen.layout)


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda: Microshift()(torch.zeros(1, 1, 9, 9, dtype=torch.uint8)), "float pictures"),
        (lambda: Microshift()(torch.zeros(3, 9, 9)), "B×C×H×W"),
        (lambda: Microshift()(torch.zeros(1, 1, 9, 9), 10), "subimages"),
        (lambda: WLS()(torch.zeros(1, 1, 9, 9)), "takes an Observation"),
        (lambda: Refiner.pretrained(2), "channels"),
        (lambda: Refiner.pretrained(1)(Microshift(5)(torch.zeros(1, 3, 9, 9))), "given RGB with N = 3 and M = 5"),
        (lambda: msdec.observe([]), "one observation or more"),
        (lambda: msdec.observe([msdec.encode(scene(9, 9), bits) for bits in (3, 4)]), "item 1 is grey.*M = 4"),
        (lambda: msdec.observe([msdec.encode(scene(9, 9)), b"junk"]), "item 1"),
    ],
)
def test_a_mistake_is_named(mistake, words):
    with pytest.raises(msdec.MsdecError, match=words):
        mistake()


def test_a_priors_state_holds_all_of_it():
    other, method = MRF.pretrained(), MRF.pretrained()
    other.banks["3_grey_whole"].starts *= 0.9
    method.load_state_dict(other.state_dict())
    assert method.constants() == other.constants() != MRF.pretrained().constants()
