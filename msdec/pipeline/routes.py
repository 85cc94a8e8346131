"""Which inputs go to which output: all to one, or with `{name}`, each to its own."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from msdec.errors import SettingsError
from msdec.files.inputs import Input, input_at
from msdec.files.outputs import Output, Shape
from msdec.files.sinks import Sink
from msdec.images.writing import format_of
from msdec.pipeline.items import Item, Status
from msdec.pipeline.planning import EVERYTHING, IsDone, Selection, plan
from msdec.pipeline.sequences import Frames
from msdec.pipeline.stages import Stage

NAME = "{name}"


@dataclass(eq=False)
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
    is_sequence: bool = False
    sink: Sink | None = None

    def absolute(self) -> "Route":
        """Return the same route for a process with another working folder."""
        inputs = [input_at(it.url or it.path.absolute()) for it in self.inputs]
        return replace(self, inputs=inputs, output=self.output.absolute(), skip=[it.absolute() for it in self.skip])

    @property
    def is_finished(self) -> bool:
        return self.is_shard and self.resume and self.output.is_whole()

    @property
    def _starts_afresh(self) -> bool:
        return self.is_shard and self.output.shape is Shape.ARCHIVE

    def open(self) -> Sink:
        self.sink = self.sink or self.output.open(self.resume and not self._starts_afresh, self.inputs)
        return self.sink

    def close(self, *, publish: bool) -> None:
        sink, self.sink = self.sink, None
        if sink:
            sink.close(publish=publish)

    def items(self, stage: Stage, measures: bool = False) -> Iterator[Item[bytes]]:
        """Read the members. If it `measures`, each item has its `progress` through these inputs."""
        is_done = None if self._starts_afresh else self.open().finished()  # shards are read ahead, but opened in turn
        if self.is_sequence:
            yield from self._frames(stage, is_done)
            return
        for index, source in enumerate(self.inputs):
            for member in source.members(self.skip, measures):
                item = plan(member, stage.inputs, is_done, self.selection)
                item.progress = source.progress and (index + source.progress) / len(self.inputs)
                yield item

    def _frames(self, stage: Stage, is_done: IsDone | None) -> Iterator[Item[bytes]]:
        for item in Frames(stage.inputs, self.selection, self.skip).of(self.inputs):
            if item.verbatim is not None and self.output.shape is Shape.JOINED:
                item.notes.append("it is no frame, and is left out")
                item.status, item.name, item.verbatim = Status.SKIPPED, None, None
            elif item.name and not item.error and is_done and is_done(item.name):
                item.status, item.verbatim = Status.SKIPPED, None
                item.content = item.content if stage.remembers else None
            yield item


def shard_outputs(inputs: Sequence[Input], template: str, joined: str | None = None) -> list[Output]:
    """Return each input's own output. Raises if two would be the same, or one would be an input."""
    owners: dict[str, Input] = {}
    for source in inputs:
        if source.is_pipe:
            raise SettingsError(f"{source.label} is a pipe, and has no name for {NAME}")
        if (other := owners.setdefault(source.stem, source)) is not source:
            raise SettingsError(f"{other.label} and {source.label} have the same {NAME}; give them runs of their own")
    names_files = format_of(Path(template)) is not None or template.lower().endswith(".msh")
    outputs = [
        Output.named(template.replace(NAME, it.stem), names_files and not (joined or it.has_archives_name), joined)
        for it in inputs
    ]
    by_place = {_place(it.location): it for it in inputs}
    for output in outputs:
        if namesake := by_place.get(_place(output.location)):
            output.refuse_to_overwrite([namesake])
    return outputs


def _place(location: str) -> str:
    local = location.removeprefix("file://")
    return local.rstrip("/") if "://" in local else os.path.realpath(local)
