"""`msdec train refiner`, `mrf` and `sequence`."""

import os
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Argument, Option, Typer

from msdec.cli import options as opt
from msdec.cli.help import Command
from msdec.errors import SettingsError
from msdec.format.settings import BITS
from msdec.images.raster import ReadOptions

app = Typer(help="Fit a method to your own images.", no_args_is_help=True, rich_markup_mode=None)

_DENOISES = (
    "these weights will denoise: their pictures may leave the stream's intervals, so the error has no bound, "
    "and encoding them again changes the stream"
)

_Images = Annotated[list[str], Argument(metavar="IMAGES...", help="Image files, folders, archives or URLs.")]
_Valid = Annotated[
    list[str] | None, Option(metavar="PATH", help="Validation images.  [default: a tenth of IMAGES, up to 16]")
]
_Steps = Annotated[int | None, Option(min=1, help="How many steps to train for.")]
_Minutes = Annotated[float | None, Option(min=0.001, help="How long to train.  [default: 10]")]
_Bits = Annotated[list[int] | None, Option(min=2, max=6, help="An M to train for; repeatable.  [default: 2, 3 and 4]")]
_Block = Annotated[int, Option(min=2, max=4, help="N, the side of the shift pattern.")]
_Start = Annotated[Path | None, Option(help="The weights to start from.  [default: the shipped ones]")]
_FromScratch = Annotated[bool, Option("--from-scratch", help="Start from random weights.")]
_ValidateEvery = Annotated[int, Option(min=1, metavar="STEPS", help="How often to validate and checkpoint.")]
_Seed = Annotated[int, Option(min=0)]
_Resume = Annotated[bool, Option("--resume", help="Continue from the checkpoint, or else from the output, if any.")]


@app.command(cls=Command)
def refiner(
    images: _Images,
    output: Annotated[
        str,
        Option("-o", "--output", metavar="FILE", help="The weights. A checkpoint, a log and pictures go beside them."),
    ],
    steps: _Steps = None,
    minutes: _Minutes = None,
    rgb: Annotated[bool, Option("--rgb/--grey", help="The model for colour pictures, or for grey ones.")] = False,
    bayer: Annotated[
        bool, Option("--bayer", help="The model for Bayer frames, from raw frames or from colour pictures.")
    ] = False,
    lite: Annotated[bool, Option("--lite", help="The small network of neural-lite.")] = False,
    noise: Annotated[
        str | None,
        Option(metavar="SIGMA", help="Learn to remove white noise of this deviation, or of a range such as 4:12."),
    ] = None,
    targets: Annotated[
        list[str] | None,
        Option(
            metavar="PATH", help="Clean target pictures. IMAGES are the noisy pictures, or streams, of the same names."
        ),
    ] = None,
    bits: _Bits = None,
    prefix_share: Annotated[
        float, Option(min=0, max=1, help="The fraction of crops that lack some subimages. Lower favours complete ones.")
    ] = 0.2,
    text_share: Annotated[
        float | None,
        Option(min=0, max=1, help="The fraction of crops with text drawn on them.  [default: 0.1 to 0.25]"),
    ] = None,
    block: _Block = 3,
    valid: _Valid = None,
    weights: _Start = None,
    from_scratch: _FromScratch = False,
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
        float, Option(min=0, help="The weight of --feature-loss, relative to the pixel loss.")
    ] = 1.0,
    teacher: Annotated[
        str, Option(metavar="MODEL", help="The ResNet of --feature-loss: a Hugging Face name, or a folder.")
    ] = "microsoft/resnet-50",
    batch_size: Annotated[int, Option(min=1, help="Crops in a step, on each rank.")] = 8,
    learning_rate: Annotated[
        float | None, Option(min=1e-9, max=1e30, help="[default: 0.001; to denoise, 0.003; from scratch, 0.006]")
    ] = None,
    validate_every: _ValidateEvery = 500,
    seed: _Seed = 0,
    resume: _Resume = False,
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
        msdec train refiner scans/ -o dark.safetensors --lite --noise 4:12 --steps 20000 --resume
    """
    _prepare(weights, from_scratch)
    from msdec.cli.train_inputs import bits_of_streams, images_for, parse_noise
    from msdec.reconstruct.mosaic import PLANES
    from msdec.train.examples import Pairs, Pictures
    from msdec.train.loop import fit
    from msdec.train.progress import ALL
    from msdec.train.refiner.options import RefinerOptions
    from msdec.train.refiner.task import RefinerTask
    from msdec.train.run import Run

    if rgb and bayer:
        raise SettingsError("a run trains one model: give --rgb or --bayer, not both")
    if noise and targets:
        raise SettingsError("the noise is either made, by --noise, or given, by --targets; not both")
    if output.endswith(("/", os.sep)):
        raise SettingsError(f"{output} is a folder; name the file, as in -o {output}my.safetensors")
    run = Run(
        output=Path(output),
        steps=steps,
        minutes=minutes,
        learning_rate=learning_rate,
        validate_every=validate_every,
        resume=resume,
        device=device,
        threads=threads,
    )
    start, from_scratch = run.start(weights, from_scratch)
    options = RefinerOptions(
        channels=PLANES if bayer else 3 if rgb else 1,
        lite=lite,
        block=block,
        bits=tuple(sorted(set(bits or RefinerOptions.bits))),
        batch_size=batch_size,
        prefix_share=prefix_share,
        text_share=text_share,
        noise=None if noise is None else parse_noise(noise),
        has_targets=bool(targets),
        start=start,
        from_scratch=from_scratch,
        trunk=trunk,
        follows_mrf=follow_mrf,
        teacher=teacher if feature_loss else None,
        feature_weight=feature_weight,
        seed=seed,
    )
    dump = opt.parse_dump(raw_size, raw_packing, raw_stride, raw_rows)
    pictures = Pictures(ReadOptions(input_bits=input_bits, max_pixels=max_pixels, dump=dump))
    reader = Pairs(pictures, options.channels, block, options.bits) if targets else pictures
    with images_for(run, images, valid, reader, weights, targets) as split:
        if targets and (sent := bits_of_streams(split, threads)) and not bits:
            options = replace(options, bits=sent)
        if options.channels == 1 and split.training.is_mostly_colour():
            opt.tell("these images are in colour, but this run trains the grey model; for colour streams, add --rgb")
        if options.denoises:
            opt.tell(_DENOISES)
        progress = fit(RefinerTask.name, partial(RefinerTask, split, options), run, opt.tell)
    if progress:
        print(
            f"{output}: {progress.best[ALL]:.2f} dB at step {progress.best_steps[ALL]} "
            f"(start {progress.start[ALL]:.2f} dB, mrf {progress.baseline[ALL]:.2f} dB)"
        )


@app.command(cls=Command)
def mrf(
    images: _Images,
    output: Annotated[Path, Option("-o", "--output", help="A JSON file, for `msdec decode --params`.")],
    bits: Annotated[list[int] | None, Option(min=2, max=6, help="An M to fit for; repeatable.  [default: all]")] = None,
    block: _Block = 3,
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
    learning_rate: Annotated[float | None, Option(min=1e-9, max=1e30, help="[default: 0.08]")] = None,
    validate_every: _ValidateEvery = 100,
    seed: _Seed = 0,
    resume: _Resume = False,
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
    _prepare()
    from msdec.cli.train_inputs import images_for
    from msdec.train.examples import Pictures
    from msdec.train.loop import fit
    from msdec.train.mrf.task import PriorOptions, PriorTask, outcomes_of
    from msdec.train.run import Run

    run = Run(
        output=output,
        steps=updates,
        learning_rate=learning_rate,
        validate_every=validate_every,
        resume=resume,
        may_restart=True,
        device=device,
        threads=threads,
    )
    start, from_scratch = run.start(None, from_scratch)
    options = PriorOptions(
        bits=tuple(sorted(set(bits or BITS))),
        block=block,
        solver_steps=steps,
        start=start,
        from_scratch=from_scratch,
        simple=simple,
        seed=seed,
    )
    dump = opt.parse_dump(raw_size, raw_packing, raw_stride, raw_rows)
    reading = ReadOptions(bayer=bayer, input_bits=input_bits, max_pixels=max_pixels, dump=dump)
    with images_for(run, images, valid, Pictures(reading)) as split:
        progress = fit(PriorTask.name, partial(PriorTask, split, options), run, opt.tell)
    for outcome in outcomes_of(progress) if progress else ():
        opt.tell(outcome)


@app.command(cls=Command)
def sequence(
    images: _Images,
    output: Annotated[Path, Option("-o", "--output", help="The weights, for `msdec decode --sequence-weights`.")],
    steps: _Steps = None,
    minutes: _Minutes = None,
    bits: _Bits = None,
    valid: _Valid = None,
    weights: _Start = None,
    from_scratch: _FromScratch = False,
    learning_rate: Annotated[
        float | None, Option(min=1e-9, max=1e30, help="[default: 0.002; from scratch, 0.012]")
    ] = None,
    validate_every: _ValidateEvery = 500,
    seed: _Seed = 0,
    resume: _Resume = False,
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
    _prepare(weights, from_scratch)
    from msdec.cli.train_inputs import images_for
    from msdec.train.examples import Pictures
    from msdec.train.loop import fit
    from msdec.train.progress import ALL
    from msdec.train.run import Run
    from msdec.train.sequence.task import JoinerOptions, JoinerTask

    run = Run(
        output=output,
        steps=steps,
        minutes=minutes,
        learning_rate=learning_rate,
        validate_every=validate_every,
        resume=resume,
        may_restart=True,
        device=device,
        threads=threads,
    )
    start, from_scratch = run.start(weights, from_scratch)
    options = JoinerOptions(
        bits=tuple(sorted(set(bits or JoinerOptions.bits))), start=start, from_scratch=from_scratch, seed=seed
    )
    pictures = Pictures(ReadOptions(input_bits=input_bits, max_pixels=max_pixels))
    with images_for(run, images, valid, pictures, weights) as split:
        progress = fit(JoinerTask.name, lambda ranks, _: JoinerTask(split, options, ranks), run, opt.tell)
    if progress:
        best, first = (it[ALL] - progress.baseline[ALL] for it in (progress.best, progress.start))
        print(f"{output}: {best:.2f} dB gained over each frame alone (start {first:.2f} dB)")


def _prepare(weights: Path | None = None, from_scratch: bool = False) -> None:
    """Check the start, before torch is imported."""
    # OpenMP's idle threads otherwise spin, which is ruinous when another process wants the same cores.
    os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
    if weights and from_scratch:
        raise SettingsError("start either from --weights or --from-scratch, not both")
