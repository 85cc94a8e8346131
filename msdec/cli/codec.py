"""`msdec encode`, `msdec decode`, `msdec repack` and `msdec warm`."""

from collections.abc import Iterable
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from msdec.cli import options as opt
from msdec.engine.request import Method, Request
from msdec.errors import SettingsError
from msdec.extras import require
from msdec.files.writing import Format, format_of
from msdec.format.settings import Coder, Overflow

if TYPE_CHECKING:
    from msdec.engine.fleet import Fleet

# Strings, since a Path would spoil a URL.
Inputs = Annotated[
    list[str],
    Argument(
        metavar="INPUT...", help="Files, folders, tar or zip archives, URLs, {a..b} patterns; - is standard input."
    ),
]
# A string, since a Path would lose the final slash that asks for a folder.
Output = Annotated[
    str,
    Option(
        "-o",
        "--output",
        metavar="OUT",
        help="A file for one input file; else a folder, .tar or .zip. - is standard output.",
    ),
]
Resume = Annotated[bool, Option("--resume", help="Skip what an earlier run to the same output finished.")]
Report = Annotated[Path | None, Option(help="Write a line of JSON about each input to this file.")]
Include = Annotated[
    list[str] | None, Option(metavar="GLOB", help="Convert only such members, and copy the rest; repeatable.")
]
Exclude = Annotated[list[str] | None, Option(metavar="GLOB", help="Copy such members as they are; repeatable.")]
KeepTimes = Annotated[bool, Option("--keep-times", help="Give outputs their inputs' modification times.")]


class Executor(StrEnum):
    LOCAL = "local"
    RAY = "ray"


def encode(
    inputs: Inputs,
    output: Output,
    bits: opt.Bits = 3,
    block: opt.Block = 3,
    overflow: opt.OverflowRule = Overflow.CARRY,
    coder: opt.EntropyCoder = Coder.RANGE,
    bayer: opt.Mosaic = None,
    grey: opt.Grey = False,
    icc: Annotated[bool, Option(help="Keep the ICC profile, or the gamma and chromaticities.")] = True,
    metadata: Annotated[bool, Option("--metadata", help="Keep EXIF, XMP and resolution too.")] = False,
    input_bits: opt.InputBits = None,
    raw_size: opt.RawSize = None,
    raw_packing: opt.RawPacking = None,
    raw_stride: opt.RawStride = None,
    max_pixels: opt.MaxPixels = None,
    include: Include = None,
    exclude: Exclude = None,
    keep_times: KeepTimes = False,
    threads: opt.Threads = None,
    resume: Resume = False,
    report: Report = None,
) -> int:
    """Encode images as .msh streams.

    Reads PNG, JPEG, TIFF, DNG and other raw frames, AVIF, HEIC, BMP, PNM, WebP, GIF and NumPy arrays. Other files in a
    folder or archive are copied through.
    """
    from msdec.cli.run import Run
    from msdec.encoder.encode import Encoding
    from msdec.engine.workers import Workers
    from msdec.pipeline.encoding import Encode
    from msdec.pipeline.executors.threads import run_chunks

    encoding = Encoding.checked(
        bits,
        block,
        overflow,
        coder,
        bayer,
        grey=grey,
        icc=icc,
        input_bits=input_bits,
        max_pixels=max_pixels,
        metadata=metadata,
        raw_size=opt.parse_size(raw_size, "--raw-size") if raw_size else None,
        raw_packing=raw_packing,
        raw_stride=raw_stride,
    )
    run = Run(inputs, output, resume, report, include=include, exclude=exclude, keep_times=keep_times)
    stage, workers = Encode(encoding, minds_masks=not run.single), Workers(threads)
    return run.complete(lambda sink: run_chunks(stage, run.items(stage, sink), workers, in_forks=stage))


def decode(
    inputs: Inputs,
    output: Output,
    method: Annotated[Method, Option(case_sensitive=False, help="From the quickest to the best.")] = Method.MRF,
    device: opt.Devices = None,
    subimages: Annotated[int | None, Option(min=1, max=16, help="Use only the first so many.")] = None,
    allow_partial: opt.AllowPartial = False,
    format: Annotated[
        Format | None, Option(case_sensitive=False, help="Of the images.  [default: OUT's suffix, or png]")
    ] = None,
    demosaic: Annotated[bool, Option("--demosaic", help="Turn Bayer frames into RGB.")] = False,
    weights: opt.Weights = None,
    params: opt.Params = None,
    max_pixels: opt.MaxPixels = None,
    memory: Annotated[
        int | None, Option(min=1, metavar="MIB", help="Working memory.  [default: 128 a thread; 2048 on a GPU]")
    ] = None,
    include: Include = None,
    exclude: Exclude = None,
    keep_times: KeepTimes = False,
    threads: opt.Threads = None,
    resume: Resume = False,
    report: Report = None,
    engine: Annotated[Executor, Option(help="ray spreads the work over a cluster.")] = Executor.LOCAL,
    ray_address: Annotated[str | None, Option(help="The cluster to join.  [default: start a local one]")] = None,
) -> int:
    """Decode .msh streams to images.

    Other files in a folder or archive are copied through.
    """
    from msdec.cli.run import Run
    from msdec.engine.workers import Workers
    from msdec.files.sinks import Sink
    from msdec.pipeline.decoding import Decode
    from msdec.pipeline.executors.threads import decode_to_files
    from msdec.pipeline.items import Item

    read = [weights, params]
    run = Run(inputs, output, resume, report, include=include, exclude=exclude, keep_times=keep_times, also_read=read)
    request = Request.checked(
        method,
        weights=weights,
        params=params,
        demosaic=demosaic,
        subimages=subimages,
        allow_partial=allow_partial,
        max_pixels=max_pixels,
        memory=memory and memory << 20,
    )
    stage = Decode(request, _output_format(run.file, format))
    if engine is Executor.RAY:
        require("ray", "ray", "pyarrow")
        from msdec.pipeline.executors.cluster import decode_on_ray

        return run.complete(
            lambda sink: decode_on_ray(
                stage, device, run.inputs, run.written, run.selection, sink.finished(portable=True), ray_address
            )
        )
    if ray_address:
        raise SettingsError("--ray-address needs --engine ray")
    # Bad options must not disturb an unfinished archive; a lone bad file is refused without waiting for torch.
    fleet = None if run.single else _fleet_for(request, device)
    workers = Workers(threads)

    def produce(sink: Sink) -> Iterable[Item[bytes]]:
        items: Iterable[Item[bytes]] = run.items(stage.inputs, sink)
        if run.single:
            items = list(items)
            if all(item.content is None for item in items):
                return items
        return decode_to_files(stage, items, fleet or _fleet_for(request, device, most=1), workers)

    return run.complete(produce)


def _fleet_for(request: Request, devices: str | None, most: int | None = None) -> "Fleet":
    from msdec.engine.fleet import Fleet

    fleet = Fleet.named(devices, most)
    fleet.check(request)
    return fleet


def repack(
    inputs: Inputs,
    output: Output,
    coder: opt.EntropyCoder = Coder.ANS,
    max_pixels: opt.MaxPixels = None,
    include: Include = None,
    exclude: Exclude = None,
    keep_times: KeepTimes = False,
    threads: opt.Threads = None,
    resume: Resume = False,
    report: Report = None,
) -> int:
    """Change the coder of .msh streams, and not one level.

    Each result is decoded and compared before it is written. Other files in a folder or archive are copied through.
    """
    from msdec.cli.run import Run
    from msdec.engine.workers import Workers
    from msdec.pipeline.executors.threads import run_chunks
    from msdec.pipeline.repacking import Repack

    run = Run(inputs, output, resume, report, include=include, exclude=exclude, keep_times=keep_times)
    stage, workers = Repack(coder, max_pixels), Workers(threads)
    status = run.complete(lambda sink: run_chunks(stage, run.items(stage.inputs, sink), workers, in_forks=stage))
    if before := run.tally.bytes_before:
        saved = before - run.tally.bytes_after
        opt.tell(f"{before:,} bytes of streams became {before - saved:,}: {saved:,} bytes saved ({saved / before:.1%})")
    return status


def warm(device: opt.Devices = None) -> None:
    """Compile every kernel now, so that no later command has to.

    For a container's build step. Set NUMBA_CACHE_DIR to choose where they are kept.
    """
    from msdec.engine.fleet import Fleet
    from msdec.pipeline.warming import warm_up

    requests = [Request.checked(method) for method in Method]
    fleet = Fleet.named(device)
    warm_up(fleet, requests)
    if not fleet.on_cpu:
        warm_up(Fleet.named("cpu"), requests)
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
