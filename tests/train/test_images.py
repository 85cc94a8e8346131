"""Where a run's images come from, and which are held out."""

import io
import shutil
from contextlib import contextmanager
from pathlib import Path

import fsspec
import numpy as np
import pytest
import torch
from archives import pack
from PIL import Image
from support import scene

import msdec
from msdec.files.members import Member
from msdec.images.raster import ReadOptions
from msdec.train.corpus import Corpus
from msdec.train.examples import Example, Pictures
from msdec.train.ranks import Ranks
from msdec.train.sources import Sources
from msdec.train.splitting import split
from msdec.train.window import Window

TINY = "--from-scratch --trunk 4 4 1 --batch-size 2 --bits 3 --device cpu"


def png(pixels):
    Image.fromarray(pixels).save(file := io.BytesIO(), "PNG")
    return file.getvalue()


PICTURES = {f"{seed}.png": scene(40, 60, seed=seed) for seed in range(10)}


def put(folder, pictures):
    Path(folder).mkdir(parents=True, exist_ok=True)
    for name, pixels in pictures.items():
        Path(folder, name).write_bytes(png(pixels))


@contextmanager
def divided(images, valid=None):
    said = []
    with Sources(ReadOptions(), said.append) as sources:
        corpus = Corpus(sources.images([images]), Pictures(ReadOptions()), said.append)
        yield split(corpus, sources.images([valid]) if valid else ()), said


def names_in(corpus):
    return [member.name for index, member in enumerate(corpus.members) if corpus.read(index)]


@pytest.mark.parametrize("place", ["a.tar", "a.tar.gz", "a.zip", "shards", "shards/{0,1}.tar", "memory://bucket/"])
def test_archives_and_buckets_give_the_pictures_of_a_folder(cli, place):
    files = {name: png(pixels) for name, pixels in PICTURES.items()} | {"0.cls": b"1"}
    Path("shards").mkdir()
    for number in range(2):
        pack(f"shards/{number}.tar", dict(list(files.items())[number::2]))
    if place.startswith("a."):
        pack(place, files)
    fsspec.filesystem("memory").pipe({f"/bucket/{name}": data for name, data in files.items()})
    with Sources(ReadOptions(), pytest.fail) as sources:
        found = {it.name: Pictures(ReadOptions())(it).pixels[..., 0] for it in sources.images([place])[::-1]}
    fsspec.filesystem("memory").rm("/bucket", recursive=True)
    assert found.keys() == PICTURES.keys()
    assert all(np.array_equal(found[name], PICTURES[name]) for name in found)


def test_a_cut_archive_is_named_and_its_start_is_used(cli):
    pack("a.tar", {name: png(pixels) for name, pixels in PICTURES.items()})
    Path("a.tar").write_bytes(Path("a.tar").read_bytes()[:9000])
    with divided("a.tar") as (images, said):
        assert 0 < len(names_in(images.training)) < 9
    assert "a.tar" in " ".join(said)


def test_validation_pictures_are_not_trained_on_whatever_they_are_called(cli):
    put("data", PICTURES), put("data/val", {"a.png": scene(40, 60, seed=20), "b.png": PICTURES["3.png"]})
    with divided("data", "data/val") as (images, said):
        assert names_in(images.training) == [name for name in PICTURES if name != "3.png"]
    assert "2 of the images are also named for validation" in said[0]
    assert "3.png: it is also a validation picture" in said[1]


def test_a_lone_picture_is_divided(cli):
    put("data", {"a.png": PICTURES["0.png"]})
    with divided("data") as (images, _):
        parts = [it.read_from(0).pixels[..., 0] for it in (images.training, images.validation)]
    assert np.array_equal(np.hstack(parts), PICTURES["0.png"])


def test_masks_and_flat_pictures_are_not_validated_on(cli):
    classes = np.repeat(np.arange(40, dtype=np.uint8)[:, None], 60, 1)
    put("data", PICTURES | {name.replace(".", "_mask."): classes for name in PICTURES})
    put("valid", {"day.png": scene(40, 60, seed=20), "gt.png": classes, "night.png": 0 * classes})
    with divided("data", "valid") as (images, said):
        assert (names_in(images.training), names_in(images.validation)) == (list(PICTURES), ["day.png"])
    assert ("0_mask.png" in said[0], "night.png" in said[1]) == (True, True)


@pytest.mark.slow
def test_a_resumed_run_knows_its_validation_pictures_by_their_content(cli):
    put("data", PICTURES), put("first", {"a.png": scene(40, 60, seed=20)}), put("second", {"a.png": scene(40, 60) // 4})
    cli(f"train refiner data {TINY} -o w --steps 2 --valid first")
    shutil.copytree("first", "moved")
    assert "scored again" not in cli(f"train refiner data {TINY} -o w --steps 3 --valid moved --resume").err
    result = cli(f"train refiner data {TINY} -o w --steps 4 --valid second --resume")
    best, start = (float(result.out.split()[place]) for place in (1, 7))
    assert ("scored again" in result.err, abs(best - start) < 0.2) == (True, True)
    Path("data/0.png").unlink()
    assert "other images" in cli(f"train refiner data {TINY} -o w --steps 5 --valid second --resume").err


@pytest.mark.parametrize(("crops", "ranks"), [(8, 1), (128, 1), (128, 2)])
def test_images_are_taken_in_proportion_to_the_crops_and_counted_truly(crops, ranks):
    read, pixels = [], np.zeros((1, 1, 3), np.uint8)
    members = [Member(str(number), str(number), bytes) for number in range(10_000)]
    corpus = Corpus(members, lambda member: read.append(member.name) or Example(pixels, True), print)
    for rank in range(ranks):
        window = Window(corpus, crops, 0, Ranks(torch.device("cpu"), rank, ranks))
        for step in range(200):
            window.draw(step)
    assert window.images_seen(200) == len(set(read)) == pytest.approx(ranks * (200 * crops / 64 + 224), rel=0.06)
    assert len(read) < 1.02 * len(set(read))


def test_a_place_without_images_is_an_error(cli):
    Path("empty").mkdir()
    with Sources(ReadOptions(), print) as sources, pytest.raises(msdec.ImageError, match="no images in empty"):
        sources.images(["empty"])
    assert "missing" in cli("train refiner missing -o w").err
