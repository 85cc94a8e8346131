"""Decoding a part of a picture."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import METHODS, RULES, gap, scene

import msdec
from msdec.engine.catalogue import Catalogue
from msdec.engine.devices import CPU
from msdec.engine.engine import Engine
from msdec.engine.job import prepare
from msdec.engine.request import Request
from msdec.engine.transfer import PlainLink
from msdec.entropy.ans import coder, stripes
from msdec.kernels.payloads import SUBIMAGES, lay_out
from msdec.reconstruct.solvers import Solver

LAYOUTS = {"grey": (1, {}), "rgb": (3, {}), "420": (3, {"chroma": "420"}), "bayer": (1, {"bayer": "GRBG"})}
HEIGHT, WIDTH = 231, 203


def part(picture, region):
    top, left, height, width = region
    return picture[:, top : top + height, left : left + width]


@st.composite
def regions(draw):
    height, width = draw(st.integers(1, 40)), draw(st.integers(1, 40))
    top, left = (draw(st.sampled_from([0, 1, 20, 67, 100, most])) for most in (HEIGHT - height, WIDTH - width))
    return top, left, height, width


@given(
    st.lists(regions(), min_size=3, max_size=3),
    st.sampled_from(METHODS),
    st.sampled_from([*LAYOUTS, "420"]),
    st.sampled_from(RULES),
    st.sampled_from([None, 4]),
    st.sampled_from([None, 5]),
)
def test_a_region_has_the_pixels_of_the_whole_on_the_host_and_as_a_gpu_batches(
    wanted, method, layout, overflow, frame, subimages
):
    channels, options = LAYOUTS[layout]
    stream = msdec.encode(scene(HEIGHT, WIDTH, channels), overflow=overflow, coder="ans", frame=frame, **options)
    whole = msdec.decode(stream, method, "cpu", subimages, demosaic=True)
    on_host = msdec.decode([stream] * 3, method, "cpu", subimages, region=wanted, demosaic=True)
    requests = [Request.checked(method, region=it, subimages=subimages, demosaic=True) for it in wanted]
    jobs = [prepare(stream, replace(request, kernels="torch")) for request in requests]
    Engine(CPU, Catalogue(CPU), PlainLink(CPU)).decode(jobs)
    for region, picture, job in zip(wanted, on_host, jobs, strict=True):
        assert picture.shape == job.picture().shape == part(whole, region).shape
        is_converted = layout == "420" or ("bayer" in options and "neural" in method)  # from planes that are within 1
        assert max(gap(it, part(whole, region)) for it in (picture, job.picture())) <= (3 if is_converted else 1)


@pytest.fixture
def solved(monkeypatch):
    """The shapes of the levels in each call of a solver."""
    shapes, call = [], Solver.__call__

    def noting(self, slots, subimages):
        shapes.append([tuple(it.levels.shape) for it in slots])
        return call(self, slots, subimages)

    monkeypatch.setattr(Solver, "__call__", noting)
    return shapes


def test_regions_of_one_size_share_a_batch_and_luma_reads_less_than_chroma(solved):
    stream = msdec.encode(scene(400, 401, 3), chroma="420")
    msdec.decode([stream] * 4, "neural", "cpu", region=[(y, x, 20, 20) for y in (0, 203) for x in (151, 381)])
    [(luma, chroma)] = solved
    assert (luma[0], chroma[0]) == (4, 8)
    assert luma[2] < 125 < 2 * chroma[2] < 200


@pytest.mark.parametrize(
    ("options", "expected"), [({}, [1]), ({"chroma": "420"}, [1, 3]), ({"overflow": "wrap"}, [0, 1, 2])]
)
def test_only_the_stripes_that_it_needs_are_read(monkeypatch, options, expected):
    stream, read = msdec.encode(scene(9000, 12, 3), coder="ans", **options), []
    whole, new_store = msdec.decode(stream, "fast", "cpu"), coder.new_store
    tops = [it.top for it in stripes.stripes_of(msdec.info(stream))]
    monkeypatch.setattr(coder, "new_store", lambda header, it: read.append(tops.index(it.top)) or new_store(header, it))
    region = (7000, 2, 9, 9)
    assert gap(msdec.decode(stream, "fast", "cpu", region=region), part(whole, region)) <= 1
    assert read == expected
    job = prepare(stream, Request.checked("fast", region=region))
    Engine(CPU)._equip(job)
    assert np.flatnonzero(lay_out([job.frame])[0].table[:, SUBIMAGES]).tolist() == expected


@pytest.mark.parametrize("region", [(1, 2, 3, 4), [[1, 2, 3, 4], None], torch.tensor([[1, 2, 3, 4]] * 2)])
def test_a_list_takes_one_region_or_one_for_each(region):
    pictures = msdec.decode([msdec.encode(scene(9, 9))] * 2, "fast", region=region)
    assert [it.shape[1:] for it in pictures] == [(3, 4), (9, 9) if isinstance(region, list) else (3, 4)]


@pytest.mark.parametrize(
    "region", [(0, 0, 10, 9), (0, 1, 9, 9), (-1, 0, 2, 2), (0, 0, 0, 2), (0, 0, 2), (0.5, 0, 2, 2), [(0, 0, 2, 2)], 3]
)
def test_an_impossible_region_is_refused(region):
    with pytest.raises(msdec.SettingsError, match="region"):
        msdec.decode([msdec.encode(scene(9, 9))] * 2, "fast", region=region)
