"""Frames for the encoder cores, and running `core.v` on them in Icarus Verilog."""

import subprocess
from pathlib import Path

import numpy as np
from support import ROOT, noise, photograph, program, scene


def frames_of(width, height):
    checker = np.indices((height, width)).sum(axis=0) % 2 * 255
    photo = np.tile(photograph()[80:], (1, 4))[:height, :width]
    flats = (np.full((height, width), value) for value in (77, 255))
    return [
        it.astype(np.uint8)
        for it in (photo, noise(height + 1, width), *flats, checker, scene(1, width), scene(2, width))
    ]


def beats(frames):
    """(pixel, sof, eol, eof). Every third frame leaves its end to the next one's start."""
    for number, frame in enumerate(frames):
        for index, pixel in enumerate(frame.ravel().tolist()):
            yield pixel, index == 0, (index + 1) % frame.shape[1] == 0, index == frame.size - 1 and number % 3 != 1


def icarus(frames, stalls, numbers=None):
    """Return the words, the clocks until the last pixel, and the error flag. The `micro` core takes frame numbers."""
    each = np.repeat(numbers or [0] * len(frames), [it.size for it in frames]) % 9
    lines = [
        f"{pixel | sof << 8 | eol << 9 | eof << 10 | number << 11:04x}"
        for (pixel, sof, eol, eof), number in zip(beats(frames), each, strict=True)
    ]
    Path("stimulus.hex").write_text("\n".join(lines))
    options = [f"-Ptestbench.PIXELS={len(lines)}", f"-Ptestbench.STALLS={stalls}"]
    if numbers:
        options += ["-DMICRO", f"-Ptestbench.PATIENCE={8 * frames[0].shape[1] + 300}"]
    subprocess.run(
        [program("iverilog"), "-g2005", *options, "-o", "sim", ROOT / "tests/hardware/testbench.v", "core.v"],
        check=True,
    )
    output = [line.split() for line in subprocess.check_output([program("vvp"), "-n", "sim"], text=True).splitlines()]
    clocks, error = next(map(int, line[1:]) for line in output if line[0] == "end")
    return [list(map(int, line[1:])) for line in output if line[0] == "word"], clocks, error
