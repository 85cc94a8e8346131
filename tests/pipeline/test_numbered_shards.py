"""`--shard-size` and `--labels`."""

import runpy
import shutil
from collections import Counter
from pathlib import Path

import fsspec
import pytest
from archives import pack, tar_bytes, unpack
from pictures import saved
from support import ROOT, scene
from webdataset.tariterators import tar_file_iterator

import msdec

STREAM, PICTURE = msdec.encode(scene(12, 15)), saved(scene(12, 15), "PNG")
CLASSES = {"dog": 12, "Zebra": 4, "cat": 8}
PHOTOS = {f"{name}/photo.{index}.png": PICTURE for name, count in CLASSES.items() for index in range(count)}
LABELLED = "-o shards/%02d.tar --shard-size 6 --labels"


def samples(count, first=0):
    return {f"{n}.{kind}": data for n in range(first, count) for kind, data in (("cls", b"1"), ("msh", STREAM))}


def shards(folder="shards"):
    return [unpack(it) for it in sorted(Path(folder).glob("*.tar"))]


def labelled(source="shards"):
    return {it["__key__"]: it["cls"] for it in msdec.ArchiveDataset(source, samples=True, decode=False)}


@pytest.mark.parametrize(("command", "suffix"), [("repack", "msh"), ("decode", "png")])
def test_samples_stay_whole_and_in_order_across_inputs(cli, command, suffix):
    pack("a.tar", samples(4)), pack("b.zip", samples(7, 4))
    assert cli(f"{command} a.tar b.zip -o shards/%03d.tar --shard-size 3").status == 0
    assert list(unpack("shards")) == ["000.tar", "001.tar", "002.tar"]
    assert list(shards()[1]) == [f"{n}.{kind}" for n in (3, 4, 5) for kind in ("cls", suffix)]


def test_resuming_skips_only_shards_that_still_have_the_right_samples(cli):
    command = "repack in.tar -o shards/%d.tar --shard-size 3 --resume"
    Path("in.tar").write_bytes(tar_bytes(samples(8))[:9500])
    assert (cli(command).status, list(unpack("shards"))) == (1, ["0.tar"])
    pack("in.tar", samples(8))
    assert "5 images, 5 copied, 1 finished" in cli(command).err
    pack("in.tar", samples(9))
    assert "3 images, 3 copied, 2 finished" in cli(command).err
    assert [name for shard in shards() for name in shard] == list(samples(9))


def test_shards_beyond_the_last_are_named_and_kept(cli):
    pack("in.tar", samples(8))
    assert cli("repack in.tar -o shards/%d.tar --shard-size 2").status == 0
    result = cli("repack in.tar -o shards/%d.tar --shard-size 4")
    assert (result.status, "shards/2.tar to shards/3.tar: left by" in result.err, len(shards())) == (1, True, 4)


@pytest.mark.parametrize(
    "words",
    [
        "repack 1.tar -o a.tar --shard-size 2",
        "repack 1.tar -o %d/a.tar --shard-size 2",
        "repack 1.tar -o %d.png --shard-size 2",
        "repack 1.tar -o {name}-%d.tar --shard-size 2",
        "repack 1.tar -o %d.tar --shard-size 2",
        "decode 1.tar -o a%d.tar --shard-size 2 --sequence",
        "encode 1.tar -o - --labels",
    ],
)
def test_what_cannot_work_is_refused_before_any_work(cli, words):
    pack("1.tar", samples(4))
    assert (cli(words).status, list(unpack("."))) == (2, ["1.tar"])


def test_class_folders_become_mixed_shards_and_a_list(cli):
    pack("photos", PHOTOS)
    assert cli(f"encode photos {LABELLED}").status == 0
    names = Path("shards/classes.txt").read_text().splitlines()
    assert names == ["Zebra", "cat", "dog"]
    assert labelled() == {key[:-4].replace(".", "_"): names.index(key.partition("/")[0]) for key in PHOTOS}
    assert all(Counter(labelled(it).values()) == {0: 1, 1: 2, 2: 3} for it in Path("shards").glob("*.tar"))


@pytest.mark.parametrize(("source", "wrapper"), [("in.zip", ""), ("in.zip", "data/photos/"), ("in.tar", "./photos/")])
def test_an_archive_gives_the_same_shards_as_its_folder(cli, source, wrapper):
    pack("photos", PHOTOS), pack(source, {wrapper + name: data for name, data in reversed(PHOTOS.items())})
    assert cli(f"encode photos {LABELLED}").status == 0
    expected = unpack("shards")
    shutil.rmtree("shards")
    assert (cli(f"encode {source} {LABELLED}").status, unpack("shards")) == (0, expected)


def test_an_empty_folder_in_a_zip_is_a_class_and_one_of_other_files_is_not(cli):
    folders = dict.fromkeys(["p/", "p/ant/", "p/cat/", "p/notes/"], b"")
    pack("in.zip", folders | {"p/cat/1.png": PICTURE, "p/dog/1.png": PICTURE, "p/notes/a.txt": b"a"})
    assert cli("encode in.zip -o out/ --labels").status == 0
    assert (Path("out/classes.txt").read_text(), Path("out/dog/1.cls").read_text()) == ("ant\ncat\ndog\n", "2")


def test_odd_files_among_the_classes(cli):
    others = {"cat/a.json": b"{}", "cat/a.cls": b"9", "cat/Thumbs.db": b"", "README": b"", ".cache/x.png": PICTURE}
    pictures = {
        "cat/a.png": PICTURE,
        "cat/a.jpg": PICTURE,
        "dog/deep/bare": PICTURE,
        "dog/bad.png": b"",
        "x.png": PICTURE,
    }
    pack("photos", others | pictures)
    Path("photos/cow").mkdir()
    result = cli("encode photos -o train.tar --labels")
    assert (result.status, "x.png: it is not in a class" in result.err, "and 3 more" in result.err) == (1, True, True)
    assert Path("train-classes.txt").read_text().split() == ["cat", "cow", "dog"]
    assert labelled("train.tar") == {"cat/a": 0, "cat/a_2": 0, "dog/deep/bare": 2}
    assert [name for name in unpack("train.tar") if name.endswith((".json", "bad.cls"))] == ["cat/a.json"]


def test_resuming_after_the_classes_have_changed_gives_the_shards_of_a_new_run(cli):
    pack("photos", PHOTOS)
    assert cli(f"encode photos {LABELLED}").status == 0
    assert "4 finished" in cli(f"encode photos {LABELLED} --resume").err
    Path("photos/ant").mkdir()
    assert cli(f"encode photos {LABELLED} --resume").status == 0
    assert labelled()["dog/photo_0"] == 3


def test_from_a_bucket_to_a_bucket(cli, tmp_path):
    root, memory = f"memory://{tmp_path.name}", fsspec.filesystem("memory")
    memory.pipe({f"{root}/photos/{name}": data for name, data in PHOTOS.items()})
    command = f"encode {root}/photos -o {root}/shards/train-%d.tar --shard-size 6 --labels --resume"
    assert cli(command).status == 0
    assert "4 finished" in cli(command).err
    assert (len(labelled(f"{root}/shards")), memory.cat(f"{root}/shards/train-classes.txt")) == (
        24,
        b"Zebra\ncat\ndog\n",
    )


@pytest.mark.slow
def test_the_example_runs_on_them(cli):
    pack("photos", PHOTOS)
    assert cli(f"encode photos {LABELLED}").status == 0
    assert 0 <= runpy.run_path(ROOT / "examples/classifier.py")["main"]("shards", epochs=1) <= 1


@pytest.mark.parametrize("source", ["photos", "photos.zip"])
def test_a_systems_folders_are_neither_classes_nor_samples(cli, source):
    hidden = ["cat/@eaDir/1.png/small.png", "..data/cat/1.png", "..2024_05_06_07_08_09.123/cat/1.png"]
    pack(source, dict.fromkeys(["cat/1.png", "owl/1.png", "lost+found/1.png", *hidden], PICTURE))
    Path("photos/@eaDir").mkdir(parents=True)
    assert "warning" not in cli(f"encode {source} -o a.tar --labels").err
    assert labelled("a.tar") == {"cat/1": 0, "owl/1": 1}


def test_the_webdataset_library_reads_a_class_named_like_its_own_metadata(cli):
    pack("photos", {"__background__/1.png": PICTURE, "cat/1.png": PICTURE})
    cli("encode photos -o a.tar --labels")
    with Path("a.tar").open("rb") as file:
        labels = [it["data"] for it in tar_file_iterator(file) if it["fname"].endswith(".cls")]
    assert (sorted(labels), Path("a-classes.txt").read_text()) == ([b"0", b"1"], "__background__\ncat\n")


def test_a_set_that_lacks_a_class_is_warned_about_and_can_follow_a_list(cli):
    pack("train", PHOTOS), pack("val", {"dog/1.png": PICTURE})
    assert "warning" not in cli("encode train -o [a]/train.tar --labels").err
    assert "add --classes [a]/train-classes.txt" in cli("encode val -o [a]/val.tar --labels").err
    assert cli("encode val -o [a]/val.tar --classes [a]/train-classes.txt --resume").status == 0
    assert (labelled("[a]/val.tar"), msdec.ArchiveDataset("[a]/val.tar").classes) == ({"dog/1": 2}, sorted(CLASSES))
    assert "warning" not in cli("encode train -o [a]/train.tar --labels").err


@pytest.mark.parametrize(("listed", "said"), [("cat", "the class 'dog'"), ("dog\ndog", "twice"), (None, "list: ")])
def test_a_list_of_classes_that_does_not_fit_is_refused(cli, listed, said):
    pack("in", {"val/dog/1.png": PICTURE} | ({"list": listed.encode()} if listed else {}))
    result = cli("encode in/val -o a.tar --classes in/list")
    assert (result.status, said in result.err, Path("a.tar").exists()) == (2, True, False)


def test_a_list_that_cannot_be_read_does_not_hide_a_later_one_that_differs(cli):
    pack("val", {"dog/1.png": PICTURE}), pack("out", {"a-classes.txt/file": b"", "b-classes.txt": b"cat\ndog\n"})
    assert "add --classes out/b-classes.txt" in cli("encode val -o out/val.tar --labels").err


@pytest.mark.parametrize("source", ["in", "in.tar", "in.zip"])
def test_a_run_that_stopped_between_a_picture_and_its_label_is_completed(cli, source):
    pack(source, {"cat/1.png": PICTURE, "cat/1.json": b"{}", "dog/2.png": b"bad", "dog/2.json": b"[]"})
    assert cli(f"encode {source} -o out/ --labels").status == 1
    whole = unpack("out")
    assert sorted(whole) == ["cat/1.cls", "cat/1.json", "cat/1.msh", "classes.txt"]
    Path("out/cat/1.cls").unlink()
    assert "2 skipped" in cli(f"encode {source} -o out/ --labels --resume").err
    assert unpack("out") == whole
