"""`msdec.Decoder(module)`."""

import gc
import pickle
import weakref

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from support import gap, scene
from torch import nn

import msdec
from msdec.engine.devices import CPU
from msdec.engine.engine import Engine
from msdec.engine.transfer import link_to
from msdec.nn import MRF, WLS, Refiner

STREAMS = [msdec.encode(scene(*size, seed=seed)) for seed, size in enumerate([(60, 70), (31, 40), (60, 70)])]


class Blur(nn.Module):
    """Its border depends on where the picture ends, so padding would show."""

    def __init__(self, reach=None):
        super().__init__()
        self.reach, self.shapes = reach, []

    def forward(self, seen):
        self.shapes.append(tuple(seen.low.shape))
        return F.avg_pool2d(seen.centres(), 3, 1, 1, count_include_pad=False).clamp(0, 255) / 255


def blurred(stream):
    return (255 * Blur()(msdec.observe(stream, "cpu"))[0]).round()


@pytest.mark.parametrize(
    ("name", "make"), [("fast", WLS), ("mrf", MRF.pretrained), ("neural-lite", lambda: Refiner.pretrained(lite=True))]
)
def test_our_modules_give_the_very_pictures_of_their_names(name, make):
    streams = [*STREAMS, msdec.encode(scene(30, 30, 3), chroma="420")]
    assert all(map(torch.equal, msdec.decode(streams, make(), "cpu"), msdec.decode(streams, name, "cpu")))


@pytest.mark.parametrize("make", [MRF.pretrained, Refiner.pretrained])
def test_a_decoder_follows_every_change_and_keeps_no_old_copy(make):
    decoder = msdec.Decoder(module := make())
    before, first = decoder.decode(STREAMS[0]), weakref.ref(decoder._request.module.method)
    decoder.decode(STREAMS[0])
    assert decoder._request.module.method is first()
    for parameter in module.parameters():
        parameter.data += 0.02
    after = decoder.decode(STREAMS[0])
    assert gap(after, before) > 1
    assert gap(after, (255 * module(msdec.observe(STREAMS[0], "cpu"))[0].detach()).round()) <= 1
    assert torch.equal(pickle.loads(pickle.dumps(decoder)).decode(STREAMS[0]), after)
    gc.collect()
    assert first() is None
    assert module.training
    assert all(it.requires_grad for it in module.parameters())


def test_the_other_decoders_take_a_module_too():
    module, progressive = Blur(), msdec.ProgressiveDecoder(Blur(), "cpu")
    progressive.feed(STREAMS[0])
    assert gap(progressive.image(), blurred(STREAMS[0])) == 0
    assert gap(msdec.Decoder(module, "cpu").batch(STREAMS[::2])[1], blurred(STREAMS[2])) == 0


@pytest.mark.parametrize("as_a_gpu", [False, True])
def test_a_users_module_is_batched_and_never_sees_padding(monkeypatch, as_a_gpu):
    if as_a_gpu:
        monkeypatch.setenv("MSDEC_KERNELS", "torch")
        monkeypatch.setattr(msdec.Decoder, "_engine", Engine(CPU, link=link_to(CPU)))
    pictures = msdec.decode(STREAMS, module := Blur(), "cpu", threads=1)
    assert [gap(picture, blurred(it)) for picture, it in zip(pictures, STREAMS, strict=True)] == [0] * 3
    assert sorted(module.shapes) == [(1, 1, 31, 40), (2, 1, 60, 70)]


@pytest.mark.parametrize("reach", [None, 1])
def test_it_is_tiled_only_if_it_states_its_reach(reach):
    module = Blur(reach)
    assert gap(msdec.decode(STREAMS[0], module, "cpu", memory=600_000), blurred(STREAMS[0])) == 0
    assert (len(module.shapes) > 1) == bool(reach)
    part = msdec.decode(STREAMS[0], module, "cpu", region=(20, 30, 8, 9))
    assert gap(part, blurred(STREAMS[0])[:, 20:28, 30:39]) == 0
    assert (module.shapes[-1] == (1, 1, 60, 70)) == (not reach)


def test_a_subclass_with_a_forward_of_its_own_is_run_through_that():
    class Negative(WLS):
        def forward(self, seen):
            return 1 - super().forward(seen)

    assert gap(msdec.decode(STREAMS[1], Negative(), "cpu"), 255 - msdec.decode(STREAMS[1], "fast", "cpu")) <= 1


def test_a_wrong_result_or_option_is_named():
    class InBytes(nn.Module):
        def forward(self, seen):
            return seen.low

    with pytest.raises(msdec.SettingsError, match="InBytes must return float pictures"):
        msdec.decode(STREAMS[0], InBytes(), "cpu")
    with pytest.raises(msdec.SettingsError, match="no weights or params"):
        msdec.Decoder(WLS(), params="paper")
    with pytest.raises(msdec.WeightsError, match="covers RGB"):
        msdec.decode(STREAMS[0], Refiner.pretrained(3))


@pytest.mark.parametrize("lite", [False, True])
def test_every_decoder_lets_a_denoiser_leave_the_intervals(tmp_path, lite):
    refiner = Refiner.pretrained(lite=lite, denoises=True)
    refiner.network.head.bias.data[:9] += 2
    refiner.save(file := tmp_path / "w")
    seen = msdec.observe(STREAMS[0], "cpu")
    expected = (255 * refiner(seen)[0].detach()).round()
    assert (expected > seen.high[0]).float().mean() > 0.5
    assert gap(msdec.decode(STREAMS[0], "neural", "cpu", weights=file), expected) <= 1
    with pytest.warns(msdec.MsdecWarning, match="decoded alone"):
        frames = msdec.SequenceDecoder("neural", "cpu", weights=file).decode([STREAMS[0]] * 2)
    assert gap(np.stack(frames), np.stack([expected] * 2)) <= 1
