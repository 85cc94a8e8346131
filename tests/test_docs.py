"""The examples in the docs run, and their links lead somewhere."""

import re
import shlex
from pathlib import Path

import pytest
from PIL import Image
from support import ROOT, photograph

import msdec

PAGES = [ROOT / "README.md", ROOT / "msdec/weights/README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    """Blocks marked `python` or `sh`. Those marked `console` need a server, a GPU, other data or much time."""
    return re.findall(r"^```(python|sh)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_examples(page, cli):
    Path("photos").mkdir()
    for name in ("photo.png", "photos/a.png", "photos/b.jpg"):
        Image.fromarray(photograph(grey=False)).save(name)
    cli("encode photos -o archive.tar")
    names = {}
    for language, code in examples(page):
        if language == "python":
            exec(code, names)
            continue
        for program, *arguments in (shlex.split(line, comments=True) for line in code.splitlines()):
            assert (program, cli("", *arguments).status) == ("msdec", 0), arguments


def test_links_and_the_list_of_public_names():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
    manual = "".join(page.read_text() for page in PAGES)
    assert [name for name in msdec.__all__ if name not in manual or not getattr(msdec, name)] == []
