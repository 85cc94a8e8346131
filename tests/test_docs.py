"""The examples in the docs run, and their links lead somewhere."""

import re
import runpy
import shlex
from pathlib import Path

import pytest
from PIL import Image
from support import ROOT, photograph

PAGES = [*sorted(ROOT.glob("*.md")), ROOT / "msdec/weights/README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    """Blocks marked `python` or `sh`. Those marked `console` need a server, a GPU, other data or much time."""
    return re.findall(r"^```(python|sh)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def run(blocks, cli):
    for name in ("photo.png", "photos/a.png", "photos/b.jpg", "classes/cat/a.png", "classes/dog/a.png"):
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(photograph(grey=False)).save(name)
    cli("encode photos -o archive.tar")
    names = {}
    for language, code in blocks:
        if language == "python":
            exec(code, names)
            continue
        lines = re.sub(r"--minutes \d+", "--steps 2", code).splitlines()
        for program, *arguments in (shlex.split(line, comments=True) for line in lines):
            assert (program, cli("", *arguments).status) == ("msdec", 0), arguments


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_examples(page, cli):
    run([it for it in examples(page) if "onnx" not in it[1]], cli)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_export_to_onnx(cli):
    (block,) = [it for it in examples(ROOT / "docs/training.md") if "onnx" in it[1]]
    run([block], cli)
    assert Path("refiner.onnx").exists()


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_lead_to_a_file_and_a_heading():
    for page in PAGES:
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / name if name else page
            assert target.exists(), f"{page.name}: {name}"
            assert not anchor or anchor in anchors(target), f"{page.name}: {name}#{anchor}"


def test_the_reference_is_that_of_the_code():
    fresh = runpy.run_path(ROOT / "docs/write_reference.py")["reference"]()
    assert (ROOT / "docs/reference.md").read_text() == fresh + "\n", "run docs/write_reference.py"
