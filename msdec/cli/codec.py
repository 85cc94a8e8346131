"""`msdec encode` and `msdec decode`."""

from collections.abc import Iterable
from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from msdec.cli import options as opt
from msdec.engine.options import DecoderOptions, Method
from msdec.errors import SettingsError
from msdec.extras import require
from msdec.files.writing import Format, format_of
from msdec.format.settings import Coder, Overflow
from msdec.threads import thread_count

Inputs = Annotated[
    list[Path],
    Argument(metavar="INPUT...", help="Files, folders, tar or zip archives; - is standard input.", readable=False),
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


class Engine(StrEnum):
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
    icc: Annotated[bool, Option(help="Keep the ICC profile.")] = True,
    input_bits: opt.InputBits = None,
    max_pixels: opt.MaxPixels = None,
    threads: opt.Threads = None,
    resume: Resume = False,
    report: Report = None,
) -> int:
    """Encode images as .msh streams.

    Reads PNG, JPEG, TIFF, BMP, PNM, WebP and GIF. Other files in a folder or archive are copied through.
    """
    from msdec.cli.batch import Batch
    from msdec.encoder.encode import Encoding
    from msdec.pipeline.encoding import Encode
    from msdec.pipeline.executors.threads import CPU_CHUNK, run_chunks

    stage = Encode(
        Encoding.checked(
            bits, block, overflow, coder, bayer, grey=grey, icc=icc, input_bits=input_bits, max_pixels=max_pixels
        )
    )
    batch, cores = Batch(inputs, output, resume, report), thread_count(threads)
    return batch.run(lambda is_done: run_chunks(stage, batch.items(stage, is_done), cores, CPU_CHUNK, in_forks=stage))


def decode(
    inputs: Inputs,
    output: Output,
    method: Annotated[Method, Option(case_sensitive=False, help="From the quickest to the best.")] = Method.MRF,
    device: opt.Device = None,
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
    threads: opt.Threads = None,
    resume: Resume = False,
    report: Report = None,
    engine: Annotated[Engine, Option(help="ray spreads the work over a cluster.")] = Engine.LOCAL,
    ray_address: Annotated[str | None, Option(help="The cluster to join.  [default: start a local one]")] = None,
) -> int:
    """Decode .msh streams to images.

    Other files in a folder or archive are copied through.
    """
    from msdec.cli.batch import Batch, IsDone
    from msdec.pipeline.decoding import Decode
    from msdec.pipeline.executors.threads import decode_items
    from msdec.pipeline.items import Item, pending

    batch = Batch(inputs, output, resume, report, also_read=[weights, params])
    stage = Decode(_output_format(batch.file, format), subimages, allow_partial, max_pixels)
    options = DecoderOptions(method, device, weights, params, demosaic, max_pixels, threads, memory and memory << 20)
    if engine is Engine.RAY:
        require("ray", "ray", "pyarrow")
        from msdec.pipeline.executors.cluster import decode_on_ray

        return batch.run(
            lambda is_done: decode_on_ray(stage, options, batch.inputs, batch.written, is_done, ray_address)
        )
    if ray_address:
        raise SettingsError("--ray-address needs --engine ray")
    # Bad options must not disturb an unfinished archive; a lone bad file is refused without waiting for torch.
    decoder, cores = None if batch.single else options.build(), thread_count(threads)

    def produce(is_done: IsDone) -> Iterable[Item]:
        items: Iterable[Item] = batch.items(stage, is_done)
        if batch.single and not pending(items := list(items)):
            return items
        return decode_items(stage, decoder or options.build(), items, cores, may_fork=True)

    return batch.run(produce)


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
