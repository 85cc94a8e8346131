"""The tests that need a GPU. They import little, so that they run on a machine's own Python; see `make gpu-report`."""

import io
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import torch
from archives import pack, unpack
from kernel_checks import CASES, check_descents, check_kernels, check_payloads, check_refiner
from PIL import Image
from support import METHODS, as_array, decoded, gap, scene

import msdec
from tools.gpu_report.material import picture as sample

pytestmark = [pytest.mark.cuda, pytest.mark.slow]


def photograph(grey=True):
    return sample(192, 192)[..., 1] if grey else sample(192, 192)


@pytest.mark.filterwarnings("error::msdec.MsdecWarning")
@pytest.mark.parametrize("method", METHODS)
def test_a_gpu_gives_the_cpus_pictures(method):
    from msdec.kernels.cuda import OPERATIONS
    from msdec.kernels.cuda.ans.decoding import decode_payloads

    for shape, *settings in CASES:
        check_kernels(OPERATIONS, scene(*shape), *settings, device="cuda", ragged=True)
        check_descents(OPERATIONS, scene(*shape), *settings, device="cuda", ragged=True)
    check_refiner(OPERATIONS, (14, 20, 4), (16, 16, 1), device="cuda", ragged=True)
    check_refiner(OPERATIONS, (14, 20, 1), (16, 16, 1), device="cuda", denoises=True)
    check_payloads(decode_payloads, "cuda")
    pictures = photograph(), photograph(), photograph(grey=False), scene(1, 1), scene(1100, 1000)
    streams = [msdec.encode(it, coder=coder) for it in pictures for coder in ("range", "ans")]
    for stream, picture in zip(streams, msdec.decode(streams, method, "cuda"), strict=True):
        assert picture.is_cuda
        assert gap(as_array(picture), decoded(stream, method)) <= 1


def test_a_thousand_calls_keep_no_memory():
    decoder, stream = msdec.Decoder("mrf", "cuda"), msdec.encode(photograph())
    decoder.decode(stream)
    before = torch.cuda.memory_allocated()
    for _ in range(1000):
        decoder.decode(stream)
    assert torch.cuda.memory_allocated() == before


def test_a_callers_own_stream():
    streams = [msdec.encode(scene(300, 300, seed=seed)) for seed in range(20)]
    with torch.cuda.stream(torch.cuda.Stream()):
        torch.cuda._sleep(10**8)  # so that uploads run well ahead of the solves
        pictures = [as_array(it) for it in [msdec.decode(stream, "mrf", "cuda") for stream in streams]]
    assert all(gap(picture, decoded(stream)) <= 1 for picture, stream in zip(pictures, streams, strict=True))


@pytest.mark.parametrize("method", METHODS)
def test_a_second_device(method):
    if torch.cuda.device_count() < 2:
        pytest.skip("needs two CUDA devices")
    picture = msdec.decode(stream := msdec.encode(photograph()), method, "cuda:1")
    assert (picture.device.index, torch.cuda.current_device()) == (1, 0)
    assert gap(as_array(picture), decoded(stream, method)) <= 1


@pytest.mark.filterwarnings("error::msdec.MsdecWarning")
def test_the_command_line_with_threads_and_tiles(cli):
    streams = {f"{n}.msh": msdec.encode(scene(60 + n, 300, seed=n), coder="ans") for n in range(300)}
    pack("in.tar", streams | {"large.msh": msdec.encode(scene(1500, 1400, 3), coder="ans", chroma="420")})
    assert "fused Triton kernels" in cli("decode in.tar -o gpu --format npy --device cuda --threads 4 --memory 64").err
    assert cli("decode in.tar -o cpu --format npy --device cpu").status == 0
    assert (
        max(
            gap(np.load(f"gpu/{name}"), np.load(f"cpu/{name}")) / (3 if "large" in name else 1)
            for name in unpack("cpu")
        )
        <= 1
    )


def test_the_service_on_a_gpu():
    for name in ("fastapi", "httpx", "uvicorn", "websockets"):
        pytest.importorskip(name)
    from serving import serving

    with serving("--device", "cuda") as server, ThreadPoolExecutor(8) as clients:
        assert "fused Triton kernels" in server.get("/healthz").json()["decoder"]
        stream = msdec.encode(photograph(), coder="ans")
        for answer in clients.map(lambda _: server.post("/v1/decode?format=npy", content=stream), range(32)):
            assert gap(np.load(io.BytesIO(answer.content)), decoded(stream)) <= 1


@pytest.mark.parametrize(
    "command", ["refiner --lite --steps 20", "refiner --rgb --steps 5", "mrf --bits 3 --updates 5"]
)
def test_a_few_steps_of_training(cli, command):
    Image.fromarray(photograph(grey=False)).save("a.png")
    assert cli(f"train {command} a.png -o result --device cuda").status == 0
    assert Path("result").stat().st_size > 1000
