"""The `micro` core's Verilog against the software encoder."""

import pytest
from simulation import frames_of, icarus
from support import noise, scene

import msdec
from firmware import HostProgram
from msdec.entropy.micro.arithmetic import payload_of

pytestmark = pytest.mark.slow


def by_frame(words):
    ends = [index + 1 for index, (subimage, _, _, last) in enumerate(words) if last and subimage == 8]
    return [words[start:end] for start, end in zip([0, *ends], ends, strict=False)]


def stream_of(words, frame, number):
    payloads = [payload_of([word for own, word, _, _ in words if own == subimage]) for subimage in range(9)]
    return msdec.wrap_payloads(payloads, *frame.shape[::-1], coder="micro", frame=number)


@pytest.mark.one_in(4)
@pytest.mark.parametrize(("width", "stalls"), [(8, 0), (9, 60), (10, 0), (41, 120)])
def test_it_equals_the_software_for_every_margin_and_height(cli, width, stalls):
    assert cli(f"hdl --width {width} --coder micro -o core.v").status == 0
    frames = [*frames_of(width, 7), scene(9, width), noise(5, width, seed=1), scene(3, width, seed=2)]
    numbers = [width + index for index in range(len(frames))]
    words, _, error = icarus(frames, stalls, numbers)
    streams = [stream_of(*it) for it in zip(by_frame(words), frames, numbers, strict=True)]
    assert streams == [msdec.encode(it, coder="micro", frame=n) for it, n in zip(frames, numbers, strict=True)]
    assert not error


def test_it_takes_a_pixel_a_clock_and_the_c_library_makes_its_words_a_stream(cli, tmp_path):
    assert cli("hdl --width 320 --coder micro -o core.v").status == 0
    frame = frames_of(320, 12)[0]
    words, clocks, error = icarus([frame], 0, [0])
    assert (error, clocks <= frame.size + 42) == (0, True)
    assert any(word >> 16 for _, word, _, _ in words)
    assert HostProgram(tmp_path).wrap_words(words, 320, 12) == msdec.encode(frame, coder="micro")


@pytest.mark.parametrize("width", [9, 12])
def test_a_line_of_the_wrong_length_raises_the_error_flag(cli, width):
    cli("hdl --width 10 --coder micro -o core.v")
    assert icarus([scene(4, width)], 0, [0])[2] == 1


@pytest.mark.parametrize("options", ["--width 7", "--width 64 --overflow wrap"])
def test_settings_that_it_lacks_name_the_other_core(cli, options):
    outcome = cli(f"hdl {options} --coder micro -o core.v")
    assert (outcome.status, "golomb" in outcome.err) == (2, True)
