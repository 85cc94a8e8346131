"""`msdec info`."""

import json
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from msdec.cli import options as opt
from msdec.cli.codec import Inputs
from msdec.errors import printable

if TYPE_CHECKING:
    from msdec.pipeline.items import Item


def info(
    inputs: Inputs,
    as_json: Annotated[bool, Option("--json", help="Print one line of JSON for each stream.")] = False,
    verify: Annotated[bool, Option("--verify", help="Also entropy-decode every segment.")] = False,
    sequence: opt.Sequence = False,
    allow_partial: opt.AllowPartial = False,
    max_pixels: opt.MaxPixels = None,
) -> int:
    """Describe .msh streams and check their checksums.

    Examples:
        msdec info photo.msh
        msdec info frames/ --verify --json
    """
    status = 0
    for item in _streams_in(inputs, sequence, max_pixels):
        if item.content is not None:
            with item.isolated():
                facts = {"file": item.origin, **_examine(item.content, verify, allow_partial, max_pixels)}
                print(json.dumps(facts) if as_json else printable(_sentence(facts)))
        if item.error:
            opt.tell(f"{item.origin}: {item.error}")
            status = 1
    return status


def _streams_in(names: list[str], is_sequence: bool, max_pixels: int | None) -> Iterator["Item[bytes]"]:
    from msdec.files.inputs import find_inputs, members_in
    from msdec.format.incoming import joined_streams
    from msdec.pipeline.planning import Streams, plan_all
    from msdec.pipeline.sequences import Frames

    inputs, streams = find_inputs(names, are_frames=is_sequence), Streams(max_pixels)
    if is_sequence:
        yield from Frames(streams).of(inputs)
        return
    for _, item in plan_all(members_in(inputs), streams):
        frames = joined_streams(item.content or b"", max_pixels)
        for number, frame in enumerate(frames):
            yield item if len(frames) == 1 else replace(item, origin=f"frame {number} of {item.origin}", content=frame)


def _examine(data: bytes, verify: bool, allow_partial: bool, max_pixels: int | None) -> dict[str, Any]:
    from msdec.format.header import describe_header
    from msdec.format.source import parse, with_remedy

    parser = parse(data, max_pixels)
    header, problem = parser.summary(), parser.problem()
    if verify:
        from msdec.entropy.frame import Levels

        levels = Levels(parser)
        levels.catch_up()
        header, problem = replace(header, subimages=levels.count), levels.damage or problem
    if problem and not allow_partial:
        raise with_remedy(problem, header.subimages)
    return describe_header(header, len(data)) | ({"problem": str(problem)} if problem else {})


def _sentence(facts: dict[str, Any]) -> str:
    state = facts.get("problem") or (
        "ended early, by its sender or because its link was cut" if facts["stopped"] else "complete"
    )
    return (
        "{file}: {width}x{height} {layout}, M={bits} N={block} {overflow}, {coder} coder, "
        "{bytes:,} bytes, {bpp:.3f} bpp, "
    ).format(**facts) + f"{facts['subimages']} of {facts['block'] ** 2} subimages, {state}"
