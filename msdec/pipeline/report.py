"""The file of `--report`: a line of JSON for each input. `docs/cli.md` lists the fields."""

import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeAlias

from msdec.files.names import sample_of
from msdec.pipeline.items import Item, Status
from msdec.pipeline.routes import Route

Line: TypeAlias = dict[str, Any]


def report_line(item: Item[bytes]) -> Line:
    line: Line = {"input": item.origin, "status": item.status}
    if item.error:
        line |= {"code": item.error.code, "error": str(item.error)}
        if item.name is not None:
            line["sample"] = sample_of(item.name)[0]
    else:
        line |= {"output": item.name, **item.facts}
    if item.shard is not None:
        line["shard"] = item.shard
    if item.notes:
        line["warnings"] = item.notes
    return line


def earlier_failures(report: Path, finished: Sequence[Route]) -> list[Line]:
    """Return the report's lines about what these shards lack. Nothing else records that, as they are not made again."""
    shards = {route.shard for route in finished}
    sources = [label for route in finished for it in route.inputs for label in (it.label, str(it.path.absolute()))]
    starts = tuple(label + mark for label in sources for mark in ":/")  # version 0.2.0 did not name the shard
    return [
        line
        for line in (_failures_in(report) if finished else ())
        if (line["shard"] in shards if "shard" in line else line["input"].startswith(starts))
    ]


def _failures_in(report: Path) -> Iterator[Line]:
    if not report.is_file():
        return
    with report.open(encoding="utf-8-sig", errors="replace") as file:
        for text in file:
            with suppress(ValueError, KeyError, TypeError):  # a killed run may have cut its last line
                line = json.loads(text)
                if line["status"] == Status.FAILED:
                    yield line | {name: str(line[name]) for name in ("input", "code", "error")}
