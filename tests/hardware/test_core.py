"""The `golomb` core against the software encoder, in Amaranth's simulator and as Verilog in Icarus."""

import random
from pathlib import Path

import pytest
from amaranth.sim import Simulator
from PIL import Image
from simulation import beats, frames_of, icarus
from support import gap, scene

import msdec
from msdec.format.settings import Overflow
from msdec.hardware.core import EncoderCore

pytestmark = pytest.mark.slow


def streams_of(words, frames, rule):
    """What firmware does: append each word to its subimage's buffer, and wrap the nine when the last is flushed."""
    streams, buffers = [], [b""] * 9
    for subimage, data, count, last in words:
        buffers[subimage] += data.to_bytes(2, "little")[:count]
        if last and subimage == 8:
            streams.append(msdec.wrap_payloads(buffers, *frames[len(streams)].shape[::-1], rule))
            buffers = [b""] * 9
    return streams


def software(frames, rule):
    return [msdec.encode(frame, overflow=rule, coder="golomb") for frame in frames]


@pytest.mark.one_in(3)
@pytest.mark.parametrize(("width", "rule"), [(1, "wrap"), (4, "carry"), (8, "wrap"), (17, "carry")])
def test_the_design_under_random_stalls(width, rule):
    core, frames, words, rng = EncoderCore(width, Overflow(rule)), frames_of(width, 7), [], random.Random(width)

    async def bench(sim):
        queue, idle = list(beats(frames)), 0
        while idle < 60:
            offers, idle = bool(queue) and rng.random() < 0.8, idle + (not queue)
            for port, value in zip(
                (core.in_pixel, core.in_sof, core.in_eol, core.in_eof),
                queue[0] if offers else (9, 1, 1, 1),
                strict=True,
            ):
                sim.set(port, value)
            sim.set(core.in_valid, offers)
            sim.set(core.out_ready, takes := rng.random() < 0.7)
            if takes and sim.get(core.out_valid):
                words.append([sim.get(it) for it in (core.out_subimage, core.out_data, core.out_bytes, core.out_last)])
            if offers and sim.get(core.in_ready):
                queue.pop(0)
            await sim.tick()
        assert not sim.get(core.error)

    simulator = Simulator(core)
    simulator.add_clock(1e-6)
    simulator.add_testbench(bench)
    simulator.run()
    assert streams_of(words, frames, rule) == software(frames, rule)


@pytest.mark.one_in(3)
@pytest.mark.parametrize(("width", "rule", "stalls"), [(640, "carry", 0), (100, "wrap", 70), (2, "carry", 0)])
def test_the_verilog_from_pixels_to_a_picture(cli, width, rule, stalls):
    assert cli(f"hdl --width {width} --overflow {rule} -o core.v").status == 0
    frames = frames_of(width, 4)[:3] if width > 500 else frames_of(width, 7)
    words, clocks, error = icarus(frames, stalls)
    streams = streams_of(words, frames, rule)
    assert (streams, error) == (software(frames, rule), 0)
    assert stalls or clocks <= sum(frame.size + 12 for frame in frames)
    Path("a.msh").write_bytes(streams[0])
    assert cli("decode a.msh -o a.png").status == 0
    assert rule == "wrap" or gap(Image.open("a.png"), frames[0]) <= 31


def test_a_line_of_the_wrong_length_raises_the_error_flag(cli):
    cli("hdl --width 9 -o core.v")
    assert icarus([scene(4, 8)], 0)[2] == 1
