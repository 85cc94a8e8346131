"""The C library against the Python encoder, on the host and on emulated Arm cores."""

import random
import subprocess

import numpy as np
import pytest
from support import PATTERNS, noise, photograph, pieces, program, scene

import msdec
from firmware import FIRMWARE, LAYOUTS, POOL_TOO_SMALL, SOURCES, STRICT, EmulatedProgram, HostProgram, Job
from msdec.entropy.micro.arithmetic import payload_of
from msdec.format.container import stop_after, write_stream
from msdec.format.source import parse
from tools import firmware_tables

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module", params=["host", "cortex-m4", "cortex-m0plus"])
def driver(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("driver")
    return HostProgram(folder) if request.param == "host" else EmulatedProgram(folder, request.param)


def random_jobs(count, seed, least=1):
    rng, photo = random.Random(seed), np.tile(photograph(), 2)
    for number in range(count):
        width, height = (rng.randint(least, least + rng.choice([4, 30, 90])) for _ in range(2))
        layout = rng.choice(["grey", "yuyv", *LAYOUTS[:-1]])
        shape = height, 4 * -(-width // 2) if layout == "yuyv" else width
        speckled = np.where(noise(*shape, seed=number) < 128, 0, 255).astype(np.uint8)
        flat = np.full(shape, rng.randrange(256), np.uint8)
        lines = rng.choice([photo[: shape[0], : shape[1]], scene(*shape, seed=number), noise(*shape), speckled, flat])
        frame = rng.choice([None, rng.randrange(9), rng.randrange(1 << 32)])
        yield Job(lines.tobytes(), width, height, layout, rng.randint(2, 4), frame=frame, piece=rng.choice([1, 7, 999]))


def in_python(job):
    dump = {"raw_size": (job.width, job.height), "raw_packing": "yuyv" if job.layout == "yuyv" else "raw8"}
    bayer = job.layout if job.layout in PATTERNS else None
    return msdec.encode(job.data, job.bits, coder="micro", bayer=bayer, frame=job.frame, **dump)


def first_subimages(stream, count):
    parser = parse(stream)
    return write_stream(parser.header, parser.payloads[:count])


@pytest.mark.one_in(3)
def test_its_streams_are_pythons(driver):
    jobs = list(random_jobs(400, 0))
    for job, result in zip(jobs, driver.run(jobs), strict=True):
        header, first, *later = pieces(in_python(job))
        assert result.messages == [header + first, *later], job[1:]


def test_a_small_pool_keeps_the_first_subimages_within_its_size(driver):
    rng, kept = random.Random(1), set()
    jobs = [it._replace(pool=rng.randrange(len(in_python(it)) * 3 // 2)) for it in random_jobs(300, 1, least=20)]
    for job, result in zip(jobs, driver.run(jobs), strict=True):
        whole, count = in_python(job), max(result.subimages, 0)
        kept.add(result.subimages)
        assert result.stream == (first_subimages(whole, count) if count else b"")
        assert len(result.stream) <= job.pool
        # Blocks waste little: one more subimage would have come close to the pool's size. Final zeros take room too.
        assert count == 9 or len(first_subimages(whole, count + 1)) > 0.85 * job.pool - 100
    assert kept == {POOL_TOO_SMALL, *range(1, 10)}


def test_it_codes_only_the_subimages_that_are_asked_for(driver):
    jobs = [job._replace(subimages=1 + index % 9) for index, job in enumerate(random_jobs(90, 2))]
    assert [it.stream for it in driver.run(jobs)] == [first_subimages(in_python(it), it.subimages) for it in jobs]


def test_it_stops_between_subimages(driver):
    jobs = [job._replace(stop_after=1 + index % 9) for index, job in enumerate(random_jobs(27, 3))]
    for job, result in zip(jobs, driver.run(jobs), strict=True):
        assert result.stream == stop_after(in_python(job), parse(in_python(job)), job.stop_after)


def test_carries_pass_through_runs_of_ones_and_final_zeros_are_dropped(driver):
    codes = [
        [0x1234, *[0xFFFF] * 70, 0x10005],
        [0xFFFF, 0xFFFF, 7],
        [0x00FF, 0xFFFF, 0x10000, *[0] * 300],
        [3, 0x1FFFF, 0xFFFF],
        [0, 0],
        *[[0x0100]] * 4,
    ]
    words = [(t, word, 2, at == len(code) - 1) for t, code in enumerate(codes) for at, word in enumerate(code)]
    expected = msdec.wrap_payloads([payload_of(code) for code in codes], 99, 99, coder="micro")
    assert driver.wrap_words(words, 99, 99, pool=2000) == expected
    assert parse(expected).payloads[2] == b"\x01"


def test_the_widest_line_and_a_long_flat_run(driver):
    jobs = [Job(bytes(65535) + noise(3, 65535).tobytes(), 65535, 4, frame=2, pool=1 << 19)]
    assert driver.run(jobs)[0].stream == in_python(jobs[0])


def test_the_generated_tables_are_not_stale():
    stale = [
        name
        for name, text in firmware_tables.generated_files().items()
        if (FIRMWARE / "src" / name).read_text() != text
    ]
    assert not stale, "run python -m tools.firmware_tables"


def test_it_needs_no_heap_divider_or_writable_global(tmp_path):
    command = [program("arm-none-eabi-gcc"), "-mcpu=cortex-m0plus", "-mthumb", "-O2", "-r", "-nostdlib", *STRICT]
    subprocess.run([*command, *SOURCES, "-o", tmp_path / "all.o"], check=True)
    symbols = [
        line.split()[-2:]
        for line in subprocess.check_output(["arm-none-eabi-nm", tmp_path / "all.o"], text=True).splitlines()
    ]
    assert {name for kind, name in symbols if kind == "U"} <= {"memcpy", "memset"}
    assert {kind.upper() for kind, _ in symbols} == {"U", "T", "R"}


def test_settings_that_a_program_does_not_name_cost_no_flash(tmp_path):
    command = [program("arm-none-eabi-gcc"), "-mcpu=cortex-m4", "-mthumb", "-O2", "-nostartfiles", *STRICT]
    command += ["-ffunction-sections", "-fdata-sections", "-Wl,--gc-sections,-e,encode"]
    subprocess.run([*command, *SOURCES, FIRMWARE / "examples/whole_frame.c", "-o", tmp_path / "program"], check=True)
    names = set(subprocess.check_output(["arm-none-eabi-nm", tmp_path / "program"], text=True).split())
    assert {"msh_3_bits", "msh_grey"} <= names
    assert not names & {"msh_2_bits", "msh_4_bits", "push_yuyv", "push_mosaic", "msh_plane_push_alternate"}


def test_it_builds_with_cmake(tmp_path):
    subprocess.run([program("cmake"), "-S", FIRMWARE, "-B", tmp_path], check=True, capture_output=True)
    subprocess.run(["cmake", "--build", tmp_path], check=True, capture_output=True)
    assert list(tmp_path.glob("libmsh.a"))
    assert "-O2" in (tmp_path / "CMakeFiles/msh.dir/flags.make").read_text()
