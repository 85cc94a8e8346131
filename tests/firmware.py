"""Building the C library with `firmware/tests/driver.c`, and running jobs through it."""

import io
import struct
import subprocess
from typing import NamedTuple

from support import PATTERNS, ROOT, program

FIRMWARE = ROOT / "firmware"
SOURCES = sorted(FIRMWARE.glob("src/*.c"))
STRICT = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic", "-Wconversion", "-Wshadow", "-Wcast-align"]
STRICT.append(f"-I{FIRMWARE / 'src'}")
LAYOUTS = ("grey", *PATTERNS, "yuyv", "core")
POOL_TOO_SMALL = -3


class Job(NamedTuple):
    data: bytes
    width: int
    height: int
    layout: str = "grey"
    bits: int = 3
    subimages: int = 0
    frame: int | None = None
    pool: int = 1 << 17
    piece: int = 64
    stop_after: int = 0

    def packed(self):
        settings = self.width, self.height, LAYOUTS.index(self.layout), self.bits, self.subimages
        rest = self.frame is not None, self.frame or 0, self.pool, self.piece, self.stop_after, len(self.data)
        return struct.pack("<11I", *settings, *rest) + self.data


class Result(NamedTuple):
    subimages: int  # or a status
    messages: list[bytes]

    @property
    def stream(self):
        return b"".join(self.messages)


class HostProgram:
    """Runs under the address and undefined-behaviour sanitizers."""

    def __init__(self, folder):
        self.folder = folder
        self.compile(program("cc"), "-O1", "-g", "-fsanitize=address,undefined", "-fno-sanitize-recover=all")
        self.command = [folder / "driver"]

    def compile(self, *command):
        sources = [*SOURCES, FIRMWARE / "tests/driver.c"]
        subprocess.run([*command, *STRICT, *sources, "-o", self.folder / "driver"], check=True)

    def run(self, jobs):
        (self.folder / "jobs.bin").write_bytes(b"".join(job.packed() for job in jobs))
        subprocess.run(self.command, cwd=self.folder, check=True, timeout=200, stdin=subprocess.DEVNULL)
        file = io.BytesIO((self.folder / "results.bin").read_bytes())

        def number():
            return struct.unpack("<i", file.read(4))[0]

        counts = (number() for _ in jobs)
        return [Result(it, [file.read(size) for size in iter(number, 0)] if it > 0 else []) for it in counts]

    def wrap_words(self, words, width, height, **settings):
        data = b"".join(struct.pack("<I", subimage << 24 | last << 23 | word) for subimage, word, _, last in words)
        return self.run([Job(data, width, height, "core", **settings)])[0].stream


class EmulatedProgram(HostProgram):
    """Runs on QEMU's Cortex-M4, which also runs the code for an M0+."""

    def __init__(self, folder, cpu):
        self.folder = folder
        link = ["--specs=rdimon.specs", "-Wl,--section-start=.vectors=0", FIRMWARE / "tests/vectors.c"]
        self.compile(program("arm-none-eabi-gcc"), f"-mcpu={cpu}", "-mthumb", "-O2", *link)
        board = ["-M", "mps2-an386", "-display", "none", "-nic", "none", "-serial", "null", "-semihosting"]
        self.command = [program("qemu-system-arm"), *board, "-kernel", "driver"]
