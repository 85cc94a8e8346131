"""A data set that one can train on."""

import copy
import pickle
import runpy
import warnings

import pytest
import torch
import webdataset
from archives import pack
from pictures import saved
from support import GOLDEN, ROOT, noise, scene
from torch.utils.data import DataLoader

import msdec

STREAMS = [msdec.encode(scene(12 + seed, 15, seed=seed)) for seed in range(4)]
KEYS = [f"{shard}/{index}" for shard in range(3) for index in range(8)]


@pytest.fixture
def shards(tmp_path):
    for shard in range(3):
        members = {}
        for index in range(8):
            own = {"cls": b"%d" % index, "msh": STREAMS[index % 4], "json": b'{"a": 1}', "seg.png": b"mask"}
            members |= {f"{shard}/{index}.{extension}": data for extension, data in own.items()}
        pack(tmp_path / f"s-{shard:02}.tar", members)
    (tmp_path / "README.txt").write_text("shards")
    return tmp_path


@pytest.mark.parametrize("pattern", ["", "s-*.tar", "s-{00..02}.tar"])
def test_folders_globs_and_braces_give_names_and_pictures(shards, pattern):
    names, pictures = zip(*msdec.ArchiveDataset(shards / pattern, "fast"), strict=True)
    assert list(names) == [f"{key}.msh" for key in KEYS]
    assert torch.equal(pictures[1], msdec.decode(STREAMS[1], "fast", "cpu"))


def test_a_stray_stream_hides_no_shard_beside_it(shards):
    (shards / "loose.msh").write_bytes(STREAMS[0])
    assert [name for name, _ in msdec.ArchiveDataset(shards)] == [f"{key}.msh" for key in [*KEYS, "loose"]]


def test_finding_nothing_is_an_error(tmp_path):
    with pytest.warns(msdec.MsdecWarning, match="no .msh stream"), pytest.raises(msdec.ArchiveError, match="no valid"):
        list(msdec.ArchiveDataset(tmp_path))


def test_an_epoch_without_a_sound_sample_is_an_error_and_a_share_without_one_is_not(shards):
    options = {"weights": GOLDEN / "tiny-rgb.safetensors", "on_error": id}
    with pytest.raises(msdec.ArchiveError, match=r"no valid sample.*s-00.tar:0/0.msh: the weights"):
        list(msdec.ArchiveDataset(shards, "neural", **options))
    pack(shards / "t.tar", {"bad.msh": b"bad"})
    errors = []
    assert list(msdec.ArchiveDataset(shards, rank=3, world_size=4, on_error=errors.append)) == []
    assert len(errors) == 1


@pytest.mark.parametrize("decode", [True, False])
def test_whole_samples_less_any_with_a_bad_member(shards, decode):
    pack(
        shards / "t.tar", {"a.msh": STREAMS[0][:-1], "a.cls": b"1", "b.msh": STREAMS[0], "b.cls": b"one", "c.cls": b"1"}
    )
    errors = []
    samples = list(msdec.ArchiveDataset(shards, samples=True, decode=decode, on_error=errors.append))
    assert ([it["__key__"] for it in samples], [it.code for it in errors]) == (KEYS, ["truncated", "bad_archive"])
    stream = samples[5].pop("msh")
    assert samples[5] == {"__key__": "0/5", "cls": 5, "json": {"a": 1}, "seg.png": b"mask"}
    assert torch.equal(stream, msdec.decode(STREAMS[1], device="cpu")) if decode else stream == STREAMS[1]


@pytest.mark.parametrize(("ranks", "workers"), [(2, 0), (2, 2), (4, 2)])
@pytest.mark.filterwarnings("error::msdec.MsdecWarning")
def test_ranks_and_workers_yield_each_sample_once(shards, ranks, workers):
    keys = []
    for rank in range(ranks):
        dataset = msdec.ArchiveDataset(shards, samples=True, decode=False, shuffle=5, rank=rank, world_size=ranks)
        keys += [it["__key__"] for it in DataLoader(dataset, None, num_workers=workers) if len(it) == 5]
    assert sorted(keys) == KEYS


def test_the_order_follows_the_seed_and_the_epoch_even_in_persistent_workers(shards):
    def orders(seed):
        dataset = msdec.ArchiveDataset(shards, "heuristic", shuffle=True, seed=seed)
        loader = DataLoader(dataset, None, num_workers=1, persistent_workers=True)
        return [dataset.set_epoch(epoch) or tuple(name for name, _ in loader) for epoch in (0, 1, 0)]

    first, second, again = orders(0)
    assert first == again
    assert len({first, second, orders(1)[0], tuple(sorted(first))}) == 4


def test_a_decoder_for_webdataset(shards):
    pipeline = webdataset.WebDataset(str(shards / "s-00.tar"), shardshuffle=False).decode(
        msdec.WebDatasetDecoder("fast")
    )
    picture, label = list(pipeline.to_tuple("msh", "cls"))[2]
    assert (label, torch.equal(picture, msdec.decode(STREAMS[2], "fast", "cpu"))) == (2, True)


@pytest.mark.slow
def test_the_example_learns(tmp_path):
    for shard in range(2):
        members = {}
        for index in range(32):
            stripes = noise(30 + index, 1, seed=index).repeat(40, 1)
            members |= {
                f"{index}.msh": msdec.encode(stripes.T if index % 2 else stripes),
                f"{index}.cls": b"%d" % (index % 2),
            }
        pack(tmp_path / f"{shard}.tar", members)
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        assert runpy.run_path(ROOT / "examples/classifier.py")["main"](str(tmp_path), 2, 14) > 0.9


@pytest.mark.parametrize(
    ("names", "words", "count"),
    [
        ("0.msh 1.cls 0.cls 1.msh", "be adjacent", 2),
        ("0.msh 0.msh", "has come before", 2),
        ("0.msh in.tar", "in an archive", 1),
    ],
)
def test_what_a_shard_would_lose_is_remarked_on(tmp_path, names, words, count):
    pack(tmp_path / "a.tar", [(name, msdec.encode(scene(9, 9)) if "msh" in name else b"1") for name in names.split()])
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert len(list(msdec.ArchiveDataset(tmp_path / "a.tar", samples=True, decode=False))) == count
    assert any(words in str(it.message) for it in caught)


def test_a_folder_of_shards_with_a_stray_stream_and_an_earlier_servers_frames(tmp_path):
    stream, frames = msdec.encode(scene(9, 9)), [f"20260101T120000.00000{n}Z-abcdef" for n in range(2)]
    pack(tmp_path / "0.tar", {"1.msh": stream, "2.msh": stream})
    pack(tmp_path / "porch", {f"{name}.msh": stream for name in frames})
    samples = list(msdec.ArchiveDataset(tmp_path, samples=True, decode=False))
    assert samples == [{"__key__": key, "msh": stream} for key in ["1", "2", *(f"porch/{it}" for it in frames)]]
    assert len(list(msdec.decode_archive(tmp_path, "fast", "cpu"))) == 4


def test_a_transform_gets_each_picture_or_its_region(shards):
    assert {it for _, it in msdec.ArchiveDataset(shards, "fast", transform=len)} == {1}
    samples = msdec.ArchiveDataset(shards, "fast", samples=True, region=(1, 1, 4, 5), transform=lambda it: it.shape)
    assert {(it["msh"], it["seg.png"]) for it in samples} == {((1, 4, 5), b"mask")}
    with pytest.raises(msdec.SettingsError, match="transform"):
        msdec.ArchiveDataset(shards, decode=False, transform=len)


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda it: pickle.loads(pickle.dumps(it))])
def test_a_copy_follows_its_own_epoch_in_persistent_workers(shards, copied):
    original = msdec.ArchiveDataset(shards, decode=False, shuffle=True)
    dataset, first = copied(original), list(original)
    loader = DataLoader(dataset, None, num_workers=1, persistent_workers=True)
    orders = [dataset.set_epoch(epoch) or [tuple(it) for it in loader] for epoch in (0, 1)]
    assert orders[0] == first == list(original) != orders[1]


@pytest.mark.parametrize(("told", "count"), [({}, 1), ({"rank": 1, "world_size": 2}, 0), ({"world_size": 1}, 0)])
def test_in_a_process_group_it_warns_once_unless_it_is_told_its_rank(shards, monkeypatch, told, count):
    dataset = msdec.ArchiveDataset(shards, decode=False, **told)
    monkeypatch.setattr(torch.distributed, "is_initialized", lambda: True)
    monkeypatch.setattr(torch.distributed, "get_world_size", lambda: 2)
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert list(dataset) == list(dataset)
    assert ["world_size" in str(it.message) for it in caught] == [True] * count


def batches_by_rank(shards, ranks, workers, **options):
    options |= {"samples": True, "decode": False, "shuffle": True, "world_size": ranks, "on_error": id}
    datasets = [msdec.ArchiveDataset(shards, rank=rank, **options) for rank in range(ranks)]
    loaders = [DataLoader(it, 2, num_workers=workers, collate_fn=list) for it in datasets]
    return [[[sample["__key__"] for sample in batch] for batch in loader] for loader in loaders]


@pytest.mark.parametrize(("ranks", "workers"), [(2, 0), (3, 2), (30, 0)])
def test_equal_shares_have_every_sample_and_as_many_batches(shards, ranks, workers):
    pack(shards / "short.tar", {"x.msh": STREAMS[0]})
    batches = batches_by_rank(shards, ranks, workers, equal_shares=True)
    keys = [key for own in batches for batch in own for key in batch]
    assert len({tuple(map(len, own)) for own in batches}) == 1
    assert (sorted(set(keys)), len(keys)) == ([*KEYS, "x"], -(-25 // ranks) * ranks)


@pytest.mark.parametrize(("equal_shares", "count"), [(True, 7), (9, 9)])
def test_shares_stay_equal_despite_bad_samples(shards, equal_shares, count):
    pack(shards / "bad.tar", {f"{index}.msh": b"bad" for index in range(4)})
    assert [sum(map(len, own)) for own in batches_by_rank(shards, 4, 0, equal_shares=equal_shares)] == [count] * 4
    with pytest.raises(msdec.ArchiveError, match="no valid sample"):
        batches_by_rank(shards / "bad.tar", 1, 0, equal_shares=equal_shares)


@pytest.mark.parametrize("output", ["shards/%05d.tar", "shards/v2-train%03d-of-9.tar", "shards/all.zip", "shards/"])
def test_classes_come_from_the_list_beside_the_shards(cli, output):
    pack("photos", {f"{name}/{n}.png": saved(scene(9, 9), "PNG") for name in ("dog", "émeu", "cat") for n in range(2)})
    assert cli(f"encode photos -o {output} --labels {'--shard-size 4' * ('%' in output)}").status == 0
    dataset = msdec.ArchiveDataset("shards/", samples=True, decode=False)
    assert dataset.classes == ["cat", "dog", "émeu"]
    assert all(it["__key__"].startswith(dataset.classes[it["cls"]]) for it in dataset)


def test_it_has_a_length_and_classes_only_where_they_are_known(shards):
    unknown = msdec.ArchiveDataset(shards, decode=False)
    with pytest.raises(TypeError, match="equal_shares"):
        len(DataLoader(unknown))
    assert (bool(unknown), unknown.classes, len(list(unknown))) == (True, None, 24)
    counted = msdec.ArchiveDataset(shards, decode=False, equal_shares=True, rank=1, world_size=5)
    assert (len(counted), len(list(counted)), len(DataLoader(counted, 2))) == (5, 5, 3)
    assert len(msdec.ArchiveDataset(shards, equal_shares=100)) == 100


@pytest.mark.one_in(5)
@pytest.mark.parametrize(("workers", "persistent"), [(0, False), (2, False), (2, True)])
@pytest.mark.parametrize("equal_shares", [False, True])
@pytest.mark.filterwarnings("error::msdec.MsdecWarning")
def test_reshuffling_gives_each_sample_once_though_one_rank_looks_ahead(shards, workers, persistent, equal_shares):
    options = {"samples": True, "decode": False, "reshuffle": True, "world_size": 2, "equal_shares": equal_shares}
    loaders = [
        DataLoader(
            msdec.ArchiveDataset(shards, rank=rank, **options), None, num_workers=workers, persistent_workers=persistent
        )
        for rank in range(2)
    ]
    next(iter(loaders[0]))
    epochs = [tuple(sample["__key__"] for loader in loaders for sample in loader) for _ in range(3)]
    assert (len(set(epochs)), [sorted(it) for it in epochs]) == (3, [KEYS] * 3)


@pytest.mark.parametrize(("told", "count"), [(False, 1), (True, 0)])
def test_a_shuffled_order_that_never_changes_is_warned_of_once(shards, told, count):
    dataset = msdec.ArchiveDataset(shards, decode=False, shuffle=True)
    with warnings.catch_warnings(record=True, action="always") as caught:
        for _ in range(3):
            assert len(dataset.set_epoch(0) or list(dataset) if told else list(dataset)) == 24
    assert ["reshuffle=True" in str(it.message) for it in caught] == [True] * count


@pytest.mark.parametrize("options", [{"shuffle": 5}, {"shuffle": 5, "reshuffle": True}])
def test_short_epochs_reach_the_end_of_a_long_shard(tmp_path, options):
    pack(tmp_path / "a.tar", {f"{number}.msh": STREAMS[0] for number in range(100)})
    dataset = msdec.ArchiveDataset(tmp_path, decode=False, equal_shares=20, **options)
    epochs = [dataset.set_epoch(epoch * ("reshuffle" not in options)) or dict(dataset) for epoch in range(15)]
    assert {len(it) for it in epochs} == {20}
    assert len(set().union(*epochs)) > 95


def test_it_shuffles_where_there_is_no_shared_memory(shards, monkeypatch):
    def refuse(_):
        raise RuntimeError("unable to open shared memory object")

    monkeypatch.setattr(torch.Tensor, "share_memory_", refuse)
    dataset = msdec.ArchiveDataset(shards, decode=False, shuffle=True)
    assert len({dataset.set_epoch(epoch) or tuple(dataset) for epoch in range(2)}) == 2
