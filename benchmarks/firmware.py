"""The C library's cost on an emulated Cortex-M: `python benchmarks/firmware.py IMAGES`.

Each image is fitted to 320×240. QEMU counts instructions, which are not cycles: a load or a taken branch takes more
than one, and slow flash adds waits. Needs Debian's qemu-system-arm, gcc-arm-none-eabi and libnewlib-arm-none-eabi.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

import msdec
from msdec.files.folders import find_images
from msdec.format.settings import Layout
from msdec.train.pixels import mosaic

FIRMWARE = Path(__file__).parents[1] / "firmware"
WIDTH, HEIGHT = 320, 240
CPUS = "cortex-m4", "cortex-m0plus"
SETTINGS = ("grey", 3), ("grey", 2), ("grey", 4), ("rggb", 3), ("yuyv", 3)
WORDS = {"grey": "MSH_GREY_WORDS", "rggb": "MSH_BAYER_WORDS", "yuyv": "MSH_YUYV_WORDS"}
INSTRUCTIONS_PER_TICK = 40  # under -icount shift=0 each takes a nanosecond, and the board's clock is 25 MHz


def sensor_bytes(image: Image.Image, layout: str) -> bytes:
    if layout == "yuyv":
        luma, blue, red = np.asarray(image.convert("YCbCr")).transpose(2, 0, 1)
        return np.stack([luma[:, ::2], blue[:, ::2], luma[:, 1::2], red[:, ::2]], -1).tobytes()
    return mosaic(np.asarray(image), Layout.RGGB).tobytes() if layout == "rggb" else image.convert("L").tobytes()


def build(cpu: str, layout: str, bits: int, output: Path, *linking: str | Path) -> None:
    defines = {"LAYOUT": f"msh_{layout}", "QUALITY": f"msh_{bits}_bits", "WORDS": WORDS[layout]}
    defines["LINE_BYTES"] = str(WIDTH * (2 if layout == "yuyv" else 1))
    options = [f"-mcpu={cpu}", "-mthumb", "-O2", "-ffunction-sections", "-fdata-sections", "--specs=nano.specs"]
    options += [f"-I{FIRMWARE / 'src'}", *(f"-D{name}={value}" for name, value in defines.items())]
    sources = [*FIRMWARE.glob("src/*.c"), FIRMWARE / "tests/measure.c"]
    subprocess.run(["arm-none-eabi-gcc", *options, *sources, *linking, "-o", output], check=True)


def flash_bytes(cpu: str, layout: str, bits: int, folder: Path) -> int:
    build(cpu, layout, bits, folder / "alone", "-nostartfiles", "-Wl,--gc-sections,-e,encode_frame")
    return int(subprocess.check_output(["arm-none-eabi-size", folder / "alone"], text=True).splitlines()[1].split()[0])


def run(cpu: str, layout: str, bits: int, folder: Path) -> np.ndarray:
    """Return each frame's bytes, clock ticks and RAM."""
    link = "-Wl,--section-start=.vectors=0,--defsym=timer=0xE000E010"
    build(cpu, layout, bits, folder / "measure", "--specs=rdimon.specs", link, FIRMWARE / "tests/vectors.c")
    board = ["-M", "mps2-an386", "-display", "none", "-nic", "none", "-semihosting", "-icount", "shift=0"]
    printed = subprocess.check_output(
        ["qemu-system-arm", *board, "-kernel", "measure"], cwd=folder, text=True, stderr=subprocess.PIPE
    )
    return np.loadtxt(printed.splitlines(), ndmin=2)


def measure(images: list[Image.Image], layout: str, bits: int, folder: Path) -> str:
    frames = [sensor_bytes(image, layout) for image in images]
    (folder / "frames.bin").write_bytes(b"".join(frames))
    packing, bayer = "yuyv" if layout == "yuyv" else "raw8", "RGGB" if layout == "rggb" else None
    lengths = [
        len(msdec.encode(it, bits, coder="micro", bayer=bayer, raw_size=(WIDTH, HEIGHT), raw_packing=packing))
        for it in frames
    ]
    runs = [run(cpu, layout, bits, folder) for cpu in CPUS]
    if any(it[:, 0].tolist() != lengths for it in runs):
        sys.exit("the C library's streams are not of the length of Python's")
    figures = [
        f"{layout}, M = {bits}",
        f"{np.mean(lengths) / 1000:.1f}, {max(lengths) / 1000:.1f}",
        ", ".join(f"{it[:, 1].mean() * INSTRUCTIONS_PER_TICK / (WIDTH * HEIGHT):.1f}" for it in runs),
        ", ".join(f"{flash_bytes(cpu, layout, bits, folder) / 1000:.1f}" for cpu in CPUS),
        ", ".join(f"{it[:, 2].max() / 1000:.1f}" for it in runs),
    ]
    return f"| {' | '.join(figures)} |"


if __name__ == "__main__":
    opened = (Image.open(path).convert("RGB") for path in find_images([Path(it) for it in sys.argv[1:]]))
    fitted = [ImageOps.fit(it, (WIDTH, HEIGHT), Image.Resampling.LANCZOS) for it in opened]
    print(
        "| Setting | Stream, kB: mean, most | Instructions a pixel: M4, M0+ | Flash, kB | RAM, kB |\n"
        + "|---" * 5
        + "|"
    )
    with tempfile.TemporaryDirectory() as scratch:
        for setting in SETTINGS:
            print(measure(fitted, *setting, Path(scratch)), flush=True)
