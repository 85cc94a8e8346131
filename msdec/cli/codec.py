"""`msdec encode`, `msdec decode`, `msdec repack` and `msdec warm`."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from msdec.cli import options as opt
from msdec.engine.methods import Method
from msdec.engine.request import Request
from msdec.errors import SettingsError
from msdec.format.settings import Coder, Overflow, Quantiser
from msdec.images.video import Matrix
from msdec.images.writing import Format, format_of

if TYPE_CHECKING:
    from msdec.pipeline.run import Run
    from msdec.pipeline.stages import Stage

# Strings, since a Path would spoil a URL.
Inputs = Annotated[
    list[str],
    Argument(
        metavar="INPUT...", help="Files, folders, tar or zip archives, URLs, {a..b} patterns; - is standard input."
    ),
]
_OUTPUT_HELP = (
    "A file for one input file; else a folder, .tar or .zip, or its URL. With {name}, one for each input. "
    "- is standard output."
)
# A string, since a Path would lose the final slash that asks for a folder.
Output = Annotated[str, Option("-o", "--output", metavar="OUT", help=_OUTPUT_HELP)]
Resume = Annotated[bool, Option("--resume", help="Skip what an earlier run to the same output finished.")]
Report = Annotated[Path | None, Option(help="Write a line of JSON about each input to this file.")]
Include = Annotated[
    list[str] | None, Option(metavar="GLOB", help="Convert only matching members, and copy the rest; repeatable.")
]
Exclude = Annotated[list[str] | None, Option(metavar="GLOB", help="Copy matching members unchanged; repeatable.")]
KeepTimes = Annotated[bool, Option("--keep-times", help="Give outputs their inputs' modification times.")]
ShardSize = Annotated[
    int | None, Option(min=1, help="Write numbered archives of this many samples; OUT is then like 'shards/%05d.tar'.")
]


class Executor(StrEnum):
    LOCAL = "local"
    RAY = "ray"


Engine = Annotated[Executor, Option(help="ray spreads the work over a cluster.")]
RayAddress = Annotated[str | None, Option(metavar="ADDRESS", help="The cluster to join.  [default: start a local one]")]


def encode(
    inputs: Inputs,
    output: Output,
    bits: opt.Bits = 3,
    block: opt.Block = 3,
    overflow: opt.OverflowRule = Overflow.CARRY,
    coder: opt.EntropyCoder = Coder.RANGE,
    chroma: opt.Subsampling = None,
    bayer: opt.Mosaic = None,
    grey: opt.Grey = False,
    sequence: opt.Sequence = False,
    labels: Annotated[
        bool, Option("--labels", help="The input has a folder for each class: add .cls labels, and mix the samples.")
    ] = False,
    classes: Annotated[
        str | None, Option(metavar="FILE", help="As --labels, with the numbers of this list: one class on each line.")
    ] = None,
    icc: Annotated[bool, Option(help="Keep the ICC profile, or the gamma and chromaticities.")] = True,
    metadata: Annotated[bool, Option("--metadata", help="Keep EXIF, XMP and resolution too.")] = False,
    input_bits: opt.InputBits = None,
    raw_size: opt.RawSize = None,
    raw_packing: opt.RawPacking = None,
    raw_stride: opt.RawStride = None,
    raw_rows: opt.RawRows = None,
    raw_matrix: Annotated[
        Matrix,
        Option(case_sensitive=False, help="The colour matrix of a YCbCr dump or Y4M; HD cameras mostly write bt709."),
    ] = Matrix.BT601,
    raw_video_range: Annotated[bool, Option("--raw-video-range", help="A YCbCr dump's luma is 16 to 235.")] = False,
    max_pixels: opt.MaxPixels = None,
    include: Include = None,
    exclude: Exclude = None,
    keep_times: KeepTimes = False,
    shard_size: ShardSize = None,
    threads: opt.Threads = None,
    resume: Resume = False,
    report: Report = None,
    engine: Engine = Executor.LOCAL,
    ray_address: RayAddress = None,
) -> int:
    """Encode images as .msh streams.

    Reads PNG, JPEG, TIFF, DNG and other raw frames, AVIF, HEIC, BMP, PNM, WebP, GIF and NumPy arrays. Other files in a
    folder or archive are copied through.

    Examples:
        msdec encode photo.png -o photo.msh
        msdec encode photos/ -o 'shards/%05d.tar' --shard-size 1000 --labels --coder ans --chroma 420
    """
    from msdec.encoder.encode import Encoding
    from msdec.images.raster import ReadOptions
    from msdec.pipeline.itinerary import RunOptions
    from msdec.pipeline.run import Run
    from msdec.pipeline.stages import Encode

    dump = opt.parse_dump(raw_size, raw_packing, raw_stride, raw_rows, raw_video_range)
    reading = ReadOptions(grey, bayer, input_bits, max_pixels, dump, raw_matrix)
    encoding = Encoding(Quantiser.checked(bits, block, overflow), coder, chroma, reading, icc, metadata)
    options = RunOptions(
        resume=resume,
        report=report,
        include=include,
        exclude=exclude,
        keep_times=keep_times,
        shard_size=shard_size,
        labels=labels or classes is not None,
        classes=classes,
        sequence=".msh" if sequence else None,
    )
    run = Run(inputs, output, options)
    if run.file and format_of(run.file):
        opt.tell(f"warning: {run.file} will hold a .msh stream, though its name says otherwise")
    _start(run, Encode(encoding, minds_masks=not run.single), threads, engine, ray_address)
    sums = run.account.tally.sums
    if not run.single:
        opt.tell(str(run.account.tally))
    elif sums["pixels"]:
        opt.tell(f"{sums['bytes']:,} bytes, {8 * sums['bytes'] / sums['pixels']:.3f} bits a pixel")
    return run.status


def _start(
    run: "Run", stage: "Stage", threads: int | None, engine: Executor, address: str | None, device: str | None = "cpu"
) -> None:
    if engine is Executor.RAY:
        run.on_ray(stage, device, address)
    elif address:
        raise SettingsError("--ray-address needs --engine ray")
    else:
        run.locally(stage, threads)


def decode(
    inputs: Inputs,
    output: Annotated[
        str | None, Option("-o", "--output", metavar="OUT", help=f"{_OUTPUT_HELP}  [default: beside the input]")
    ] = None,
    method: Annotated[Method, Option(case_sensitive=False, help="From the quickest to the best.")] = Method.MRF,
    device: opt.Devices = None,
    subimages: Annotated[int | None, Option(min=1, max=16, help="Use only this many subimages.")] = None,
    allow_partial: opt.AllowPartial = False,
    region: Annotated[
        str | None, Option(metavar="TOP,LEFT,HEIGHT,WIDTH", help="Decode only this part of each picture.")
    ] = None,
    format: Annotated[
        Format | None, Option(case_sensitive=False, help="The output format.  [default: OUT's suffix, or png]")
    ] = None,
    demosaic: Annotated[bool, Option("--demosaic", help="Turn Bayer frames into RGB.")] = False,
    sequence: opt.Sequence = False,
    sequence_weights: opt.SequenceWeights = None,
    weights: opt.Weights = None,
    params: opt.Params = None,
    max_pixels: opt.MaxPixels = None,
    memory: Annotated[
        int | None, Option(min=1, metavar="MIB", help="Working memory.  [default: 128 a thread; 2048 on a GPU]")
    ] = None,
    include: Include = None,
    exclude: Exclude = None,
    keep_times: KeepTimes = False,
    shard_size: ShardSize = None,
    threads: opt.Threads = None,
    resume: Resume = False,
    report: Report = None,
    engine: Engine = Executor.LOCAL,
    ray_address: RayAddress = None,
) -> int:
    """Decode .msh streams to images.

    Other files in a folder or archive are copied through. Without -o, photo.msh gives photo.png, a.tar gives
    a-decoded.tar and shards/ gives shards-decoded/, and nothing is ever replaced.

    Examples:
        msdec decode photo.msh --method mrf
        msdec decode shards/*.tar -o 'out/{name}.tar' --method neural --resume
    """
    from msdec.pipeline.beside import output_beside
    from msdec.pipeline.decoding import Decode, DecodeSequences
    from msdec.pipeline.itinerary import RunOptions
    from msdec.pipeline.run import Run

    opt.check_sequence_weights(sequence_weights, sequence)
    if sequence and region:
        raise SettingsError("a sequence is decoded whole; leave out --region")
    if sequence and engine is Executor.RAY:
        raise SettingsError("a sequence is decoded in order, on one machine; leave out --engine ray")
    if output is None and (sequence or shard_size):
        raise SettingsError("--sequence and --shard-size need an output; name it with -o")
    if output is None:
        inputs, output = output_beside(inputs, f".{format or Format.PNG}", resume)
    is_video = sequence and (output.lower().endswith(".y4m") or (output == "-" and format in (None, Format.Y4M)))
    joined = ".y4m" if is_video else "" if sequence else None
    read = [*(weights or ()), params, sequence_weights]
    options = RunOptions(
        resume=resume,
        report=report,
        include=include,
        exclude=exclude,
        keep_times=keep_times,
        shard_size=shard_size,
        also_read=read,
        sequence=joined,
    )
    run = Run(inputs, output, options)
    request = Request.checked(
        method,
        weights=weights,
        params=params,
        demosaic=demosaic,
        subimages=subimages,
        allow_partial=allow_partial,
        region=None if region is None else opt.parse_region(region),
        max_pixels=max_pixels,
        memory=memory and memory << 20,
        sequence_weights=sequence_weights,
    )
    chosen = (
        Format.Y4M if is_video and output == "-" else _output_format(Path(output) if is_video else run.file, format)
    )
    stage = (DecodeSequences if sequence else Decode)(request, chosen, device, is_alone=run.single)
    if engine is Executor.LOCAL and not run.single:
        stage.check()  # bad options must not disturb an unfinished archive
    _start(run, stage, threads, engine, ray_address, device)
    if not run.single:
        devices = [stage.describe()] if engine is Executor.LOCAL else sorted(run.account.tally.devices)
        opt.tell(f"{run.account.tally}{', on ' * bool(devices)}{', and '.join(devices)}")
    return run.status


def repack(
    inputs: Inputs,
    output: Output,
    coder: opt.EntropyCoder = Coder.ANS,
    sequence: opt.Sequence = False,
    max_pixels: opt.MaxPixels = None,
    include: Include = None,
    exclude: Exclude = None,
    keep_times: KeepTimes = False,
    shard_size: ShardSize = None,
    threads: opt.Threads = None,
    resume: Resume = False,
    report: Report = None,
    engine: Engine = Executor.LOCAL,
    ray_address: RayAddress = None,
) -> int:
    """Re-encode .msh streams with another coder; the pictures stay identical.

    Each result is decoded and compared before it is written. Other files in a folder or archive are copied through.

    Examples:
        msdec repack frames/ -o frames.tar
        msdec repack 's3://raw/shard-{000..999}.tar' -o 's3://packed/{name}.tar' --resume
    """
    from msdec.pipeline.itinerary import RunOptions
    from msdec.pipeline.run import Run
    from msdec.pipeline.stages import Repack

    suffix = ".msh" if sequence else None
    options = RunOptions(
        resume=resume,
        report=report,
        include=include,
        exclude=exclude,
        keep_times=keep_times,
        shard_size=shard_size,
        sequence=suffix,
    )
    run = Run(inputs, output, options)
    _start(run, Repack(coder, max_pixels, suffix), threads, engine, ray_address)
    tally = run.account.tally
    if not run.single:
        opt.tell(str(tally))
    if tally.sums["input_bytes"]:
        opt.tell(_describe_change(tally.sums["input_bytes"], tally.sums["output_bytes"], coder))
    return run.status


def _describe_change(before: int, after: int, coder: Coder) -> str:
    change = f"{before:,} bytes of streams became {after:,}"
    if after <= before:
        return f"{change}: {before - after:,} bytes saved ({1 - after / before:.1%})"
    reasons = {
        Coder.ANS: "that happens with tiny pictures and drawings; ans is still quicker to decode, and a GPU can do it",
        Coder.RANGE: "range can be coded in one scan of the picture, and every release of msdec reads it",
        Coder.GOLOMB: "golomb is the paper's coder, and the least work for an encoder core",
        Coder.MICRO: "micro is the coder that a microcontroller can afford",
    }
    return f"{change}: they grew by {after - before:,} bytes ({after / before - 1:.1%}); {reasons[coder]}"


def warm(device: opt.Devices = None) -> None:
    """Compile every kernel now, so that no later command has to.

    For a container's build step. Set NUMBA_CACHE_DIR to choose where they are kept.

    Examples:
        msdec warm
        msdec warm --device cpu
    """
    from msdec.engine.fleet import Fleet
    from msdec.pipeline.warming import warm_up

    requests = [Request.checked(method) for method in Method]
    for devices in (device, "cpu"):
        warm_up(Fleet.named(devices), requests)
    opt.tell("every kernel is compiled")


def _output_format(file: Path | None, asked: Format | None) -> Format:
    if file is None:
        return asked or Format.PNG
    named = format_of(file)
    if named and asked and named.media_type != asked.media_type:
        raise SettingsError(f"--format {asked} contradicts the name {file}")
    if chosen := named or asked:
        return chosen
    raise SettingsError(
        f"{file}: end the name in one of .{', .'.join(Format)}, or give --format; for a folder, end it in /"
    )
