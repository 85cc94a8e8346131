"""Turning class folders into labelled samples, in a mixed order, for `--labels`."""

import glob
import heapq
import os
import re
from codecs import BOM_UTF8
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, count

from msdec.errors import ArchiveError, ImageError, MsdecError, SettingsError
from msdec.files.folders import is_clutter
from msdec.files.inputs import Input, input_at
from msdec.files.marks import facts_of
from msdec.files.members import Member, refuse
from msdec.files.names import name_key, split_suffix
from msdec.files.outputs import Output, Shape
from msdec.files.patterns import expanded
from msdec.files.places import inside, place_of
from msdec.pipeline.planning import EVERYTHING, Conversion, plan
from msdec.pipeline.routes import Route

_NO_CLASS = "it is not in a class's folder; --labels takes a folder or an archive with one folder for each class"


@dataclass(slots=True)
class _File:
    """A file among the inputs. There may be millions, so it holds little.

    Attributes:
        path: From its class's folder on, once that is known.
        members: Those of its input, among which it has the place `index`.
        key: A picture's name as a sample.
        others: The files beside a picture that share its stem.
    """

    path: str
    members: Sequence[Member]
    index: int
    key: str = ""
    others: tuple["_File", ...] = ()

    @property
    def member(self) -> Member:
        return self.members[self.index]

    @property
    def stem(self) -> str:
        return split_suffix(self.path)[0]

    def labelled(self, label: int) -> Member:
        """Return the picture under its sample's name, with its label and the other files as sidecars."""
        picture = self.member
        number = Member(f"{self.key}.cls", f"the label of {picture.origin}", partial(bytes, b"%d" % label))
        others = [replace(it.member, name=self.key + it.path.removeprefix(self.stem)) for it in self.others]
        return replace(picture, name=self.key + self.path.removeprefix(self.stem), sidecars=(number, *others))


class Classes:
    """The pictures among a route's inputs, by the folder at the top that each lies in.

    Attributes:
        names: Of the classes, in the order of their numbers: as `listed` has them, or else sorted.
    """

    def __init__(
        self, route: Route, conversion: Conversion, listed: str | None, stack: ExitStack, tell: Callable[[str], None]
    ) -> None:
        self._route, self._conversion, self._listed = route, conversion, listed
        self._samples: dict[str, list[_File]] = defaultdict(list)
        self._strays: list[_File] = []
        self._left_out: list[_File] = []
        for source in route.inputs:
            self._add(source, stack)
        self.names = self._names_from(listed) if listed else sorted(self._samples)
        if not any(self._samples.values()):
            raise ImageError(f"{route.inputs[0].label}: no picture is in a class's folder, as in photos/cat/1.jpg")
        if self._left_out:
            more = f" and {len(self._left_out) - 1} more" * (len(self._left_out) > 1)
            first = self._left_out[0].member.origin
            tell(f"warning: left out {first}{more}: only pictures in class folders make samples")

    def _names_from(self, listed: str) -> list[str]:
        names = read_classes(listed)
        if len(set(names)) < len(names):
            raise SettingsError(f"{input_at(listed).label} lists {Counter(names).most_common(1)[0][0]!r} twice")
        if lacking := sorted({name for name, samples in self._samples.items() if samples} - set(names)):
            raise SettingsError(f"{input_at(listed).label} lacks the class {lacking[0]!r}; add it, or --exclude it")
        return names

    def route(self, class_list: Output, tell: Callable[[str], None]) -> Route:
        """Return the route for the labelled samples, whose list of classes will be `class_list`."""
        if not self._listed and (rival := self._rival_of(class_list)):
            tell(f"warning: {rival} gives these classes other numbers; to follow it, add --classes {rival}")
        resume = self._route.resume
        if resume and _has_other_classes(class_list, self.listing()):
            tell("the classes are not those of the earlier run, so everything is made again")
            resume = False
        return replace(self._route, members=self._members(), selection=EVERYTHING, resume=resume)

    def _rival_of(self, class_list: Output) -> str | None:
        """Return the label of any other list in the same folder that gives one of these classes another number."""
        folder, numbers = class_list.location.removesuffix(class_list.path.name), dict(zip(self.names, count()))
        others: list[str] = []
        with suppress(MsdecError):  # the folder cannot be listed
            others = expanded(f"{folder if class_list.is_remote else glob.escape(folder)}*classes.txt")
        for other in others:
            with suppress(MsdecError):  # it is not there, or cannot be read
                differs = any(numbers.get(name, number) != number for number, name in enumerate(read_classes(other)))
                if differs and place_of(other) != place_of(class_list.location):
                    return input_at(other).label
        return None

    def _add(self, source: Input, stack: ExitStack) -> None:
        pictures: list[_File] = []
        others: list[_File] = []
        members = source.members_at_hand(self._route.skip, stack)
        for index, member in enumerate(members):
            if member.is_fault or (source.is_folder and os.path.isdir(member.origin)):  # noqa: PTH112
                _raise_fault_of(member)  # without all the names, the classes would get other numbers
            file = _File(member.name.removeprefix("./"), members, index)
            (pictures if self._is_picture(member) else others).append(file)
        root = "" if source.is_folder else _wrapper([it.path for it in pictures])
        occupied = {_top(it.path, root) for it in chain(pictures, others)}
        for name in {_top(folder, root) for folder in source.folders} - occupied:
            if name and _is_class(name):  # it counts, so that a set that lacks its pictures has the same numbers
                self._samples.setdefault(name, [])
        for file in chain(pictures, others):
            file.path = file.path.removeprefix(root)

        by_stem: dict[str, _File] = {}
        for picture in pictures:
            name, slash, _ = picture.path.partition("/")
            if not slash:
                self._strays.append(picture)
            elif not _is_class(name):
                self._left_out.append(picture)
            else:
                self._samples[name].append(picture)
                by_stem.setdefault(picture.stem, picture)
        for other in others:
            owner = next(filter(None, map(by_stem.get, _stems(other.path))), None)
            if owner and other.path.removeprefix(owner.stem).lower() != ".cls":  # the folder decides the label
                owner.others += (other,)
            else:
                self._left_out.append(other)

    def _is_picture(self, member: Member) -> bool:
        """Read only a file whose name does not tell."""
        return plan(member, self._conversion, lambda _: True, self._route.selection).is_input

    def _members(self) -> Iterator[Member]:
        """Yield each picture, with its label. Every class is shuffled, and spread evenly over the whole."""
        total = self._name_samples()
        classes = [_spread(self._samples[name], label) for label, name in enumerate(self.names)]
        for number, (_, label, picture) in enumerate(heapq.merge(*classes, key=lambda it: it[:2]), 1):
            yield replace(picture.labelled(label), progress=number / total)
        for stray in self._strays:
            yield replace(stray.member, read=partial(refuse, _NO_CLASS))

    def _name_samples(self) -> int:
        """Give each picture a key of its own, and return how many there are."""
        taken: set[int] = set()
        for name in self.names:
            for picture in sorted(self._samples[name], key=lambda it: (it.stem, it.path)):
                picture.key = _new_key(picture.stem, taken)
        return len(taken)

    def listing(self) -> bytes:
        """Return the list of classes: one name on each line, from number 0 on."""
        return b"".join(os.fsencode(" ".join(name.splitlines())) + b"\n" for name in self.names)


def _spread(pictures: list[_File], label: int) -> Iterator[tuple[float, int, _File]]:
    """Yield a class's pictures in a shuffled order, each with its place in the whole from 0 to 1."""
    pictures.sort(key=lambda it: name_key(it.key))
    for rank, picture in enumerate(pictures):
        yield (rank + name_key(picture.key) % 1024 / 1024) / len(pictures), label, picture


def class_list_for(output: Output, prefix: str | None) -> Output:
    """Return where the list of classes goes: beside the output, or beside shards whose names start with `prefix`."""
    if output.location == "-" or output.shape not in (Shape.FOLDER, Shape.ARCHIVE):
        raise SettingsError("--labels needs a folder or an archive as its output, for the list of classes to go beside")
    if output.shape is Shape.FOLDER:
        return Output.named(output.within("classes.txt"), True)
    if prefix is None:
        prefix = output.location.removesuffix(output.path.name) + input_at(output.path.name).stem
    return Output.named(_list_after(prefix), True)


def _list_after(prefix: str) -> str:
    return f"{prefix}{'-' * prefix[-1:].isalnum()}classes.txt"


def classes_beside(shard: Input) -> list[str] | None:
    """Read the list that `class_list_for` put beside a shard, whose number may be any digits in its name."""
    if shard.is_folder:
        prefixes = [inside(shard.location, "")]
    else:
        folder, stem = shard.location.removesuffix(shard.path.name), shard.stem
        starts = [digit.start() for digit in re.finditer(r"(?<!\d)\d", stem)]
        prefixes = [folder + stem[:start] for start in (None, *reversed(starts))]
    for prefix in prefixes:
        with suppress(MsdecError):  # it is not there
            return read_classes(_list_after(prefix))
    return None


def read_classes(location: str) -> list[str]:
    """Read a list of classes: one name on each line, from number 0 on."""
    source = input_at(location)
    try:
        if not source.is_single:
            raise SettingsError("a list of classes is a text file, with one name on each line")
        [member] = source.members()
        return [os.fsdecode(line) for line in member.read().removeprefix(BOM_UTF8).rstrip(b"\r\n").splitlines()]
    except MsdecError as error:
        raise SettingsError(f"{source.label}: {error}") from None


def _has_other_classes(class_list: Output, listing: bytes) -> bool:
    """Say whether an earlier run numbered the classes otherwise."""
    if not facts_of(class_list.location):
        return False
    [member] = input_at(class_list.location).members()
    return member.read() != listing


def _raise_fault_of(member: Member) -> None:
    try:
        member.read()
    except MsdecError as error:
        raise ArchiveError(f"{member.origin}: {error}") from None


def _top(path: str, root: str) -> str:
    return path.removeprefix(root).partition("/")[0] if path.startswith(root) else ""


def _is_class(folder: str) -> bool:
    return not folder.startswith(".") and not is_clutter(folder)


def _wrapper(names: list[str]) -> str:
    """Return the folders that an archive has around its classes, as `photos/` in a zip of that folder."""
    shared = os.path.commonprefix(names).split("/")[:-1]  # noqa: RUF071  # less the name that may be cut
    deepest = max((name.count("/") for name in names), default=0)
    return "".join(f"{folder}/" for folder in shared[: max(deepest - 1, 0)])


def _stems(name: str) -> Iterator[str]:
    """Yield the name without one suffix, then without two, and so on."""
    while "." in name.rpartition("/")[2]:
        yield (name := name.rpartition(".")[0])


def _new_key(stem: str, taken: set[int]) -> str:
    """Name a sample. WebDataset ends a name at its first dot, and skips a folder named like `__background__`."""
    folder, _, base = stem.rpartition("/")
    if re.match("__[^/]*__/", stem):
        folder = f"class{folder}"
    first = f"{folder}/{base.replace('.', '_')}"
    names = chain([first], (f"{first}_{number}" for number in count(2)))
    key = next(it for it in names if name_key(it.casefold()) not in taken)
    taken.add(name_key(key.casefold()))
    return key
