"""Finding files in folders."""

import os
import re
from collections.abc import Container, Iterator, Sequence
from pathlib import Path

from msdec.errors import ImageError
from msdec.files.atomic import PARTIAL_SUFFIX
from msdec.images.opening import IMAGE_SUFFIXES, SNIFF_BYTES, is_image

# From macOS, Jupyter, ext4, a Synology NAS and Kubernetes, whose volumes link to a dated copy of their files.
_SYSTEM_FOLDER = re.compile(r"(^|/)(__MACOSX|\.ipynb_checkpoints|lost\+found|@eaDir|\.\.data|\.\.\d{4}_[\d_.]+)(/|$)")


def is_clutter(name: str) -> bool:
    """Say whether a path within a folder or archive was left by a system, another tool or an interrupted msdec."""
    base = name.rpartition("/")[2]
    is_litter = base == ".DS_Store" or base.startswith("._") or base.endswith(PARTIAL_SUFFIX)
    return is_litter or bool(_SYSTEM_FOLDER.search(name))


def walk(folder: Path, skipped: Container[str] = ()) -> Iterator[str]:
    """Yield the relative name of every file below `folder`, sorted, less clutter and `skipped` places.

    Links are followed, except back up the tree. A folder that cannot be listed is yielded itself, so that the attempt
    to read it reports the fault.
    """

    def visit(path: Path, prefix: str, above: tuple[str, ...]) -> Iterator[str]:
        real = os.path.realpath(path)
        if real in above or (above and real in skipped):
            return
        try:
            with os.scandir(path) as entries:
                listing = sorted((entry.name, entry.is_dir()) for entry in entries)
        except OSError:
            yield prefix.rstrip("/")
            return
        for name, is_folder in listing:
            if is_clutter(name):
                continue
            if is_folder:
                yield from visit(path / name, f"{prefix}{name}/", (*above, real))
            elif f"{real}{os.sep}{name}" not in skipped:
                yield prefix + name

    return visit(folder, "", ())


def find_images(paths: Sequence[Path]) -> list[Path]:
    """The files that are named, and the images, by suffix or content, in the folders that are."""
    found: list[Path] = []
    for path in paths:
        path.stat()
        found += filter(looks_like_image, map(path.joinpath, walk(path))) if path.is_dir() else [path]
    if not found:
        raise ImageError(f"there are no images in {', '.join(map(str, paths))}")
    return found


def looks_like_image(path: Path) -> bool:
    if path.suffix.lower() in IMAGE_SUFFIXES:
        return True
    if not path.is_file():
        return False
    try:
        with path.open("rb") as file:
            return is_image(file.read(SNIFF_BYTES))
    except OSError:
        return False
