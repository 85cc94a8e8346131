"""Finding a run's files, wherever `msdec encode` would, as members that can be read in any order."""

import io
import threading
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO

from msdec.errors import ImageError, MsdecError, describe
from msdec.files.folders import looks_like_image
from msdec.files.inputs import Input, LocalInput, find_inputs, is_shard_name
from msdec.files.members import Member, read_whole
from msdec.files.names import split_suffix
from msdec.files.spool import Spool
from msdec.images.opening import takes_suffix
from msdec.images.raster import ReadOptions

Report = Callable[[str], None]


class Sources(ExitStack):
    """Its members can be read, from any thread, until it closes.

    Folders, buckets, zips and plain tars on this machine are read in place. Other archives wait in a temporary file.

    Args:
        skip: Places in a folder that are skipped.
    """

    def __init__(self, reading: ReadOptions, report: Report, skip: Container[str] = ()) -> None:
        super().__init__()
        self._reading, self._report, self._skip = reading, report, skip
        self._lock = threading.Lock()
        self._spool = Spool(self)

    def images(self, names: Sequence[str], or_streams: bool = False) -> list[Member]:
        """Return the files that are named, and the images in the folders and archives that are."""
        inputs = find_inputs(names)
        found = [member for source in inputs for member in self._in_input(source, or_streams)]
        if not found:
            raise ImageError(f"there are no images in {', '.join(source.label for source in inputs)}")
        return found

    def _in_input(self, source: Input, or_streams: bool) -> Iterator[Member]:
        is_local = isinstance(source, LocalInput)
        if is_local:
            source.path.stat()
        is_zip = not source.is_folder and source.is_zip
        members: Iterable[Member] = source.members_at_hand((), self) if is_zip else source.members(self._skip)
        has_archives = False
        for member in members:
            if member.is_fault:
                self._tell_of_fault(member)
            elif source.is_folder and is_shard_name(member.name):
                has_archives = True
            elif self._is_wanted(member, or_streams, is_local and source.is_folder):
                yield self._lasting(member, source, is_zip)
        for archive in source.shards() if has_archives else ():
            yield from () if archive is source else self._in_input(archive, or_streams)

    def _lasting(self, member: Member, source: Input, is_zip: bool) -> Member:
        if isinstance(source, LocalInput) and member.offset is not None:
            return replace(
                member,
                read=partial(read_whole, partial(_part_of, source.path, member.offset, member.size), member.size),
            )
        if not (is_zip or member.is_fleeting):
            return member
        shares_a_file = self._spool.keep(member)
        return replace(shares_a_file, read=partial(self._in_turn, shares_a_file.read))

    def _is_wanted(self, member: Member, or_streams: bool, is_local_file: bool) -> bool:
        """Go by the suffix. A file on this machine may also be known by its content."""
        suffix = split_suffix(member.name)[1].lower()
        if member.named or takes_suffix(suffix, False, self._reading) or (or_streams and suffix == ".msh"):
            return True
        return is_local_file and looks_like_image(Path(member.origin))

    def _tell_of_fault(self, member: Member) -> None:
        try:
            member.read()
        except MsdecError as error:
            self._report(f"skipped the rest of {member.origin}: {describe(error)}")

    def _in_turn(self, read: Callable[[], bytes]) -> bytes:
        with self._lock:
            return read()


def _part_of(tar: Path, offset: int, size: int) -> IO[bytes]:
    with tar.open("rb") as file:
        file.seek(offset)
        return io.BytesIO(file.read(size))
