"""Cutting a run's members into numbered archives of a fixed number of samples, for `--shard-size`."""

import glob
import re
from collections.abc import Container, Iterable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from itertools import count, groupby, takewhile

from msdec.errors import ArchiveError, SettingsError, UnreachableError
from msdec.files.inputs import input_at, members_in
from msdec.files.marks import facts_of
from msdec.files.members import Member, in_samples
from msdec.files.names import safe_name, sample_of
from msdec.files.outputs import Output, Shape
from msdec.files.patterns import expanded
from msdec.files.places import place_of
from msdec.files.spool import Spool
from msdec.pipeline.account import Account
from msdec.pipeline.items import Item
from msdec.pipeline.routes import NAME, Route

NUMBER = re.compile(r"%(0\d{1,2})?d")


class Numbering:
    """The names of numbered shards, such as `shards/%05d.tar`. `in` tests whether a place is one of them."""

    def __init__(self, template: str) -> None:
        found = list(NUMBER.finditer(template))
        if len(found) != 1 or NAME in template or "/" in template[found[0].end() :]:
            raise SettingsError("--shard-size needs one number in the output's name, as in -o 'shards/%05d.tar'")
        self._number = found[0][0]
        self.prefix, self._suffix = template[: found[0].start()], template[found[0].end() :]
        if self.output(0).shape is not Shape.ARCHIVE:
            raise SettingsError("--shard-size makes archives, so end the output's name in .tar or .zip")
        self._place = place_of(f"{self.prefix}\1").removesuffix("\1")

    def name(self, number: int) -> str:
        return self._number % number

    def output(self, number: int) -> Output:
        return Output.named(self.prefix + self.name(number) + self._suffix, False).resumable([])

    def _number_at(self, place: str) -> int | None:
        digits = place.removeprefix(self._place).removesuffix(self._suffix)
        is_ours = digits.isdecimal() and place == self._place + self.name(int(digits)) + self._suffix
        return int(digits) if is_ours else None

    def __contains__(self, place: object) -> bool:
        return isinstance(place, str) and self._number_at(place) is not None

    def existing(self) -> list[int]:
        """Return the numbers of the shards that are there. If they cannot be listed, look for each in turn."""
        with suppress(UnreachableError):
            folder, slash, start = self.prefix.rpartition("/")
            folder = folder if "://" in folder else glob.escape(folder)
            if "{" not in self.prefix + self._suffix:
                places = map(place_of, expanded(f"{folder}{slash}{glob.escape(start)}*"))
                return sorted(it for it in map(self._number_at, places) if it is not None)
        return list(takewhile(lambda number: facts_of(self.output(number).location), count()))


@dataclass
class _Either:
    first: Container[str]
    second: Container[str]

    def __contains__(self, place: object) -> bool:
        return place in self.first or place in self.second


def kept_from_shards(whole: Route, numbering: Numbering) -> Route:
    """Return a route that reads none of the shards. Raises if an input is one."""
    if clash := next((it for it in whole.inputs if place_of(it.location) in numbering), None):
        raise SettingsError(f"{clash.label} has a shard's name, and inputs are never overwritten; choose another")
    return replace(whole, skip=_Either(whole.skip, numbering))


class Sharding:
    """Splits one route's members into shards. A sample's shard never depends on what fails."""

    def __init__(self, whole: Route, numbering: Numbering, size: int) -> None:
        self._whole, self._numbering, self._size = whole, numbering, size
        self._earlier = numbering.existing()
        self._outputs: list[Output] = []

    def earlier_routes(self) -> list[Route]:
        """Return a route for each shard that was there before the run."""
        return [self._route(number) for number in self._earlier]

    def _route(self, number: int) -> Route:
        output, name = self._numbering.output(number), self._numbering.name(number)
        return replace(self._whole, output=output, shard=name, earlier=self._outputs)

    def routes(self, account: Account) -> Iterator[Route]:
        """Yield the route of each shard that is unfinished. Its members must be read before the next is taken."""
        whole = self._whole
        members = whole.members or members_in(whole.inputs, whole.skip, account.shows_progress)
        earlier = set(self._earlier if whole.resume else ())
        for number, own in groupby(in_samples(members), lambda member: member.sample // self._size):
            route = self._route(number)
            route.members = own
            self._outputs.append(route.output)
            with ExitStack() as stack:
                if number in earlier and route.output.is_finished():
                    route.members = list(map(Spool(stack).keep, route.members))  # they may yet be needed
                    if _samples(route.members) == _samples(input_at(route.output.location).members()):
                        account.tally.skipped_outputs += 1
                        continue
                yield route
        self._report_surplus(account)

    def _report_surplus(self, account: Account) -> None:
        """Name any earlier shards beyond this run's last, which a reader of them all would take for a part of it."""
        if left := [self._numbering.output(it).label for it in self._earlier if it >= len(self._outputs)]:
            fault = ArchiveError("left by an earlier run, and not part of these shards; delete or move it")
            account.note(Item.failure(left[0] if len(left) == 1 else f"{left[0]} to {left[-1]}", fault))


def _samples(members: Iterable[Member]) -> list[str | None]:
    """Name each member's sample. A shard's names change if inputs have been added or repaired."""

    def name(member: Member) -> str | None:
        with suppress(ArchiveError):
            return None if member.is_fault else sample_of(safe_name(member.name))[0]
        return None

    return [name(it) for member in members for it in (member, *member.sidecars)]
