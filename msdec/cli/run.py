"""What the commands that convert many inputs share: their routes, the executor, the report and the exit status."""

import errno
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from msdec.cli.options import tell
from msdec.errors import MsdecError, SettingsError, describe
from msdec.extras import require
from msdec.files.inputs import STANDARD, find_inputs
from msdec.files.network import Unreachable
from msdec.files.outputs import Output, Shape
from msdec.files.sinks import Sink, refuse_to_overwrite
from msdec.pipeline.account import Account, Tally
from msdec.pipeline.executors.processes import WorkerDiedError
from msdec.pipeline.items import Item
from msdec.pipeline.planning import Conversion, Selection
from msdec.pipeline.routes import NAME, Convert, Route, run_shards, shard_outputs

if TYPE_CHECKING:
    from msdec.pipeline.executors.cluster import Stage

_RESUME = "repeat the command with --resume to go on from here"


class Run:
    """One run from inputs to an output, or with `{name}`, to one for each.

    Args:
        also_read: Further files that the command reads, and so must not overwrite.
        single: Whether there will be exactly one result, if the inputs' kinds do not tell.

    Attributes:
        tally: What the run did, once it is over.
    """

    def __init__(
        self,
        inputs: Sequence[str | Path],
        output: str,
        resume: bool = False,
        report: Path | None = None,
        *,
        include: Sequence[str] | None = None,
        exclude: Sequence[str] | None = None,
        keep_times: bool = False,
        also_read: Sequence[Path | None] = (),
        single: bool | None = None,
    ) -> None:
        sources, selection = find_inputs(inputs), Selection(tuple(include or ()), tuple(exclude or ()))
        self.tally = Tally()
        self._report = report
        self._has_shards = NAME in output and single is None
        self.single = not self._has_shards and len(sources) == 1 and sources[0].is_single if single is None else single
        outputs = shard_outputs(sources, output) if self._has_shards else [Output.named(output, self.single)]
        groups = [[it] for it in sources] if self._has_shards else [sources]
        self._routes = []
        for group, target in zip(groups, outputs, strict=True):
            target.refuse_to_overwrite(group)
            refuse_to_overwrite(target.path, also_read)
            if report and report.resolve() == target.path.resolve():
                raise SettingsError("--report and --output name the same file")
            skip = [target.path, report] if report else [target.path]
            self._routes.append(Route(group, target, self._has_shards, resume, keep_times, selection, skip))
        if report:
            refuse_to_overwrite(report, [*(it.path for it in sources), *also_read])
        if resume and output == "-":
            raise SettingsError("standard output cannot be resumed")
        if self.single and outputs[0].shape is Shape.FILE and not selection.allows(sources[0].path.name):
            raise SettingsError(f"--include and --exclude leave out {sources[0].label}, the only input")

    @property
    def file(self) -> Path | None:
        """The named file that will be written, if that is what OUT is; with `{name}`, the first of them."""
        output = self._routes[0].output
        return output.path if output.shape is Shape.FILE and output.path != STANDARD else None

    def locally(self, conversion: Conversion, convert: Convert) -> int:
        """Returns the exit status, as do the next two."""
        with self._accounted() as account:
            route = self._routes[0]
            if self._has_shards:
                run_shards(self._routes, conversion, convert, account)
            else:
                self._deliver(
                    lambda sink: convert(route.items(conversion, sink.finished(), account.shows_progress)), account
                )
        return self._status()

    def on_ray(self, stage: "Stage", device: str | None, address: str | None) -> int:
        require("ray", "ray", "pyarrow")
        from msdec.pipeline.executors.cluster import convert_on_ray
        from msdec.pipeline.executors.shards import shards_on_ray

        with self._accounted() as account:
            route = self._routes[0]
            if self._has_shards:
                shards_on_ray(stage, device, self._routes, account, address)
            else:
                self._deliver(
                    lambda sink: convert_on_ray(stage, device, route, sink.finished(portable=True), address), account
                )
        return self._status()

    def of_items(self, items: Iterable[Item[bytes]]) -> int:
        """For a command that makes its own."""
        with self._accounted() as account:
            self._deliver(lambda _: items, account)
        return self._status()

    def summarise(self, decoder: Callable[[], str] | None = None) -> None:
        if not self.single:
            tell(f"{self.tally}, on {decoder()}" if decoder else str(self.tally))

    def _deliver(self, produce: Callable[[Sink], Iterable[Item[bytes]]], account: Account) -> None:
        def items() -> Iterator[Item[bytes]]:  # lazily, so that the sink is closed whatever fails
            yield from produce(sink)

        sink = self._routes[0].open()
        self._routes[0].deliver(items(), sink, account)

    @contextmanager
    def _accounted(self) -> Iterator[Account]:
        can_resume = not self.single and self._routes[0].output.path != STANDARD
        with ExitStack() as stack:
            report = None
            if self._report:
                self._report.parent.mkdir(parents=True, exist_ok=True)
                report = partial(print, file=stack.enter_context(self._report.open("w", encoding="utf-8")), flush=True)
            account = stack.enter_context(Account(report, has_bar=not self.single))
            self.tally = account.tally
            try:
                yield account
            except KeyboardInterrupt:
                if can_resume:
                    tell(f"what is finished is kept; {_RESUME}")
                raise
            except (OSError, WorkerDiedError) as error:
                is_full = getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
                if can_resume and (is_full or isinstance(error, Unreachable | WorkerDiedError)):
                    raise MsdecError(f"{describe(error)}; {'make room, and ' * is_full}{_RESUME}") from error
                raise

    def _status(self) -> int:
        return 2 if self.single and self.tally.codes == {SettingsError.code} else int(bool(self.tally.codes))
