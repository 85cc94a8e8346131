"""`msdec info`."""

import json
from dataclasses import replace
from typing import Annotated, Any

from typer import Option

from msdec.cli import options as opt
from msdec.cli.codec import Inputs
from msdec.errors import printable


def info(
    inputs: Inputs,
    as_json: Annotated[bool, Option("--json", help="Print one line of JSON for each stream.")] = False,
    verify: Annotated[bool, Option("--verify", help="Also entropy-decode every segment.")] = False,
    allow_partial: opt.AllowPartial = False,
    max_pixels: opt.MaxPixels = None,
) -> int:
    """Describe .msh streams and check their checksums.

    Examples:
        msdec info photo.msh
        msdec info frames/ --verify --json
    """
    from msdec.files.inputs import find_inputs, members_in
    from msdec.pipeline.planning import Streams, plan_all

    status = 0
    for _, item in plan_all(members_in(find_inputs(inputs)), Streams(max_pixels)):
        if item.content is not None:
            with item.isolated():
                facts = {"file": item.origin, **_examine(item.content, verify, allow_partial, max_pixels)}
                print(json.dumps(facts) if as_json else printable(_sentence(facts)))
        if item.error:
            opt.tell(f"{item.origin}: {item.error}")
            status = 1
    return status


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
