"""Scaling: `python benchmarks/scale.py [cores] [members] [labels] [shards] [huge] [startup] [training]`.

Run it on Linux, on an idle machine. With MSDEC_BASELINE set to another checkout, the section `baseline`
times whole commands against that.
"""

import io
import multiprocessing
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable, Iterable
from contextlib import chdir
from functools import cache, partial
from itertools import cycle, islice, product
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import torch
from PIL import Image
from skimage import data

import msdec
from msdec.cli import app
from msdec.images.raster import ReadOptions
from msdec.train.corpus import Corpus
from msdec.train.examples import Pictures
from msdec.train.ranks import Ranks
from msdec.train.refiner.crops import Cutter
from msdec.train.refiner.options import RefinerOptions
from msdec.train.sources import Sources
from msdec.train.window import Window

ROUNDS = 3

# A child's rusage starts from its parent's peak, so the child reports its own.
_REPORTING = """
import atexit, msdec.cli
atexit.register(lambda: print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]))
msdec.cli.main()
"""
_BUSY = "import atexit, time; atexit.register(lambda: print(time.process_time()))"


def write_tar(path: str, streams: Iterable[bytes]) -> None:
    with tarfile.open(path, "w") as archive:
        for index, stream in enumerate(streams):
            entry = tarfile.TarInfo(f"{index:07}.msh")
            entry.size = len(stream)
            archive.addfile(entry, io.BytesIO(stream))


def mixed_streams(count: int) -> list[bytes]:
    """Grey crops of photographs, with sides from 128 to 512."""
    random, photos = np.random.default_rng(0), cycle([data.camera(), data.astronaut()[..., 1], data.moon()])
    distinct = [msdec.encode(next(photos)[:height, :width]) for height, width in random.integers(128, 513, (200, 2))]
    return list(islice(cycle(distinct), count))


def seconds(job: Callable[[], object]) -> float:
    began = time.perf_counter()
    job()
    return time.perf_counter() - began


def here(command: str) -> float:
    """Seconds for a command in this process, and so without start-up."""
    return seconds(lambda: app(command.split(), standalone_mode=False))


def apart(command: str) -> tuple[float, int]:
    """Seconds and peak bytes for a command in a process of its own."""
    began = time.perf_counter()
    peak = subprocess.check_output([sys.executable, "-c", _REPORTING, *command.split()])
    return time.perf_counter() - began, 1024 * int(peak)


def side_by_side(commands: list[str]) -> None:
    runs = [multiprocessing.get_context("fork").Process(target=here, args=[it]) for it in commands]
    for run in runs:
        run.start()
    for run in runs:
        run.join()


def cores() -> None:
    """Two separate commands show what the machine itself gains from its second core, which may be a hyperthread."""
    write_tar("in.tar", streams := mixed_streams(2000))
    write_tar("half.tar", streams[:1000])
    decoder, decode = msdec.Decoder("mrf", "cpu", threads=2), "decode --format pnm --device cpu --threads"
    decoder.decode(streams[:100])

    for _ in range(ROUNDS):
        one, two = (here(f"{decode} {threads} in.tar -o out.tar") for threads in (1, 2))
        separate = seconds(partial(side_by_side, [f"{decode} 1 half.tar -o {name}.tar" for name in "ab"]))
        bare = seconds(lambda: [len(decoder.decode(streams[at : at + 100])) for at in range(0, len(streams), 100)])
        print(f"two cores: {one / two:.2f}× one (two commands: {one / separate:.2f}×), {bare / two:.0%} of a Decoder")
        one, two = (seconds(partial(iterate, threads)) for threads in (1, 2))
        print(f"decode_archive, on threads: {one / two:.2f}× one core")


def iterate(threads: int) -> None:
    for _ in msdec.decode_archive("in.tar", device="cpu", threads=threads):
        pass


def members() -> None:
    results = []
    for count in (20_000, 200_000):
        write_tar("in.tar", [msdec.encode(data.camera()[200:208, 200:208])] * count)
        results.append(apart("decode in.tar -o out.tar --format pnm --device cpu"))
    (few, few_peak), (many, many_peak) = results
    print(
        f"ten times the members: {many / few:.1f}× the time, {(many_peak - few_peak) / 180_000:.0f} bytes more a member"
    )


def labels() -> None:
    """Class folders of tiny pictures, with names as long as ImageNet's."""
    Image.fromarray(data.camera()[200:208, 200:208]).save(picture := io.BytesIO(), "PNG")
    peaks = []
    for numbers in (range(20_000), range(20_000, 120_000)):
        for number in numbers:
            path = Path(f"classes/n{number % 100:08}/n{number % 100:08}_{number}.png")
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(picture.getvalue())
        peaks.append(apart("encode classes -o shards/%d.tar --shard-size 10000 --labels")[1])
    print(f"--labels: {(peaks[1] - peaks[0]) / 100_000:.0f} bytes more for each picture")


def shards() -> None:
    """The command's own process while Ray's workers write the shards. Ray's own processes are not counted."""
    streams = mixed_streams(1000)
    for count, size in ((8, 100), (8, 1000), (80, 100)):
        for index in range(count):
            write_tar(f"in-{index}.tar", streams[:size])
        command = f"decode in-{{0..{count - 1}}}.tar -o out/{{name}}.tar --format pnm --device cpu --engine ray"
        peak, busy = subprocess.check_output([sys.executable, "-c", _BUSY + _REPORTING, *command.split()]).split()
        print(f"{count} shards of {size} streams: the driver took {float(busy):.1f} s of CPU, {int(peak) / 1e3:.0f} MB")


def time_a_pixel(job: Callable[[Any], object], small: object, large: object) -> float:
    """The time a pixel of the 48 MP picture over that of the 512×512 one, which is timed before and after it."""
    job(small)
    times = [seconds(partial(job, it)) for it in [small] * 9 + [large] + [small] * 9]
    return times.pop(9) / 48e6 / (median(times) / 512**2)


def huge() -> None:
    """Memory is that of the whole command, on every core. Time is that of the call, on one."""
    Image.fromarray(pixels := np.tile(data.astronaut(), (12, 16, 1))[:6000, :8000]).save("huge.ppm")
    small = {coder: msdec.encode(data.astronaut(), coder=coder) for coder in ("range", "ans")}

    def report(command: str, job: Callable[[Any], object], small: object, large: object) -> None:
        peak, ratio = apart(command)[1], time_a_pixel(job, small, large)
        print(f"48 MP, {command}: {peak / 1e9:.2f} GB, {ratio:.2f}× the time a pixel of 512×512")

    for coder in small:
        encode = partial(msdec.encode, coder=coder)
        report(f"encode huge.ppm -o {coder}.msh --coder {coder}", encode, data.astronaut(), pixels)
    report("repack range.msh -o out.msh", msdec.repack, small["range"], "range.msh")
    for coder, method in (("range", "mrf"), ("ans", "mrf"), ("ans", "neural")):
        decoder = msdec.Decoder(method, "cpu", threads=1)
        report(f"decode {coder}.msh -o out.png --method {method} --device cpu", decoder, small[coder], f"{coder}.msh")
    encode = partial(msdec.encode, coder="ans", chroma="420")
    report("encode huge.ppm -o 420.msh --coder ans --chroma 420", encode, data.astronaut(), pixels)
    decoder = msdec.Decoder("mrf", "cpu", threads=1)
    report("decode 420.msh -o out.png --device cpu", decoder, encode(data.astronaut()), "420.msh")


def startup() -> None:
    Image.fromarray(data.camera()).save("a.png")
    commands = (
        ["-c", "import torch"],
        ["-m", "msdec", "encode", "a.png", "-o", "a.msh"],
        ["-m", "msdec", "decode", "a.msh", "-o", "b.png"],
    )
    rounds = np.array(
        [[seconds(partial(subprocess.check_call, [sys.executable, *it])) for it in commands] for _ in range(5)]
    )
    encode, decode = np.median(rounds[:, 1:] / rounds[:, :1], axis=0)
    print(f"whole process over `import torch`: encode {encode:.2f}×, decode {decode:.2f}×")


def training() -> None:
    """Cutting a batch of 128 crops on one thread, with and without the decoding of the images that it takes in."""
    Image.fromarray(data.astronaut()).save("a.jpg")
    ranks, read = Ranks(torch.device("cpu")), Pictures(ReadOptions())
    with Sources(ReadOptions(), print) as sources:
        members = sources.images(["a.jpg"]) * 1000
        for (name, channels), decodes in product((("grey", 1), ("RGB", 3), ("Bayer", 4)), (False, True)):
            window = Window(Corpus(members, read if decodes else cache(read), print), 128, 0, ranks)
            cutter = Cutter(window, RefinerOptions(channels=channels, batch_size=128), ranks)
            times = [seconds(partial(cutter.batch, step)) for step in range(900)][700:]  # the first fill the caches
            print(f"training, {name}, {'with' if decodes else 'without'} decoding: {1000 * np.mean(times):.1f} ms")


def baseline() -> None:
    if "MSDEC_BASELINE" not in os.environ:
        return
    write_tar("in.tar", mixed_streams(2000))
    Image.fromarray(data.camera()).save("a.png")
    theirs = os.environ | {"PYTHONPATH": os.environ["MSDEC_BASELINE"]}
    for command in ("--help", "encode a.png -o a.msh", "decode in.tar -o out.tar --method mrf"):
        run = partial(
            subprocess.run, [sys.executable, "-m", "msdec", *command.split()], capture_output=True, check=True
        )
        rounds = 1 + (ROUNDS if "decode" in command else 11)
        ratios = [seconds(run) / seconds(partial(run, env=theirs)) for _ in range(rounds)]
        print(f"msdec {command}: {median(ratios[1:]):.2f}× the baseline's time")


if __name__ == "__main__":
    sections = {
        section.__name__: section for section in (cores, members, labels, shards, huge, startup, training, baseline)
    }
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        for name in sys.argv[1:] or sections:
            sections[name]()
