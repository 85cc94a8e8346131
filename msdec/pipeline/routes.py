"""Which inputs go to which output: all to one, or with `{name}`, each to its own. `shards.py` numbers outputs."""

from collections.abc import Collection, Container, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from msdec.errors import SettingsError
from msdec.files.inputs import Input, input_at, members_in
from msdec.files.members import Member
from msdec.files.outputs import Output, Shape
from msdec.files.places import by_folder, place_of
from msdec.files.sinks import Ending, Sink
from msdec.images.writing import format_of
from msdec.pipeline.items import Item, Status
from msdec.pipeline.planning import EVERYTHING, IsDone, Selection, plan_all
from msdec.pipeline.sequences import Frames, next_frame_number
from msdec.pipeline.stages import Stage

NAME = "{name}"


@dataclass(eq=False)
class Route:
    """Inputs, and their output.

    Attributes:
        shard: Its name or number, if it is one of several. Its archive is then made in one go, and is whole or absent.
        skip: The places that the run writes, which are not read even if they lie in an input folder.
        protected: The places of the inputs that its results must not overwrite.
        members: The members to convert, if not simply all of the inputs'.
        earlier: The outputs that the run has already made of the same inputs.
        span: Where it starts in the run's progress from 0 to 1, and its share of that.
    """

    inputs: Sequence[Input]
    output: Output
    shard: str | None = None
    resume: bool = False
    keep_times: bool = False
    selection: Selection = EVERYTHING
    skip: Container[str] = ()
    protected: Collection[str] = ()
    is_sequence: bool = False
    members: Iterable[Member] | None = None
    earlier: Sequence[Output] = ()
    span: tuple[float, float] = (0, 1)
    sink: Sink | None = None

    def absolute(self) -> "Route":
        """Return the same route for a process with another working folder."""
        inputs = [input_at(it.url or it.path.absolute()) for it in self.inputs]
        return replace(self, inputs=inputs, output=self.output.absolute())

    def set_out(self) -> bool:
        """Mark an old output as unfinished, and say whether work remains; see Note [Unfinished outputs]."""
        if not self.resume:
            self.output.set_out_to_replace()
        return not (self.resume and self.shard is not None and self.output.is_finished())

    @property
    def starts_afresh(self) -> bool:
        return self.shard is not None and self.output.shape is Shape.ARCHIVE

    def open(self) -> Sink:
        if self.sink is None:
            self.sink = self.output.open(self.resume and not self.starts_afresh, self.protected)
        return self.sink

    def close(self, ending: Ending) -> None:
        sink, self.sink = self.sink, None
        if sink:
            sink.close(Ending.DISCARD if ending is Ending.KEEP and self.starts_afresh else ending)

    def items(self, stage: Stage, measures: bool = False) -> Iterator[Item[bytes]]:
        """Read the members. If it `measures`, each item has its `progress` through the run."""
        is_done = None if self.starts_afresh else self.open().is_finished  # shards are read ahead, but opened in turn
        if self.is_sequence:
            yield from self._frames(stage, is_done)
            return
        members = members_in(self.inputs, self.skip, measures) if self.members is None else self.members
        for member, item in plan_all(members, stage.inputs, is_done, self.selection):
            item.progress = self.span[0] + self.span[1] * (member.progress or 0)
            yield item

    def _frames(self, stage: Stage, is_done: IsDone | None) -> Iterator[Item[bytes]]:
        first = next_frame_number(self.output.names_in(self.open())) if self.output.is_live else 0
        for item in Frames(stage.inputs, self.selection, self.skip, first_live=first).of(self.inputs):
            if item.verbatim is not None and self.output.shape is Shape.JOINED:
                item.notes.append("it is not a frame, and is left out")
                item.status, item.name, item.verbatim = Status.SKIPPED, None, None
            elif item.name and not item.error and is_done and self.resume and not item.is_live:
                with item.isolated():
                    if is_done(item.name):
                        item.status, item.verbatim = Status.SKIPPED, None
                        item.content = item.content if stage.remembers else None
            yield item


def routes_by_name(whole: Route, template: str, joined: str | None = None) -> list[Route]:
    """Give each input an output of its own. Raises if two would be the same."""
    owners: dict[str, Input] = {}
    for source in whole.inputs:
        if source.is_pipe:
            raise SettingsError(f"{source.label} is a pipe, and has no name for {NAME}")
        if (other := owners.setdefault(source.stem, source)) is not source:
            raise SettingsError(f"{other.label} and {source.label} have the same {NAME}; convert them in separate runs")
    names_files = format_of(Path(template)) is not None or template.lower().endswith(".msh")
    routes = []
    for name, source in owners.items():
        is_single = names_files and not (joined or source.has_archives_name)
        output = Output.named(template.replace(NAME, name), is_single, joined).resumable([source])
        routes.append(replace(whole, inputs=[source], output=output, shard=name))
    return routes


def keep_apart(routes: Sequence[Route], also_written: Iterable[str | Path] = ()) -> None:
    """Keep every route from reading any output, and from writing over any input. Raises if an output is an input."""
    inputs = [{place_of(it.location) for it in route.inputs if it.location != "-"} for route in routes]
    outputs = [place_of(route.output.location) for route in routes]
    inputs_in = by_folder(place for own in inputs for place in own)
    outputs_in = by_folder([*outputs, *map(place_of, also_written)])
    for route, own, output in zip(routes, inputs, outputs, strict=True):
        route.protected = own | inputs_in.get(output, set())
        route.skip = {place for source in own for place in outputs_in.get(source, ())}
        route.output.refuse_to_overwrite(route.protected)
