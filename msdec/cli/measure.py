"""`msdec eval` and `msdec bench`."""

import json
from dataclasses import asdict
from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from msdec.cli import options as opt
from msdec.engine.methods import Method
from msdec.errors import MsdecError, SettingsError, describe
from msdec.extras import require
from msdec.format.settings import Coder, Overflow, Quantiser

Methods = Annotated[list[Method] | None, Option("--method", case_sensitive=False, help="Repeatable.  [default: all]")]


class Rival(StrEnum):
    JPEG = "jpeg"
    WEBP = "webp"
    AVIF = "avif"
    NONE = "none"


def evaluate(
    images: opt.Images,
    methods: Methods = None,
    rivals: Annotated[
        list[Rival] | None,
        Option("--rival", case_sensitive=False, help="Repeatable; they take most of the time.  [default: all]"),
    ] = None,
    with_shipped: Annotated[
        bool, Option("--with-shipped", help="Compare your own weights or constants with the shipped ones.")
    ] = False,
    output: Annotated[
        Path | None, Option("-o", "--output", help="Also write the rows to a .csv or .json file.")
    ] = None,
    as_json: opt.Json = False,
    plot: Annotated[
        Path | None, Option(metavar="FOLDER", help="Draw rate-distortion, progressive quality and crops.")
    ] = None,
    bits: opt.Bits = 3,
    block: opt.Block = 3,
    overflow: opt.OverflowRule = Overflow.CARRY,
    coder: opt.EntropyCoder = Coder.RANGE,
    chroma: opt.Subsampling = None,
    bayer: opt.Mosaic = None,
    grey: opt.Grey = False,
    input_bits: opt.InputBits = None,
    max_pixels: opt.MaxPixels = None,
    device: opt.Device = None,
    threads: opt.Threads = None,
    weights: opt.Weights = None,
    params: opt.Params = None,
    sequence: opt.Sequence = False,
    sequence_weights: opt.SequenceWeights = None,
) -> int:
    """Measure bpp, PSNR and SSIM of each method, beside JPEG, WebP and AVIF at equal size.

    Examples:
        msdec eval photos/
        msdec eval photos/ --method neural --weights my.safetensors --with-shipped --rival none -o scores.csv
    """
    from tqdm import tqdm

    from msdec.encoder.encode import Encoding
    from msdec.evaluation import tables
    from msdec.evaluation.scores import Evaluator, Score, with_means
    from msdec.files.atomic import write_atomically
    from msdec.files.folders import find_images
    from msdec.files.order import natural_key
    from msdec.files.sinks import refuse_to_overwrite
    from msdec.format.source import blaming
    from msdec.images.raster import ReadOptions
    from msdec.images.reading import read_raster

    if output and output.suffix.lower() not in (".csv", ".json"):
        raise SettingsError(f"{output}: the name must end in .csv or .json")
    if plot:
        require("plot", "matplotlib")
    reading = ReadOptions(grey, bayer, input_bits, max_pixels)
    encoding = Encoding(Quantiser.checked(bits, block, overflow), coder, chroma, reading, icc=False)
    opt.check_sequence_weights(sequence_weights, sequence)
    if with_shipped and not (weights or params or sequence_weights):
        raise SettingsError("--with-shipped needs --weights, --params or --sequence-weights to compare with")
    codecs = [rival.name for rival in rivals or Rival]
    evaluator = Evaluator(
        encoding,
        methods,
        device,
        weights,
        params,
        opt.tell,
        sequence_weights,
        rivals=codecs,
        with_shipped=with_shipped,
        threads=threads,
    )
    paths = find_images(images)
    if sequence:
        paths.sort(key=lambda path: natural_key(path.as_posix()))
    if output:
        refuse_to_overwrite(output, [*paths, *(weights or ()), params, sequence_weights])
    scores: list[Score] = []
    measured = []
    for path in tqdm(paths, unit=" images", disable=None, leave=False):
        try:
            picture = read_raster(path, encoding.reading)
            for note in picture.notes:
                opt.tell(f"{path}: warning: {note}")
            with blaming(path):
                scores += evaluator.score(str(path), picture, path.parent if sequence else None)
            measured.append(path)
        except (MsdecError, OSError) as error:
            opt.tell(describe(error))
    if scores:
        rows = [asdict(score) for score in with_means(scores)]
        print(json.dumps(rows, indent=2) if as_json else tables.aligned(rows))
        if output:
            text = tables.as_csv(rows) if output.suffix.lower() == ".csv" else json.dumps(rows, indent=2)
            write_atomically(output, text.encode(errors="backslashreplace"))
        if plot:
            from msdec.evaluation.plots import draw_plots

            draw_plots(evaluator, measured, plot)
    return int(len(measured) < len(paths))


def bench(
    images: Annotated[list[Path] | None, Argument(metavar="[IMAGES]...", help="[default: synthetic scenes]")] = None,
    methods: Methods = None,
    device: opt.Device = None,
    threads: opt.Threads = None,
    grey: opt.Grey = False,
    chroma: opt.Subsampling = None,
    repeats: Annotated[int, Option(min=1, help="Rounds; the median is reported.")] = 5,
    as_json: opt.Json = False,
) -> None:
    """Time each stage and method, beside Pillow's decoders and eager PyTorch.

    Examples:
        msdec bench
        msdec bench --device cuda --method mrf
    """
    from msdec.evaluation import benchmark, tables
    from msdec.files.folders import find_images
    from msdec.images.raster import ReadOptions
    from msdec.images.reading import read_raster

    pictures = [read_raster(path, ReadOptions(grey=grey)).pixels for path in find_images(images)] if images else None
    results = benchmark.run(pictures, methods or list(Method), device, threads, repeats, chroma)
    timings, ceilings = [asdict(it) for it in results.timings], [asdict(it) for it in results.ceilings]
    batches = [asdict(it) for it in results.batches]
    if as_json:
        print(
            json.dumps({"setup": results.setup, "timings": timings, "ceilings": ceilings, "batches": batches}, indent=2)
        )
        return
    heading = "The host's ceiling: what the pipeline can feed to a device that takes no time, on one core and on all"
    print(results.setup, tables.aligned(timings), heading, tables.aligned(ceilings), sep="\n\n")
    if batches:
        print(
            "",
            "By batch size, with each batch's largest difference from the CPU's pictures",
            tables.aligned(batches),
            sep="\n\n",
        )
