"""Options that several commands share."""

import re
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from msdec.errors import SettingsError
from msdec.format.settings import Bayer, Chroma, Coder, Overflow
from msdec.images.packings import Dump, Packing

Images = Annotated[list[Path], Argument(metavar="IMAGES...", help="Image files, or folders of them.", readable=False)]
Bits = Annotated[int, Option(help="The quality, 2 to 6: M, the bits kept of each pixel. More is better, and larger.")]
Subsampling = Annotated[
    Chroma | None,
    Option("--chroma", help="420 keeps colour at half the size, in about half the bytes.  [default: 444]"),
]
Block = Annotated[int, Option(help="N, the side of the shift pattern, 2 to 4.")]
OverflowRule = Annotated[
    Overflow, Option("--overflow", case_sensitive=False, help="What happens to a pixel that is shifted out of range.")
]
EntropyCoder = Annotated[
    Coder,
    Option("--coder", case_sensitive=False, help="The entropy coder: ans for archives, micro as a camera makes it."),
]
Mosaic = Annotated[
    Bayer | None, Option("--bayer", case_sensitive=False, help="The images are Bayer mosaics of this pattern.")
]
Grey = Annotated[bool, Option("--grey", help="Convert colour to grey.")]
InputBits = Annotated[int | None, Option(help="Bits in use in 16-bit samples, such as 10 or 12.")]
RawSize = Annotated[str | None, Option(metavar="WxH", help="Read headerless sensor dumps of this size.")]
RawPacking = Annotated[Packing | None, Option(case_sensitive=False, help="The pixel format of dumps.  [default: raw8]")]
RawStride = Annotated[int | None, Option(min=1, help="Bytes from row to row, if a dump's are padded.")]
RawRows = Annotated[int | None, Option(min=1, help="Rows in a dump's first plane, if its height is padded.")]
MaxPixels = Annotated[int | None, Option(min=1, help="Refuse a larger picture.  [default: 268435456]")]
Threads = Annotated[int | None, Option(min=1, help="Cores to use.  [default: all that are allowed]")]
Device = Annotated[str | None, Option(help="Such as cpu, cuda or cuda:1.  [default: cuda where there is one]")]
Devices = Annotated[
    str | None, Option(help="Such as cpu, cuda or cuda:0,cuda:1.  [default: every GPU that works, or the CPU]")
]
Weights = Annotated[
    list[Path] | None,
    Option(help="For neural or neural-lite, from `msdec train refiner`. Repeatable: each stream takes those that fit."),
]
Params = Annotated[
    Path | None,
    Option(metavar="FILE", help="Constants for mrf, from `msdec train mrf`; or `paper`, for the paper's prior."),
]
Sequence = Annotated[
    bool,
    Option("--sequence", help="The inputs are a fixed camera's successive frames; each subfolder is a sequence."),
]
SequenceWeights = Annotated[Path | None, Option(help="Weights for sequences, from `msdec train sequence`.")]
AllowPartial = Annotated[
    bool, Option("--allow-partial", help="If an input is truncated or damaged, use its intact subimages.")
]
Json = Annotated[bool, Option("--json", help="Print JSON.")]


def parse_size(text: str, flag: str) -> tuple[int, int]:
    if not (match := re.fullmatch(r"\s*([1-9]\d{0,8})\s*[xX×]\s*([1-9]\d{0,8})\s*", text)):
        raise SettingsError(f"{flag} is width by height, such as 216x256, not {text!r}")
    return int(match[1]), int(match[2])


def parse_dump(
    size: str | None, packing: Packing | None, stride: int | None, rows: int | None, video_range: bool = False
) -> Dump | None:
    """Return the layout of headerless frames that the `--raw-*` options describe."""
    from msdec.images.dumps import checked_dump

    return checked_dump(parse_size(size, "--raw-size") if size else None, packing, stride, rows, video_range)


def parse_region(text: str) -> list[int]:
    if not re.fullmatch(r"\s*\d{1,9}([\s,]+\d{1,9}){3}\s*", text):
        raise SettingsError(f"--region is top, left, height and width, such as 100,150,224,224, not {text!r}")
    return [int(it) for it in re.findall(r"\d+", text)]


def check_sequence_weights(weights: Path | None, sequence: bool) -> None:
    if weights and not sequence:
        raise SettingsError("--sequence-weights needs --sequence")


def tell(message: str) -> None:
    """Print a message on standard error. The pipeline is imported only if there is one."""
    from msdec.pipeline import account

    account.tell(message)
