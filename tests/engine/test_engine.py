"""Batches, tiles, memory, cancelling and several devices."""

import contextlib
import gc
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
from archives import pack, unpack
from hypothesis import given
from hypothesis import strategies as st
from stand_ins import DecodesPayloads, Diary, stand_in
from support import METHODS, as_array, gap, scene

import msdec
from msdec.engine import catalogue
from msdec.engine.batch_size import FEWEST_STRIPES
from msdec.engine.catalogue import Catalogue
from msdec.engine.device_call import DeviceCall
from msdec.engine.devices import CPU
from msdec.engine.engine import Engine
from msdec.engine.fleet import Fleet
from msdec.engine.host_call import HostCall
from msdec.engine.job import Job, prepare
from msdec.engine.request import Request
from msdec.engine.threads import pool_of
from msdec.engine.transfer import hand_over
from msdec.entropy.subimages import Subimages
from msdec.files.members import Member
from msdec.format.container import write_stream
from msdec.format.source import parse
from msdec.kernels.cpu.planes import cached_by_width
from msdec.pipeline import decoding
from msdec.pipeline.decoding import Decode
from msdec.pipeline.planning import plan

STREAMS = [msdec.encode(scene(100, 110, seed=seed)) for seed in range(3)]
SHORTAGES = [
    torch.OutOfMemoryError(),
    MemoryError(),
    RuntimeError("DefaultCPUAllocator: can't allocate memory: you tried to allocate 9 bytes"),
    RuntimeError("cuDNN error: CUDNN_STATUS_ALLOC_FAILED"),
    RuntimeError("cuDNN error: CUDNN_STATUS_INTERNAL_ERROR_DEVICE_ALLOCATION_FAILED"),
    RuntimeError("CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate(handle)`"),
    RuntimeError("CUDA error: out of memory"),
    RuntimeError("MPS backend out of memory (MPS allocated: 9 GB)"),
]


def decode(engine, streams, method="mrf", **options):
    request = replace(Request.checked(method, **options), kernels="torch")
    jobs = [prepare(stream, request) for stream in streams]
    engine.decode(jobs, to_host=True)
    return jobs


sizes = st.lists(st.tuples(st.integers(1, 45), st.integers(1, 45), st.integers(1, 12)), min_size=2, max_size=5)


@given(sizes, st.sampled_from(METHODS), st.sampled_from([None, "rgb", "420", "GRBG"]), st.booleans())
def test_a_picture_in_a_batch_of_mixed_sizes_and_prefixes_is_as_it_is_alone(sizes, method, layout, demosaic):
    streams = []
    for height, width, count in sizes:
        options = {"GRBG": {"bayer": layout}, "420": {"chroma": layout}}.get(layout, {})
        whole = msdec.encode(scene(height, width, 3 if layout in ("rgb", "420") else 1), **options)
        streams.append(whole[: parse(whole).ends[min(count, 9)]])
    options = {"allow_partial": True, "demosaic": demosaic}
    for stream, together in zip(streams, decode(stand_in(), streams, method, **options), strict=True):
        # In 4:2:0 it is each of Y, Cb and Cr that may be off by one.
        assert gap(together.pixels, msdec.decode(stream, method, "cpu", **options)) <= (3 if layout == "420" else 1)


def test_a_batch_has_one_copy_each_way_and_is_collected_after_the_next_is_queued():
    engine = stand_in()
    streams = [msdec.encode(scene(40 + index, 48 - index)) for index in range(6)]
    pictures = decode(engine, streams, memory=3 * 48 * 48 * 96)
    assert engine._link.entries == ["upload", "download", "upload", "download", "wait", "wait"]
    assert all(it.pixels.untyped_storage().nbytes() == it.pixels.numel() for it in pictures)


@pytest.mark.parametrize(
    ("count", "memory", "launches"), [(FEWEST_STRIPES - 1, None, []), (40, None, [40]), (40, 1_000_000, [20, 20])]
)
def test_ans_has_batches_of_its_own_within_the_budget_and_few_stripes_stay_on_the_host(count, memory, launches):
    engine = stand_in(DecodesPayloads)
    streams = [msdec.encode(scene(20 + index, 9), coder="ans") for index in range(count - 1)]
    engine.catalogue.streams = streams = [*streams, msdec.encode(scene(90, 140, 3), coder="ans", chroma="420")]
    pictures = decode(engine, streams, "fast", memory=memory)
    assert engine.catalogue.launches == launches
    assert max(gap(it.pixels, own) for it, own in zip(pictures, msdec.decode(streams, "fast", "cpu"), strict=True)) <= 1


def test_a_stream_that_the_device_finds_fault_with_is_decoded_by_the_host():
    engine, stream = stand_in(DecodesPayloads), msdec.encode(scene(20, 20), coder="ans")
    engine.catalogue.streams, engine.catalogue.faults = [stream] * 20, {stream}
    with pytest.warns(msdec.MsdecWarning, match="refuses streams that are valid"):
        jobs = decode(engine, [stream] * 20, "fast")
    assert all(gap(it.pixels, msdec.decode(stream, "fast", "cpu")) <= 1 for it in jobs)


def test_an_archives_chunks_for_a_gpu_have_enough_stripes():
    stream, stage = msdec.encode(scene(512, 512), coder="ans"), Decode(Request(), devices="cuda")
    members = (
        Member(f"{n}.{kind}", "", lambda data=data: data)
        for n in range(2000)
        for kind, data in (("msh", stream), ("cls", b"1"))
    )
    *chunks, _ = stage.chunks(plan(it, stage.inputs) for it in members)
    assert min(sum(item.is_input for item in chunk) for chunk in chunks) >= 256


def test_threads_that_start_together_load_weights_once(monkeypatch):
    loads, load, together = [], catalogue.load_weights, threading.Barrier(8)
    monkeypatch.setattr(catalogue, "load_weights", lambda *it: loads.append(time.sleep(0.05)) or load(*it))
    engine = Engine(CPU)
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda _: (together.wait(), decode(engine, STREAMS[:1], "neural")), range(8)))
    assert len(loads) == 1


def test_a_picture_keeps_only_its_own_memory():
    assert all(it.untyped_storage().nbytes() == it.numel() for it in msdec.decode(STREAMS, device="cpu"))


@pytest.mark.parametrize("shortage", SHORTAGES, ids=lambda it: str(it)[:30])
def test_out_of_memory_halves_the_batch_and_then_the_tile(monkeypatch, shortage):
    expected, launch, attempts, room = msdec.decode(STREAMS, device="cpu"), HostCall._queue, [], 7000

    def cramped(call, batch):
        attempts.append(len(batch))
        if sum(piece.tile.pixels for piece in batch) > room:
            raise shortage
        return launch(call, batch)

    monkeypatch.setattr(HostCall, "_queue", cramped)
    assert max(map(gap, msdec.decode(STREAMS, device="cpu"), expected)) <= 1
    assert attempts[:2] == [3, 1]
    room = 0
    with pytest.raises(msdec.LimitError, match="out of memory"):
        msdec.decode(STREAMS, device="cpu")


def test_out_of_memory_while_demosaicing_is_recovered_from():
    class Cramped(Catalogue):
        def solver(self, request, header):
            solver = super().solver(request, header)

            def demosaic(mosaic, *more):
                if mosaic.numel() > 20_000:
                    raise torch.OutOfMemoryError
                return solver.operations.demosaic(mosaic, *more)

            return replace(solver, operations=replace(solver.operations, demosaic=demosaic))

    stream = msdec.encode(scene(200, 200), bayer="RGGB")
    (picture,) = decode(stand_in(Cramped), [stream], demosaic=True)
    assert gap(picture.pixels, msdec.decode(stream, device="cpu", demosaic=True)) <= 1


@pytest.mark.parametrize("memory", [None, 2_000_000])
def test_no_room_for_one_output_fails_that_picture_alone(monkeypatch, memory):
    empty = torch.empty

    def cramped(shape, *more, **options):
        if shape == (1, 200, 200):
            raise torch.OutOfMemoryError
        return empty(shape, *more, **options)

    monkeypatch.setattr(torch, "empty", cramped)
    large, small = decode(stand_in(), [msdec.encode(scene(200, 200)), STREAMS[0]], memory=memory)
    assert (large.error.code, small.pixels.shape) == ("over_limit", (1, 100, 110))


def test_another_fault_is_raised_and_marks_a_device_that_no_longer_works(monkeypatch):
    def broken(*_):
        raise RuntimeError("CUDA error: an illegal memory access was encountered")

    monkeypatch.setattr(DeviceCall, "_queue", broken)
    engine = stand_in()
    for fault in (None, "illegal memory access"):
        monkeypatch.setattr("msdec.engine.engine.fault_of", lambda _, fault=fault: fault)
        with pytest.raises(RuntimeError, match="illegal"):
            decode(engine, STREAMS)
        assert engine.fault == fault


def test_abandoned_work_ends_at_the_next_unit():
    engine, prepared = stand_in(), prepare(msdec.encode(scene(300, 300)), Request(memory=1_000_000, kernels="torch"))
    with pytest.raises(ZeroDivisionError):
        engine.decode([prepared], between_units=lambda: 1 / (2 - engine._link.entries.count("upload")))
    assert engine._link.entries.count("upload") == 2


def test_a_fleet_passes_over_a_busy_engine_and_a_failed_one():
    entered, release, takers = threading.Event(), threading.Event(), []

    class StandIn:
        def __init__(self, name, fault=None):
            self.name, self.fault, self.device, self.is_host = name, fault, name, False

        def decode(self, *_, **__):
            takers.append(self.name)
            if self.name == "slow":
                entered.set()
                release.wait(60)

    fleet, streams = (
        Fleet([StandIn("failed", "gone"), StandIn("slow"), StandIn("quick")]),
        [prepare(STREAMS[0], Request())],
    )
    first = threading.Thread(target=fleet.decode, args=[streams])
    first.start()
    assert entered.wait(60)
    for _ in range(3):
        fleet.decode(streams)
    assert takers == ["slow", *["quick"] * 3]
    release.set()
    first.join()


def test_the_command_shares_an_archive_out_and_hints_at_repacking_once(cli, monkeypatch):
    pack("in.tar", {f"{index}.msh": STREAMS[index % 3] for index in range(12)})
    cli("decode in.tar -o one.tar --method heuristic")
    engines = {name: stand_in(DecodesPayloads) for name in ("cuda:0", "cuda:1")}
    monkeypatch.setenv("MSDEC_KERNELS", "torch")
    monkeypatch.setattr("msdec.engine.devices.find_device", str)
    monkeypatch.setattr("msdec.engine.fleet.engine_for", engines.get)
    monkeypatch.setattr(decoding, "_fleet", cache(decoding._fleet.__wrapped__))
    monkeypatch.setattr("msdec.engine.batch_size._DEVICE_BATCH", 20_000)
    monkeypatch.setattr("msdec.pipeline.account._HINT_AFTER", 50_000)
    result = cli("decode in.tar -o two.tar --method heuristic --device cuda:0,cuda:1 --threads 1")
    assert unpack("two.tar") == unpack("one.tar")
    assert [engine._link.entries.count("upload") for engine in engines.values()] == [3, 3]
    assert result.err.count("msdec repack") == 1
    assert "on cpu with the PyTorch fallback, and" in result.err
    monkeypatch.setattr(DecodesPayloads, "payload_decoder", lambda *_: None)
    assert "repack" not in cli("decode in.tar -o three.tar --method heuristic --device cuda:0 --threads 1").err


def test_a_picture_from_another_thread_is_ordered_against_the_takers_stream(monkeypatch, tmp_path):
    order = []

    class Ready:
        def wait(self, stream):
            order.append(f"{stream} waits")

    monkeypatch.setattr(torch.cuda, "current_stream", lambda _: threading.current_thread().name)
    monkeypatch.setattr(torch.Tensor, "record_stream", lambda _, stream: order.append(f"{stream} holds"), raising=False)
    monkeypatch.setattr(Diary, "mark", lambda _: Ready(), raising=False)
    monkeypatch.setattr(Ready, "synchronize", lambda _: None, raising=False)
    monkeypatch.setenv("MSDEC_KERNELS", "torch")
    monkeypatch.setattr(decoding, "_fleet", lambda *_: Fleet([stand_in()]))
    (tmp_path / "a.msh").write_bytes(STREAMS[0])
    ((_, picture),) = msdec.decode_archive(tmp_path, device="cpu", threads=2)
    taker = threading.current_thread().name
    assert order == [f"{taker} waits", f"{taker} holds"]
    assert np.array_equal(as_array(hand_over(picture, None)), as_array(msdec.decode(STREAMS[0], device="cpu")))


def test_a_refused_stream_and_its_companions_are_freed_without_the_collector():
    parser = parse(STREAMS[0])
    invalid = write_stream(parser.header, [b"\xff" * 1000] * 9)

    def alive():
        pool_of(2).submit(int).result()  # a helper that was never needed leaves the queue before this does
        return sum(type(it) in (Job, Subimages) for it in gc.get_objects())

    gc.collect()
    gc.disable()
    try:
        before = alive()
        for source in (invalid, [STREAMS[0], invalid], [STREAMS[0], STREAMS[0][:9]]):
            with contextlib.suppress(msdec.MsdecError):  # `pytest.raises` would keep the traceback in a cycle
                msdec.decode(source, device="cpu", threads=2)
                pytest.fail("the stream was not refused")
        assert alive() == before
    finally:
        gc.enable()


def test_the_lines_of_wide_pictures_are_not_cached():
    made = []
    line = cached_by_width(made.append)
    for width in (100, 100, 100_000, 100_000):
        line(width)
    assert made == [100, 100_000, 100_000]
