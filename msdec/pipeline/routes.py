"""Which inputs go to which output: all to one, or with `{name}`, each to its own."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import takewhile
from pathlib import Path

from msdec.errors import SettingsError
from msdec.files.inputs import Input
from msdec.files.outputs import Output, Shape
from msdec.files.sinks import Sink
from msdec.files.writing import format_of
from msdec.pipeline.account import Account
from msdec.pipeline.deliver import deliver
from msdec.pipeline.items import Item, Status
from msdec.pipeline.planning import EVERYTHING, Conversion, IsDone, Selection, plan

NAME = "{name}"

Convert = Callable[[Iterable[Item[bytes]]], Iterable[Item[bytes]]]  # gives each item back, finished, in order


@dataclass(frozen=True)
class Route:
    """Inputs, and their output.

    Attributes:
        is_shard: It is one of several, from `{name}`. Its archive is then made in one go, and is whole or absent.
        skip: What the run writes, which is not read even if it lies in an input folder.
    """

    inputs: Sequence[Input]
    output: Output
    is_shard: bool = False
    resume: bool = False
    keep_times: bool = False
    selection: Selection = EVERYTHING
    skip: Sequence[Path] = ()

    def absolute(self) -> "Route":
        """The same, for a process with another working folder."""
        inputs = [Input(it.url or it.path.absolute()) for it in self.inputs]
        return replace(self, inputs=inputs, output=self.output.absolute(), skip=[it.absolute() for it in self.skip])

    def open(self) -> Sink:
        return self.output.open(self.resume and not (self.is_shard and self.output.shape is Shape.ARCHIVE), self.inputs)

    def items(self, conversion: Conversion, is_done: IsDone | None, measures: bool = False) -> Iterator[Item[bytes]]:
        """If it `measures`, each item has its `progress` through these inputs."""
        for index, source in enumerate(self.inputs):
            for member in source.members(self.skip, measures):
                item = plan(member, conversion, is_done, self.selection)
                item.progress = source.progress and (index + source.progress) / len(self.inputs)
                yield item

    def deliver(self, items: Iterable[Item[bytes]], sink: Sink, account: Account) -> None:
        deliver(items, sink, self.output, account, keep_times=self.keep_times, must_be_whole=self.is_shard)


def shard_outputs(inputs: Sequence[Input], template: str) -> list[Output]:
    """Each input's own. Raises if two would be the same, or one would be an input."""
    owners: dict[str, Input] = {}
    for source in inputs:
        if source.is_pipe:
            raise SettingsError(f"{source.label} is a pipe, and has no name for {NAME}")
        if (other := owners.setdefault(source.stem, source)) is not source:
            raise SettingsError(f"{other.label} and {source.label} have the same {NAME}; give them runs of their own")
    names_files = format_of(Path(template)) is not None or template.lower().endswith(".msh")
    outputs = [Output.named(template.replace(NAME, it.stem), names_files and not it.has_archives_name) for it in inputs]
    by_place = {_place(it.location): it for it in inputs}
    for output in outputs:
        if namesake := by_place.get(_place(output.location)):
            output.refuse_to_overwrite([namesake])
    return outputs


def _place(location: str) -> str:
    local = location.removeprefix("file://")
    return local.rstrip("/") if "://" in local else os.path.realpath(local)


def _unfinished(routes: Iterable[Route], account: Account) -> Iterator[Route]:
    for route in routes:
        if route.resume and route.output.is_whole():
            account.tally.skipped_outputs += 1
        else:
            yield route


def run_shards(routes: Sequence[Route], conversion: Conversion, convert: Convert, account: Account) -> None:
    """All shards make one run of items, so that the workers never run dry between two."""
    begun: list[Route] = []

    def items() -> Iterator[Item[bytes]]:
        for route in _unfinished(routes, account):
            begun.append(route)
            is_done = route.open().finished() if route.output.shape is Shape.FOLDER else None
            before = len(begun) - 1 + account.tally.skipped_outputs
            yield Item(route.inputs[0].label, is_input=False, status=Status.BOUNDARY)
            for item in route.items(conversion, is_done, account.shows_progress):
                item.progress = (before + (item.progress or 0)) / len(routes)
                yield item

    finished = iter(convert(items()))
    next(finished, None)
    for route in begun:  # which grows as the boundaries are read
        route.deliver(takewhile(lambda item: item.status is not Status.BOUNDARY, finished), route.open(), account)
