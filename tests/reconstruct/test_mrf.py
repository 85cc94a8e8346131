"""The MRF: its energy against independent oracles, its solver against autograd, and its files."""

import json
import pickle
from dataclasses import asdict, replace
from pathlib import Path

import maxflow
import numpy as np
import pytest
import torch
from scipy.ndimage import correlate
from scipy.special import log_ndtr
from support import decoded, gap, photograph, scene

import msdec
from msdec.evaluation.metrics import psnr
from msdec.format.settings import Layout
from msdec.kernels.cpu import OPERATIONS
from msdec.reconstruct import flat
from msdec.reconstruct.heuristic import heuristic
from msdec.reconstruct.mrf import terms
from msdec.reconstruct.mrf.descent import gradient_of
from msdec.reconstruct.mrf.field import DIRECTIONS, field_for, kind_of
from msdec.reconstruct.mrf.params import as_json, save_params
from msdec.reconstruct.mrf.start import start_of
from msdec.reconstruct.operations import DEFINITIONS
from msdec.train.pixels import mosaic

LAYOUTS = ["grey", "rgb", "GRBG"]
PRIORS = [msdec.MrfParams.default, msdec.MrfParams.paper]


def stream_of(pixels, layout, **options):
    """`pixels` are RGB."""
    if layout in ("grey", "rgb"):
        return msdec.encode(pixels, grey=layout == "grey", **options)
    return msdec.encode(mosaic(pixels, Layout(layout)), bayer=layout, **options)


def field_of(seen, params):
    return field_for(params, seen.quantiser, kind_of(seen.low.shape[1], seen.layout))


def descended(seen, params, operations=DEFINITIONS):
    field = field_of(seen, params).to("cpu")
    return operations.descend(seen, start_of(seen, field), field)


@pytest.mark.one_in(3)
@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("subimages", [4, 9])
def test_the_energy_has_a_gradient_even_far_from_the_data(subimages, prior):
    seen = msdec.observe(msdec.encode(scene(5, 6)), "cpu", subimages)
    x = seen.centres().double() + torch.randn(1, 1, 5, 6, generator=torch.Generator().manual_seed(0)) * 9
    x[0, 0, 0, 0] += 900
    assert torch.autograd.gradcheck(lambda it: msdec.mrf_energy(it, seen, prior()), x.requires_grad_())


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(("subimages", "overflow"), [(9, "carry"), (4, "clamp")])
def test_the_solvers_gradient_is_autograds(prior, layout, subimages, overflow):
    """The solver's broken line is within 0.02 nats a grey value of the data term's slope. The prior's part is exact."""
    seen = msdec.observe(stream_of(photograph(grey=False)[:24, 60:90], layout, overflow=overflow), "cpu", subimages)

    def gradients(params):
        field = field_of(seen, params)
        start = start_of(seen, field).double()
        noise = torch.randn(start.shape, generator=torch.Generator().manual_seed(0))
        x = terms.to_opponents(start + 4 * noise, field).requires_grad_()
        msdec.mrf_energy(terms.from_opponents(x, field), seen, params).backward()
        return gradient_of(terms.as_descended(seen, field), start, field)(x.detach()), x.grad

    (ours, true), (our_data, true_data) = gradients(prior()), gradients(replace(prior(), gamma=0))
    assert (our_data - true_data).abs().max() < 0.02 < true_data.abs().max() / 5
    assert (true - true_data).abs().max() > 0.01
    torch.testing.assert_close(ours - our_data, true - true_data)


def test_the_fitted_prior_is_the_formula_in_the_manual():
    params, seen = msdec.MrfParams.default(), msdec.observe(msdec.encode(photograph()[:20, 70:95]), "cpu")
    bank, start = params.prior.grey.whole, heuristic(seen)[0, 0].double().numpy()
    x, total = start + np.random.default_rng(0).normal(0, 3, start.shape), 0
    for k in range(4):
        taps = np.zeros((3, 3))
        for (dy, dx), share, behind in zip(DIRECTIONS, bank.filters[0][k], bank.behind[0], strict=True):
            taps[[1 + dy, 1, 1 - dy], [1 + dx, 1, 1 - dx]] += share * np.array([1, -1 - behind, behind])
        guide, response = (correlate(it, taps)[1:-1, 1:-1] for it in (start, x))
        pool = [side := bank.pooling[0][k], 1 - 2 * side, side]
        contrast = correlate(guide**2, np.outer(pool, pool), mode="constant")
        weight = (
            params.gamma * bank.strengths[0][k] / (1 + contrast / (params.threshold * bank.thresholds[0][k][0]) ** 2)
        )
        width, size = params.huber * bank.widths[0][k], np.abs(response)
        total += (weight * np.where(size < width, size**2 / (2 * width), size - width / 2)).sum()
    energies = [msdec.mrf_energy(torch.tensor(x)[None, None], seen, it) for it in (params, replace(params, gamma=0))]
    assert (energies[0] - energies[1]).item() == pytest.approx(total)


class PaperEnergy:
    """Eq. 20 to 29 with the exact L1 term, from the pixels alone."""

    def __init__(self, pixels, params):
        shifts = np.tile([[0, 4, 7], [18, 14, 11], [21, 25, 28]], (9, 9))[: len(pixels), : len(pixels)]
        self.centres, self.sigma, self.pairs = ((pixels + shifts) // 32 * 32 - shifts + 15.5).ravel(), params.sigma, []
        for p, q in np.ndindex(pixels.size, pixels.size):
            distance = np.hypot(*np.subtract(divmod(p, len(pixels)), divmod(q, len(pixels))))
            if p < q and distance < 2 and abs(self.centres[p] - self.centres[q]) < params.threshold:
                nu = 2 / (1 + np.exp(-params.alpha * abs(shifts.flat[p] - shifts.flat[q])))
                self.pairs.append((p, q, params.gamma * nu / distance))

    def data(self, x):
        near, far = (log_ndtr((edge - np.abs(x - self.centres)) / self.sigma) for edge in (16, -16))
        return -near - np.log1p(-np.exp(far - near))

    def __call__(self, x):
        return self.data(x).sum() + sum(weight * abs(x[p] - x[q]) for p, q, weight in self.pairs)

    def expand(self, x, label):
        graph = maxflow.Graph[float]()
        nodes, keep, switch = graph.add_nodes(len(x)), self.data(x), self.data(label)
        for p, q, weight in self.pairs:
            neither, only_q, only_p = (weight * abs(it) for it in (x[p] - x[q], x[p] - label, label - x[q]))
            switch[p] += only_p - neither
            switch[q] -= only_p
            graph.add_edge(p, q, max(only_q + only_p - neither, 0), 0)
        graph.add_grid_tedges(nodes, switch, keep)
        graph.maxflow()
        return np.where(graph.get_grid_segments(nodes), label, x)


@pytest.mark.exhaustive
@pytest.mark.parametrize("corner", [(20, 20), (90, 110)])
def test_the_relaxation_reaches_the_energy_of_alpha_expansion(corner):
    pixels = photograph()[corner[0] :, corner[1] :][:12, :12]
    params = replace(msdec.MrfParams.paper(), huber=0.02, steps=3000)
    energy, seen = PaperEnergy(pixels, params), msdec.observe(msdec.encode(pixels), "cpu")
    cut = energy.centres.round()
    for label in [*range(256)] * 3:
        cut = energy.expand(cut, label)
    relaxed = descended(seen, params, OPERATIONS).double()
    assert energy(relaxed.numpy().ravel()) <= 1.005 * energy(cut)
    assert msdec.mrf_energy(relaxed, seen, params).item() == pytest.approx(energy(relaxed.numpy().ravel()), rel=0.005)


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_steps_lower_the_energy_and_more_steps_lower_it_further(prior, layout):
    seen = msdec.observe(stream_of(photograph(grey=False)[:90, :90], layout), "cpu")
    estimates = [descended(seen, replace(prior(), steps=steps)) for steps in (0, prior().steps, 40)]
    first, second, third = (msdec.mrf_energy(it, seen, prior()) for it in estimates)
    assert first > second > third


def test_only_the_flat_step_and_the_projection_follow_the_descent():
    seen = msdec.observe(stream := msdec.encode(photograph(grey=False)), "cpu")
    finished = flat.finish(seen, descended(seen, msdec.MrfParams.default()))
    assert gap(finished[0], msdec.decode(stream, "mrf", "cpu")) <= 1


def test_a_mosaics_planes_stand_for_their_interpolation():
    seen = msdec.observe(msdec.encode(np.full((12, 12), 90, np.uint8), bayer="RGGB"), "cpu")
    planes, colours = torch.full((1, 4, 6, 6), 95.0), torch.full((1, 3, 12, 12), 95.0)
    assert msdec.mrf_energy(planes, seen).item() == pytest.approx(msdec.mrf_energy(colours, seen).item())
    with pytest.raises(msdec.SettingsError, match="shape"):
        msdec.mrf_energy(colours, seen, msdec.MrfParams.paper())


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("options", [{}, {"bits": 2}, {"bits": 4, "block": 2}, {"block": 4, "overflow": "subtract"}])
def test_the_fitted_prior_beats_the_papers(layout, options):
    pixels = photograph(grey=False)
    truth = decoded(stream_of(pixels, "grey", bits=6)) if layout == "grey" else pixels
    stream = msdec.encode(truth, **options) if layout == "grey" else stream_of(pixels, layout, **options)
    fitted, papers = (psnr(truth, decoded(stream, params=it, demosaic=True)) for it in (None, "paper"))
    assert fitted > papers + 0.3


@pytest.mark.one_in(7)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_tiles_leave_no_seam(layout):
    stream = stream_of(photograph(grey=False), layout)
    assert gap(decoded(stream, demosaic=True, memory=1_000_000), decoded(stream, demosaic=True)) <= 1


@pytest.mark.parametrize("layout", LAYOUTS[1:])
def test_a_flat_colour_stays_flat_and_its_border_has_no_specks(layout):
    for colour in np.random.default_rng(0).integers(256, size=(20, 3)):
        picture = decoded(stream_of(np.full((72, 72, 3), colour, np.uint8), layout), demosaic=True)
        middle = picture[24:-24, 24:-24]
        assert not any(np.ptp(middle[y::2, x::2], axis=(0, 1)).any() for y in (0, 1) for x in (0, 1))
        assert np.ptp(middle, axis=(0, 1)).max() <= (0 if layout == "rgb" else 2)  # two greens may round apart
        assert np.ptp(picture, axis=(0, 1)).max() <= 12


def test_changed_constants_keep_their_sense():
    pixels, usual = photograph(), msdec.MrfParams.default(3)

    def roughness(**changes):
        return np.abs(np.diff(decoded(msdec.encode(pixels), params=replace(usual, **changes)).astype(int))).mean()

    assert roughness(gamma=usual.gamma / 8) > roughness() > roughness(gamma=usual.gamma * 8)
    assert roughness(sigma=usual.sigma / 3) > roughness() > roughness(sigma=usual.sigma * 3)
    for steps in (1, 3, 5, 200):
        assert psnr(pixels, decoded(msdec.encode(pixels), params=replace(usual, steps=steps))) > 32


def test_the_six_released_fields_give_the_papers_prior(cli):
    fields = {
        name: getattr(msdec.MrfParams.paper(3), name)
        for name in ["sigma", "gamma", "threshold", "alpha", "huber", "steps"]
    }
    assert msdec.MrfParams(**fields) == msdec.MrfParams.paper(3) != msdec.MrfParams.default(3)
    Path("a.msh").write_bytes(stream := msdec.encode(photograph()))
    assert cli("decode a.msh -o a.npy --params paper").status == 0
    assert np.array_equal(np.load("a.npy"), decoded(stream, params=msdec.MrfParams(**fields)))


def test_constants_survive_a_file_a_pickle_and_a_dict(tmp_path):
    params = msdec.MrfParams.default(4)
    assert msdec.MrfParams(**asdict(params)) == pickle.loads(pickle.dumps(params)) == params
    save_params({4: params}, tmp_path / "p.json")
    stream = msdec.encode(scene(20, 20), 4)
    assert np.array_equal(decoded(stream, params=tmp_path / "p.json"), decoded(stream))


@pytest.mark.parametrize(
    ("name", "value", "words"),
    [
        ("filters", [[[float("nan")] * 4] * 4], "filters must be numbers"),
        ("filters", [[[1e6] * 4] * 4], "from -4 to 4"),
        ("filters", [[[0.5] * 3] * 4], "shape"),
        ("filters", [[[0.5], [0.5, 0.5]]], "differ in length"),
        ("widths", [[0] * 4], "widths must be numbers"),
        ("momenta", "fast", "momenta must be numbers"),
        ("surplus", 1, "must hold"),
    ],
)
def test_a_malformed_or_unstable_file_is_refused(tmp_path, name, value, words):
    content = as_json({3: msdec.MrfParams.default(3)})
    content["bits"][3]["prior"]["grey"]["whole"][name] = value
    (tmp_path / "p.json").write_text(json.dumps(content))
    with pytest.raises(msdec.SettingsError, match=f"p.json.*grey: whole.*{words}"):
        msdec.Decoder(params=tmp_path / "p.json")


@pytest.mark.parametrize("kernels", ["numba", "torch"])
def test_a_whole_stream_ends_after_the_steps_that_its_bank_has(monkeypatch, kernels):
    monkeypatch.setenv("MSDEC_KERNELS", kernels)
    params, stream = msdec.MrfParams.default(), msdec.encode(scene(40, 50))
    banks = params.prior.grey
    assert (len(banks.whole.momenta), params.steps) == (3, 4)
    only_three = replace(banks, sparse=banks.whole, dense=banks.whole)
    shorter = replace(params, steps=3, prior=replace(params.prior, grey=only_three))
    assert gap(decoded(stream), decoded(stream, params=shorter)) == 0
    with pytest.raises(msdec.SettingsError, match="whole no more"):
        replace(only_three, whole=banks.sparse)
