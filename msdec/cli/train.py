"""`msdec train refiner`, `mrf` and `sequence`."""

import os
from pathlib import Path
from typing import Annotated

from typer import Option, Typer

from msdec.cli import options as opt
from msdec.cli.help import Command
from msdec.errors import SettingsError
from msdec.images.packings import Packing
from msdec.images.raster import ReadOptions

app = Typer(help="Fit a method to your own images.", no_args_is_help=True, rich_markup_mode=None)

_DEFAULT_MINUTES = 10.0
_Valid = Annotated[list[Path] | None, Option(help="Validation images.  [default: a tenth of IMAGES, up to 16]")]


@app.command(cls=Command)
def refiner(
    images: opt.Images,
    output: Annotated[
        str,
        Option("-o", "--output", metavar="FILE", help="The weights. A checkpoint, a log and pictures go beside them."),
    ],
    steps: Annotated[int | None, Option(min=1, help="The budget, in steps.")] = None,
    minutes: Annotated[float | None, Option(min=0.001, help="The budget, in time.  [default: 10]")] = None,
    rgb: Annotated[bool, Option("--rgb/--grey", help="The model for colour pictures, or for grey ones.")] = False,
    bayer: Annotated[
        bool, Option("--bayer", help="The model for Bayer frames, from raw frames or from colour pictures.")
    ] = False,
    lite: Annotated[bool, Option("--lite", help="The small network of neural-lite.")] = False,
    bits: Annotated[
        list[int] | None, Option(min=2, max=6, help="An M to train for; repeatable.  [default: 2, 3 and 4]")
    ] = None,
    prefix_share: Annotated[
        float, Option(min=0, max=1, help="The share of crops that lack some subimages. Less favours whole streams.")
    ] = 0.2,
    text_share: Annotated[
        float | None, Option(min=0, max=1, help="The share of crops with text drawn on them.  [default: 0.1 to 0.25]")
    ] = None,
    block: Annotated[int, Option(min=2, max=4, help="N, the side of the shift pattern.")] = 3,
    valid: _Valid = None,
    weights: Annotated[Path | None, Option(help="Start from these.  [default: the shipped ones]")] = None,
    from_scratch: Annotated[bool, Option("--from-scratch", help="Start from random weights.")] = False,
    trunk: Annotated[
        tuple[int, int, int] | None,
        Option(metavar="WIDTH HIDDEN DEPTH", help="The network's size. Starting weights can only be deepened."),
    ] = None,
    follow_mrf: Annotated[
        bool | None,
        Option("--follow-mrf/--no-follow-mrf", help="Let the network see the MRF's estimate.  [default: as the start]"),
    ] = None,
    feature_loss: Annotated[
        bool, Option("--feature-loss", help="Also preserve what a vision model sees. Downloads the teacher.")
    ] = False,
    feature_weight: Annotated[
        float, Option(min=0, help="How much --feature-loss counts, beside the pixels' error.")
    ] = 1.0,
    teacher: Annotated[
        str, Option(metavar="MODEL", help="The ResNet of --feature-loss: a Hugging Face name, or a folder.")
    ] = "microsoft/resnet-50",
    batch_size: Annotated[int, Option(min=1, help="Crops in a step, on each rank.")] = 8,
    learning_rate: Annotated[float | None, Option(min=1e-9, help="[default: 0.001; from scratch, 0.006]")] = None,
    validate_every: Annotated[int, Option(min=1, metavar="STEPS", help="How often to validate and checkpoint.")] = 500,
    seed: Annotated[int, Option(min=0)] = 0,
    resume: Annotated[bool, Option("--resume", help="Go on from the checkpoint, if there is one.")] = False,
    input_bits: opt.InputBits = None,
    raw_size: opt.RawSize = None,
    raw_packing: opt.RawPacking = None,
    raw_stride: opt.RawStride = None,
    raw_rows: opt.RawRows = None,
    max_pixels: opt.MaxPixels = None,
    device: opt.Device = None,
    threads: opt.Threads = None,
) -> None:
    """Train the network of the neural or the neural-lite method.

    For several GPUs: torchrun --nproc-per-node 4 -m msdec train refiner ...

    Examples:
        msdec train refiner photos/ -o my.safetensors --rgb --minutes 5
        msdec train refiner scans/ -o my.safetensors --lite --steps 20000 --resume
    """
    from msdec.files.folders import find_images
    from msdec.files.sinks import refuse_to_overwrite

    # OpenMP's idle threads otherwise spin, which is ruinous when another process wants the same cores.
    os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
    from msdec.engine.devices import torch_threads
    from msdec.engine.threads import thread_count
    from msdec.reconstruct.mosaic import PLANES
    from msdec.train.corpus import Corpus
    from msdec.train.refiner import train_refiner
    from msdec.train.training import Training

    _check_budget_and_start(steps, minutes, weights, from_scratch)
    if rgb and bayer:
        raise SettingsError("a run trains one model: give --rgb or --bayer, not both")
    if output.endswith(("/", os.sep)):
        raise SettingsError(f"{output} is a folder; name the file, as in -o {output}my.safetensors")
    training = Training(
        output=Path(output),
        lite=lite,
        teacher=teacher if feature_loss else None,
        feature_weight=feature_weight,
        prefix_share=prefix_share,
        text_share=text_share,
        threads=threads,
        steps=steps,
        minutes=None if steps else minutes or _DEFAULT_MINUTES,
        channels=PLANES if bayer else 3 if rgb else 1,
        block=block,
        bits=tuple(sorted(set(bits))) if bits else Training.bits,
        start=weights,
        from_scratch=from_scratch,
        trunk=trunk,
        follows_mrf=follow_mrf,
        batch_size=batch_size,
        learning_rate=learning_rate,
        seed=seed,
        validate_every=validate_every,
        resume=resume,
        device=device,
    )
    reading = _reading(False, input_bits, raw_size, raw_packing, raw_stride, raw_rows, max_pixels)
    own = training.pictures if training.beside(".csv").exists() else []  # an earlier run's, among the images
    corpus = Corpus(find_images(images, reading, own), opt.tell, reading)
    held_out = corpus.of(find_images(valid, reading, own) if valid else [])
    for written in (training.output, *training.pictures):
        refuse_to_overwrite(written, [weights, *corpus.paths, *held_out.paths])
    with torch_threads(thread_count(threads)):
        progress = train_refiner(corpus, held_out, training, opt.tell)
    if os.environ.get("RANK", "0") == "0":
        start = progress.records[0]
        best = progress.records[-1] if feature_loss else progress.best
        print(
            f"{output}: {best.psnr:.2f} dB at step {best.step} "
            f"(start {start.psnr:.2f} dB, mrf {progress.mrf_psnr:.2f} dB)"
        )
        if best is start:
            opt.tell(f"training did not improve on its start, so {output} holds the starting weights")


@app.command(cls=Command)
def mrf(
    images: opt.Images,
    output: Annotated[Path, Option("-o", "--output", help="A JSON file, for `msdec decode --params`.")],
    bits: Annotated[list[int] | None, Option(min=2, max=6, help="An M to fit for; repeatable.  [default: all]")] = None,
    block: Annotated[int, Option(min=2, max=4, help="N, the side of the shift pattern.")] = 3,
    steps: Annotated[
        int | None, Option(min=1, help="Solver steps to fit for. More is slower and a little better.  [default: 4]")
    ] = None,
    updates: Annotated[int, Option(min=1, help="Updates of the constants, for each M and kind of picture.")] = 400,
    from_scratch: Annotated[
        bool, Option("--from-scratch", help="Start from plain second differences, not from the shipped prior.")
    ] = False,
    simple: Annotated[
        bool, Option("--simple", help="Fit a prior that decodes whole streams as quickly as the shipped one for M = 3.")
    ] = False,
    valid: _Valid = None,
    seed: Annotated[int, Option(min=0)] = 0,
    bayer: opt.Mosaic = None,
    input_bits: opt.InputBits = None,
    raw_size: opt.RawSize = None,
    raw_packing: opt.RawPacking = None,
    raw_stride: opt.RawStride = None,
    raw_rows: opt.RawRows = None,
    max_pixels: opt.MaxPixels = None,
    device: opt.Device = None,
    threads: Annotated[int, Option(min=1, help="Cores to use. Its crops are small, so more gain little.")] = 1,
) -> None:
    """Fit the prior of the mrf method, for each M.

    Colour pictures fit it for grey, RGB and mosaics; grey pictures or raw frames, only for their own kind.

    Examples:
        msdec train mrf photos/ -o prior.json --bits 3
        msdec train mrf frames/ -o prior.json --bayer RGGB --input-bits 12
    """
    from msdec.files.folders import find_images
    from msdec.files.sinks import refuse_to_overwrite
    from msdec.format.settings import BITS
    from msdec.reconstruct.mrf.params import save_params
    from msdec.train.corpus import Corpus
    from msdec.train.mrf.fitting import Fitting, fit_mrf
    from msdec.train.outputs import check_writable

    reading = _reading(bayer is not None, input_bits, raw_size, raw_packing, raw_stride, raw_rows, max_pixels)
    corpus = Corpus(find_images(images, reading), opt.tell, reading, bayer)
    held_out = corpus.of(find_images(valid, reading) if valid else [])
    refuse_to_overwrite(output, [*corpus.paths, *held_out.paths])
    check_writable(output, "prior.json")
    fitting = Fitting(
        bits=sorted(set(bits or BITS)),
        block=block,
        steps=steps,
        updates=updates,
        from_scratch=from_scratch,
        simple=simple,
        seed=seed,
        device=device,
        threads=threads,
    )
    save_params(fit_mrf(corpus, held_out, fitting, opt.tell), output)


@app.command(cls=Command)
def sequence(
    images: opt.Images,
    output: Annotated[Path, Option("-o", "--output", help="The weights, for `msdec decode --sequence-weights`.")],
    steps: Annotated[int | None, Option(min=1, help="The budget, in steps.")] = None,
    minutes: Annotated[float | None, Option(min=0.001, help="The budget, in time.  [default: 10]")] = None,
    bits: Annotated[
        list[int] | None, Option(min=2, max=6, help="An M to train for; repeatable.  [default: 2, 3 and 4]")
    ] = None,
    valid: _Valid = None,
    weights: Annotated[Path | None, Option(help="Start from these.  [default: the shipped ones]")] = None,
    from_scratch: Annotated[bool, Option("--from-scratch", help="Start from random weights.")] = False,
    learning_rate: Annotated[float | None, Option(min=1e-9, help="[default: 0.002; from scratch, 0.012]")] = None,
    validate_every: Annotated[int, Option(min=1, metavar="STEPS", help="How often to validate and save.")] = 500,
    seed: Annotated[int, Option(min=0)] = 0,
    input_bits: opt.InputBits = None,
    max_pixels: opt.MaxPixels = None,
    device: opt.Device = None,
    threads: opt.Threads = None,
) -> None:
    """Train the network that joins a camera's successive frames, on clips that it makes from still pictures.

    Examples:
        msdec train sequence photos/ -o mine.safetensors --minutes 5
        msdec train sequence photos/ -o fine.safetensors --bits 5
    """
    from msdec.engine.devices import torch_threads
    from msdec.engine.threads import thread_count
    from msdec.files.folders import find_images
    from msdec.files.sinks import refuse_to_overwrite
    from msdec.train.corpus import Corpus
    from msdec.train.outputs import check_writable
    from msdec.train.sequence.training import SequenceTraining, train_joiner

    _check_budget_and_start(steps, minutes, weights, from_scratch)
    reading = _reading(False, input_bits, None, None, None, None, max_pixels)
    corpus = Corpus(find_images(images, reading), opt.tell, reading)
    held_out = corpus.of(find_images(valid, reading) if valid else [])
    refuse_to_overwrite(output, [weights, *corpus.paths, *held_out.paths])
    check_writable(output, "mine.safetensors")
    training = SequenceTraining(
        output=output,
        steps=steps,
        minutes=None if steps else minutes or _DEFAULT_MINUTES,
        bits=tuple(sorted(set(bits))) if bits else SequenceTraining.bits,
        start=weights,
        from_scratch=from_scratch,
        learning_rate=learning_rate,
        seed=seed,
        validate_every=validate_every,
        device=device,
    )
    with torch_threads(thread_count(threads)):
        first, best = train_joiner(corpus, held_out, training, opt.tell)
    print(f"{output}: {best:.2f} dB gained over each frame alone (start {first:.2f} dB)")
    if best <= first:
        opt.tell(f"training did not improve on its start, so {output} holds the starting weights")


def _check_budget_and_start(steps: int | None, minutes: float | None, weights: Path | None, from_scratch: bool) -> None:
    if steps and minutes:
        raise SettingsError("give the budget as --steps or as --minutes, not both")
    if weights and from_scratch:
        raise SettingsError("start either from --weights or --from-scratch, not both")


def _reading(
    are_mosaics: bool,
    input_bits: int | None,
    raw_size: str | None,
    raw_packing: Packing | None,
    raw_stride: int | None,
    raw_rows: int | None,
    max_pixels: int | None,
) -> ReadOptions:
    from msdec.images.dumps import checked_dump

    dump = checked_dump(opt.parse_size(raw_size, "--raw-size") if raw_size else None, raw_packing, raw_stride, raw_rows)
    return ReadOptions(upright=not are_mosaics, input_bits=input_bits, max_pixels=max_pixels, dump=dump)
