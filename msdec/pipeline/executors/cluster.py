"""The Ray engine: the pipeline's own stages on Ray Data, which does all scheduling, back-pressure and retrying.

Tasks read and entropy-decode, actors hold a warm `Decoder` each, and the driver writes the results in order. Every
node must see the inputs, and any weights, at the same paths.
"""

import logging
import os
import pickle
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

from msdec.engine.options import DecoderOptions
from msdec.errors import MsdecError, SettingsError, describe
from msdec.files.folders import walk
from msdec.files.members import Input, file_member
from msdec.pipeline.decoding import Decode
from msdec.pipeline.executors.threads import CPU_CHUNK, DEVICE_CHUNK
from msdec.pipeline.items import Item, chunked, plan

_FILES_PER_TASK = 512
_BLOCK_BYTES = 1 << 20  # Ray's default of 128 MB would be minutes of decoding in one task

Batch = dict[str, np.ndarray]


def _pack(value: object) -> Batch:
    """One row. Ray stores columns in Arrow, which takes bytes but not our objects."""
    return {"item": np.array([pickle.dumps(value, pickle.HIGHEST_PROTOCOL)], object)}


def _unpack(batch: Batch) -> Any:
    return pickle.loads(batch["item"][0])


@dataclass(frozen=True)
class _Read:
    """Turns an archive, a file, or a run of a folder's files into chunks."""

    decode: Decode
    is_done: Callable[[str], bool]
    weight: int

    def __call__(self, batch: Batch) -> Iterator[Batch]:
        source = _unpack(batch)
        members = Input(source).members() if isinstance(source, Path) else (file_member(*it) for it in source)
        for chunk in chunked((plan(member, self.decode, self.is_done) for member in members), self.weight):
            yield _pack(chunk)


class Reconstruct:
    """The actor."""

    def __init__(self, decode: Decode, options: DecoderOptions) -> None:
        self._decode, self._decoder = decode, options.build()

    def __call__(self, batch: Batch) -> Batch:
        return _pack(self._decode.finish(_unpack(batch), self._decoder, 1))


def _sources(inputs: Sequence[Input], skip: Sequence[Path]) -> Iterator[Path | list[tuple[str, Path]]]:
    for source in inputs:
        if source.is_pipe:
            raise SettingsError("Ray's workers cannot read a pipe; save it to a file that they all see")
        if source.is_folder:
            files = walk(source.path.absolute(), skip)
            yield from iter(lambda: list(islice(files, _FILES_PER_TASK)), [])  # noqa: B023
        else:
            yield source.path.absolute()


def _start(address: str | None) -> Any:
    os.environ["RAY_USAGE_STATS_ENABLED"] = "0"
    if address is None:
        os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"  # on any system, keeps a lone node on loopback
    import ray

    local = {"include_dashboard": False, "_node_ip_address": "127.0.0.1"} if address is None else {}
    try:
        # With the dashboard off, Ray's API server only gathers usage statistics, and it asks the clouds' metadata
        # addresses about the machine even when reporting is off. No option leaves it out.
        with mock.patch("ray._private.node.Node.start_api_server"):
            ray.init(address or "local", log_to_driver=False, logging_level=logging.ERROR, **local)
    except (ConnectionError, ValueError) as error:
        raise SettingsError(f"cannot join Ray at {address}: {describe(error)}") from error
    context = ray.data.DataContext.get_current()
    context.execution_options.preserve_order = True
    context.target_max_block_size = _BLOCK_BYTES
    context.enable_progress_bars = context.print_on_execution_start = False
    logging.getLogger("ray.data").setLevel(logging.CRITICAL)
    return ray


def decode_on_ray(
    decode: Decode,
    options: DecoderOptions,
    inputs: Sequence[Input],
    skip: Sequence[Path],
    is_done: Callable[[str], bool],
    address: str | None,
) -> Iterator[Item]:
    """The finished items, in the order that the local engine gives them."""
    if options.device not in (None, "cpu", "cuda"):
        raise SettingsError("Ray assigns the GPUs, so --device must be cpu or cuda")
    options = replace(
        options,
        weights=options.weights and options.weights.absolute(),
        params=options.params and options.params.absolute(),
    )
    replace(options, device="cpu").build()  # bad options fail here, and not once in every actor
    if not (sources := [pickle.dumps(source) for source in _sources(inputs, skip)]):
        return
    ray = _start(address)
    try:
        resources = ray.cluster_resources()
        gpus = 0 if options.device == "cpu" else int(resources.get("GPU", 0))
        if options.device == "cuda" and not gpus:
            raise SettingsError("device 'cuda' is not available: the Ray cluster has no GPU")
        read = _Read(decode, is_done, DEVICE_CHUNK if gpus else CPU_CHUNK)
        # Unequal CPU shares keep Ray from fusing the stages, and so decoding a whole archive in one task.
        results = (
            ray.data.from_items(sources, override_num_blocks=len(sources))
            .map_batches(lambda batch: (yield from read(batch)), batch_size=1, num_cpus=0.1)
            .map_batches(lambda batch: _pack(decode.read_frames(_unpack(batch))), batch_size=1, num_cpus=0.4)
            .map_batches(
                Reconstruct,
                fn_constructor_args=(decode, replace(options, device="cuda" if gpus else "cpu")),
                batch_size=1,
                num_cpus=0.5,
                num_gpus=1 if gpus else 0,
                compute=ray.data.ActorPoolStrategy(size=gpus or max(int(resources["CPU"]), 1)),
            )
        )
        for batch in results.iter_batches(batch_size=1):
            yield from _unpack(batch)
    except ray.exceptions.RayError as error:
        raise MsdecError(f"Ray could not finish; --resume keeps what is done ({describe(error)})") from error
    finally:
        ray.shutdown()
