"""The commands on the sensor's side: `msdec send`, `msdec import-chip` and `msdec hdl`."""

from collections.abc import Iterator
from enum import StrEnum
from functools import cache
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from msdec.cli import options as opt
from msdec.cli.codec import Output
from msdec.cli.serve import TokenFile, read_token
from msdec.errors import ArchiveError, describe
from msdec.extras import require
from msdec.format.settings import Coder, Overflow, Quantiser


class CoreRule(StrEnum):
    CARRY = "carry"
    WRAP = "wrap"


class CoreCoder(StrEnum):
    GOLOMB = "golomb"
    MICRO = "micro"


def send(
    frames: Annotated[
        list[str],
        Argument(metavar="FRAMES...", help="Images or .msh streams: files, folders, archives, a serial port, or -."),
    ],
    to: Annotated[str, Option(metavar="URL", help="The server, such as http://127.0.0.1:8000.")],
    name: Annotated[str, Option(help="This sensor's name: up to 64 letters, digits, - and _.")] = "sensor",
    rate: Annotated[float | None, Option(min=1, help="Send at most this many bytes a second.")] = None,
    fps: Annotated[float | None, Option(min=0.001, help="Start at most this many frames a second.")] = None,
    retries: Annotated[
        int, Option(min=0, help="Attempts to reconnect, for each frame. A pipe or a port has no limit while it lasts.")
    ] = 8,
    token_file: TokenFile = None,
    bits: opt.Bits = 3,
    block: opt.Block = 3,
    overflow: opt.OverflowRule = Overflow.CARRY,
    coder: opt.EntropyCoder = Coder.RANGE,
    chroma: opt.Subsampling = None,
    bayer: opt.Mosaic = None,
    grey: opt.Grey = False,
    input_bits: opt.InputBits = None,
    sequence: opt.Sequence = False,
    allow_partial: Annotated[
        bool, Option("--allow-partial", help="Do not count a frame as failed if only some of it could be sent.")
    ] = False,
) -> int:
    """Act as a live sensor: send frames to `msdec serve`, a subimage at a time.

    Examples:
        msdec send photos/ --to http://127.0.0.1:8000
        msdec send frames.tar --to http://127.0.0.1:8000 --name porch --fps 2
    """
    require("serve", "websockets")
    from msdec.encoder.encode import DROPPED_METADATA, Encoding
    from msdec.files.inputs import find_inputs
    from msdec.images.raster import ReadOptions
    from msdec.service.sensor import Sensor, read_frames

    encoding = Encoding(Quantiser.checked(bits, block, overflow), coder, chroma, ReadOptions(grey, bayer, input_bits))
    status, tell_once = 0, cache(opt.tell)
    with Sensor(to, name, read_token(token_file), rate=rate, fps=fps, retries=retries, report=opt.tell) as sensor:
        inputs = find_inputs(frames, are_frames=True)
        items = read_frames(inputs, encoding, sequence)
        items = sensor.buffered(items) if any(source.is_live for source in inputs) else items
        try:
            for item in items:
                if item.content is not None:
                    with item.isolated():
                        if problem := sensor.send(item.content):
                            item.notes.append(f"only its intact subimages were sent: {problem}")
                            status |= not allow_partial
                for message in [*item.notes, *([item.error] if item.error else [])]:
                    opt.tell(f"{item.origin}: {message}")
                for hint in item.hints:
                    if hint != DROPPED_METADATA:  # which names an option that this command lacks
                        tell_once(hint)
                status |= bool(item.error)
        finally:
            items.close()
            print(sensor.totals)
    return status | bool(sensor.totals.dropped)


def import_chip(
    folders: Annotated[list[Path], Argument(metavar="FRAME_DIR...", help="One folder of .dat files for each frame.")],
    output: Output,
    size: Annotated[str, Option(metavar="WxH", help="Width by height, such as 216x256.")],
    table: Annotated[Path, Option(help="The core's predictor ROM, as a text file.")],
    allow_partial: opt.AllowPartial = False,
    coder: opt.EntropyCoder = Coder.RANGE,
) -> int:
    """Turn the output of the authors' published core into .msh streams.

    Examples:
        msdec import-chip frame/ -o frame.msh --size 216x256 --table rom.txt
        msdec import-chip frames/* -o frames.tar --size 216x256 --table rom.txt
    """
    from msdec.chip import import_frame
    from msdec.chip.files import read_predictor
    from msdec.pipeline.items import Item
    from msdec.pipeline.itinerary import RunOptions
    from msdec.pipeline.run import Run

    sides, predictor = opt.parse_size(size, "--size"), read_predictor(table)

    def items() -> Iterator[Item[bytes]]:
        for folder in folders:
            item: Item[bytes] = Item(str(folder), f"{folder.resolve().name}.msh")
            item.facts = {"width": sides[0], "height": sides[1]}
            with item.isolated():
                try:
                    item.content, note = import_frame(folder, sides, predictor, allow_partial, coder)
                except OSError as error:
                    raise ArchiveError(describe(error)) from error
                item.notes += [note] if note else []
            yield item

    sources = [table, *(file for folder in folders for file in folder.glob("*.dat"))]
    run = Run(folders, output, RunOptions(also_read=sources, single=len(folders) == 1))
    run.of_items(items())
    if not run.single:
        opt.tell(str(run.account.tally))
    return run.status


def hdl(
    width: Annotated[int, Option(min=1, max=1 << 20, help="Pixels in a line.")],
    output: Annotated[Path, Option("-o", "--output", help="The Verilog file; - is standard output.")],
    overflow: Annotated[
        CoreRule, Option(case_sensitive=False, help="wrap needs smaller line buffers.")
    ] = CoreRule.CARRY,
    coder: Annotated[
        CoreCoder, Option(case_sensitive=False, help="micro makes a third fewer bytes, with over twice the logic.")
    ] = CoreCoder.GOLOMB,
) -> None:
    """Write the encoder core as Verilog.

    Examples:
        msdec hdl --width 640 --coder micro -o core.v
        msdec hdl --width 320 --overflow wrap -o -
    """
    require("hardware", "amaranth")
    from msdec.files.sinks import FileSink
    from msdec.hardware.core import verilog

    source = verilog(width, Overflow(overflow), Coder(coder))
    FileSink(output, resume=False).write(output.name, source.encode())
