"""The examples in the docs run, and their links lead somewhere."""

import re
import runpy
import shlex
from pathlib import Path

import pytest
from PIL import Image
from safetensors.numpy import load_file
from support import ROOT, photograph, scene

CARD = ROOT / "msdec/weights/README.md"
PAGES = [*sorted(ROOT.glob("*.md")), CARD, *sorted((ROOT / "docs").glob("*.md"))]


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
        code = re.sub(r"--updates \d+", "--updates 2", re.sub(r"--(minutes|steps) \d+", "--steps 2", code))
        lines = filter(None, code.splitlines())
        for program, *arguments in (shlex.split(line, comments=True) for line in lines):
            assert (program, cli("", *arguments).status) == ("msdec", 0), arguments


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page) and page != CARD], ids=lambda page: page.name
)
def test_examples(page, cli):
    run([it for it in examples(page) if "onnx" not in it[1]], cli)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_export_to_onnx(cli):
    (block,) = [it for it in examples(ROOT / "docs/training.md") if "onnx" in it[1]]
    run([block], cli)
    assert Path("refiner.onnx").exists()


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_cards_recipes_make_networks_of_the_shipped_shapes(cli):
    from transformers import ResNetConfig, ResNetModel

    # A folder of that name stands in for the teacher, so that nothing is downloaded.
    ResNetModel(ResNetConfig(embedding_size=8, hidden_sizes=[8, 8], depths=[1, 1])).save_pretrained(
        "microsoft/resnet-50"
    )
    for seed, folder in enumerate(["train", "valid"]):
        Path(folder).mkdir()
        Image.fromarray(scene(150, 150, 3, seed)).save(f"{folder}/scene.png")
    run(examples(CARD), cli)
    shipped = sorted(CARD.parent.glob("*.safetensors"))
    assert len(shipped) == 7
    for path in shipped:
        ours, theirs = ({name: it.shape for name, it in load_file(file).items()} for file in (path.name, path))
        assert ours == theirs, path.name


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
    fresh = runpy.run_path(str(ROOT / "docs/write_reference.py"))["reference"]()
    assert (ROOT / "docs/reference.md").read_text() == fresh + "\n", "run docs/write_reference.py"
