"""How quick it is: whole commands, archives, batches for training, and training itself."""

import io
import os
import shutil
import subprocess
import sys
import tarfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from importlib import import_module
from itertools import cycle, islice
from pathlib import Path
from statistics import median

import numpy as np
import torch
from PIL import Image

import msdec
from msdec.engine.threads import thread_count
from msdec.evaluation.baselines import save
from msdec.files.archive_sink import TAR_END, tar_record
from tools.gpu_report.material import encoded, picture, streams
from tools.gpu_report.runner import Row

_SIZE = 224, 224
_MOST_SHARDS = 24


def _command(words: str, **variables: str) -> tuple[float, str]:
    """Run msdec. Returns its seconds, and what it said."""
    began = time.perf_counter()
    command = [sys.executable, "-m", "msdec", *words.split()]
    done = subprocess.run(command, env=os.environ | variables, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
    said = done.stdout.decode(errors="replace")
    if done.returncode:
        sys.exit(f"msdec {words} ended with status {done.returncode}:\n{said}")
    return time.perf_counter() - began, said


def commands(device: str) -> Iterator[Row]:
    Path("photo.msh").write_bytes(encoded(picture(512, 512), "grey"))
    caches = {"TRITON_CACHE_DIR": str(Path("triton").absolute()), "NUMBA_CACHE_DIR": str(Path("numba").absolute())}
    for subject in ("the first decode ever", "a later one"):
        seconds, said = _command(f"decode photo.msh -o photo.png --method mrf --device {device}", **caches)
        yield Row(f"{subject}, 512×512 grey", f"{seconds:.1f} s. {said}", "warning" not in said)
    yield Row("Triton kernels that it compiled", str(len(list(Path("triton").glob("*/*.cubin")))))


def archives(device: str) -> Iterator[Row]:
    """Shards of 512×512 grey streams to shards of PNG, by `mrf`. Start-up is included."""
    shards, members = (2, 8) if device == "cpu" else (min(2 * thread_count(), _MOST_SHARDS), 1024)
    for coder in ("ans", "range"):
        own = islice(cycle(streams([(512, 512)] * 8, "grey", coder=coder)), members)
        records = [piece for number, it in enumerate(own) for piece in tar_record(f"{number}.msh", it)]
        Path(coder).mkdir()
        for shard in range(shards):
            Path(f"{coder}/{shard}.tar").write_bytes(b"".join(records) + TAR_END)
        runs = {f"{device}, a shard each": f"--device {device}", "all the CPU's cores": "--device cpu"}
        firsts = []
        for subject, option in runs.items():
            seconds, said = _command(f"decode {coder}/ --method mrf {option}")
            firsts.append(_first_pictures(Path(f"{coder}-decoded/{shards - 1}.tar")))
            shutil.rmtree(f"{coder}-decoded")
            rate = f"{shards * members / seconds:,.0f} pictures a second. {said}"
            yield Row(f"{coder}, {shards} shards of {members}, {subject}", rate, "warning" not in said)
        gap = int(np.abs(firsts[0] - firsts[1]).max())
        yield Row(f"{coder}, the last shard's first pictures", f"off by at most {gap}, where 1 is allowed", gap <= 1)
    with Path("large.tar").open("wb") as large:
        for shard in range(shards):
            with tarfile.open(f"ans/{shard}.tar") as archive:
                for entry in archive:
                    data = archive.extractfile(entry).read()  # type: ignore[union-attr]
                    large.writelines(tar_record(f"{shard}/{entry.name}", data))
        large.write(TAR_END)
    seconds, said = _command(f"decode large.tar --method mrf --device {device}")
    yield Row(f"ans, one archive, {device}", f"{shards * members / seconds:,.0f} pictures a second. {said}")


def _first_pictures(shard: Path) -> np.ndarray:
    with tarfile.open(shard) as archive:
        files = [archive.extractfile(entry).read() for entry in islice(archive, 8)]  # type: ignore[union-attr]
    return np.stack([np.asarray(Image.open(io.BytesIO(file)), int) for file in files])


def batches(device: str) -> Iterator[Row]:
    """Random regions of 500×375 photographs, resized to 224×224. Ours are 4:2:0 with `ans`."""
    count, draw = 4 if device == "cpu" else 256, msdec.RandomRegion()
    pictures = [picture(375, 500, number) for number in range(min(count, 16))]
    sources = list(islice(cycle([encoded(it, "4:2:0", coder="ans") for it in pictures]), count))
    for method in ("fast", "mrf", "neural-lite", "neural"):
        batch = partial(msdec.Decoder(method, device, mode="RGB").batch, sources, _SIZE, region=draw)
        yield Row(f"{method}, batches of {count}", _rate(batch, count, device))
    try:
        decode_jpeg = import_module("torchvision.io").decode_jpeg
        resized_crop = import_module("torchvision.transforms.v2.functional").resized_crop
    except (ImportError, RuntimeError) as error:
        yield Row("torchvision's JPEG decoder", f"not timed: {error}")
        return
    jpegs = [torch.frombuffer(bytearray(save(it, "JPEG", quality=90)), dtype=torch.uint8) for it in pictures]
    jpegs = list(islice(cycle(jpegs), count))

    def from_jpeg() -> object:
        decoded = decode_jpeg(jpegs, device=device)
        return torch.stack([resized_crop(it, *draw(*it.shape[1:]), list(_SIZE)) for it in decoded])

    yield Row(
        f"torchvision's {'libjpeg' if device == 'cpu' else 'nvJPEG'}, quality 90", _rate(from_jpeg, count, device)
    )


def _rate(batch: Callable[[], object], count: int, device: str) -> str:
    def seconds() -> tuple[float, float]:
        began = time.perf_counter()
        batch()
        queued = time.perf_counter()
        if device != "cpu":
            torch.cuda.synchronize(device)
        return queued - began, time.perf_counter() - began

    host, whole = map(median, zip(*[seconds() for _ in range(6)][1:], strict=True))
    return f"{count / whole:,.0f} pictures a second; the call itself takes {1000 * host:.0f} ms of {1000 * whole:.0f}"


def training(device: str) -> Iterator[Row]:
    Path("images").mkdir()
    for number in range(20):
        Image.fromarray(picture(256, 256, number)).save(f"images/{number}.png")
    steps, batch_size = (2, 2) if device == "cpu" else (100, 32)
    seconds, said = _command(
        f"train refiner images -o my.safetensors --steps {steps} --batch-size {batch_size} --device {device}"
    )
    yield Row(f"{steps} steps of {batch_size} crops, start-up included", f"{seconds:.1f} s. {said}", "NaN" not in said)
