"""Cut, damaged and oversized streams."""

import struct
import sys

import pytest
import torch
from forging import assemble
from reference_decoder import records
from support import ALL_CODERS, pieces, python, scene

import msdec

STREAM = msdec.encode(scene(20, 20))
HEADER, *PAYLOADS = records(STREAM)


@pytest.mark.parametrize("coder", ALL_CODERS)
@pytest.mark.parametrize("stopped", [False, True])
def test_every_cut_and_every_flip_is_refused(coder, stopped):
    data = msdec.encode(scene(14, 13), coder=coder)
    data = assemble([*list(records(data))[:4], None]) if stopped else data
    for length in range(len(data)):
        with pytest.raises(msdec.TruncatedError):
            msdec.decode(data[:length])
    for bit in range(8 * len(data)):
        flipped = bytearray(data)
        flipped[bit // 8] ^= 1 << bit % 8
        with pytest.raises((msdec.NotAStreamError, msdec.NewerVersionError) if bit < 40 else msdec.DamagedError):
            msdec.decode(flipped)


@pytest.mark.parametrize("at", range(1, 9))
@pytest.mark.parametrize("fault", ["dropped", "repeated", "swapped", "foreign"])
def test_a_misplaced_segment_is_caught_and_the_rest_is_saved(fault, at):
    parts, whole = pieces(STREAM), at - 1 + (fault == "repeated")
    other = pieces(msdec.encode(scene(20, 20, seed=1)))[at]
    middle = {"dropped": [], "repeated": [parts[at]] * 2, "swapped": [parts[at + 1], parts[at]], "foreign": [other]}[
        fault
    ]
    data = b"".join(parts[:at] + middle + parts[at + 1 + (fault == "swapped") :])
    with pytest.raises(msdec.DamagedError):
        msdec.decode(data)
    assert msdec.info(data, allow_partial=True).subimages == whole
    if whole:
        assert torch.equal(msdec.decode(data, allow_partial=True), msdec.decode(STREAM, subimages=whole))


def test_a_stopped_stream_is_valid_and_surplus_bytes_are_not():
    stopped = assemble([HEADER, *PAYLOADS[:3], None])
    header = msdec.info(stopped)
    assert (header.subimages, header.stopped, header.complete) == (3, True, False)
    assert torch.equal(msdec.decode(stopped), msdec.decode(STREAM, subimages=3))
    for data in (stopped + b"\0", STREAM + b"\0", assemble([HEADER, None]), assemble([HEADER, *PAYLOADS, None])):
        with pytest.raises(msdec.DamagedError):
            msdec.info(data)


def test_the_container_adds_under_128_bytes():
    assert len(STREAM) - sum(map(len, PAYLOADS)) == 123


def test_unknown_optional_fields_are_skipped():
    assert torch.equal(msdec.decode(assemble([HEADER + b"\x63\2\0\0\0hi", *PAYLOADS])), msdec.decode(STREAM))


@pytest.mark.parametrize("at", [8, 11, 12, 13])
def test_unknown_codes_mean_a_newer_version(at):
    with pytest.raises(msdec.NewerVersionError):
        msdec.info(assemble([HEADER[:at] + b"\x63" + HEADER[at + 1 :], *PAYLOADS]))


def test_a_wrong_payload_under_a_right_checksum_is_damage():
    data = assemble([HEADER, *PAYLOADS[:4], PAYLOADS[4][:2], *PAYLOADS[5:]])
    with pytest.raises(msdec.DamagedError, match="subimage 5"):
        msdec.decode(data)
    assert torch.equal(msdec.decode(data, allow_partial=True), msdec.decode(STREAM, subimages=4))


@pytest.mark.parametrize("size", [(100_000, 100_000), (2**32 - 1, 1)])
def test_a_huge_header_is_refused_before_any_segment(size):
    with pytest.raises(msdec.LimitError):
        msdec.ProgressiveDecoder().feed(assemble([struct.pack("<II", *size) + HEADER[8:]]))


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limit on memory")
def test_billions_of_pixels_are_refused_under_a_two_gigabyte_cap():
    stream = assemble([struct.pack("<II", 60_000, 60_000) + HEADER[8:], *PAYLOADS])
    code = f"""
import resource, msdec
calls = [(msdec.info, {stream}), (msdec.decode, {stream}), (msdec.encode, b"P6 60000 60000 255 abc")]
resource.setrlimit(resource.RLIMIT_DATA, (2 << 30, 2 << 30))
for function, data in calls:
    try:
        function(data)
    except msdec.LimitError as error:
        print(error.code)
"""
    assert python(code).split() == ["over_limit"] * 3


def test_max_pixels_moves_the_limit():
    assert msdec.info(assemble([struct.pack("<II", 16000, 16000) + HEADER[8:]]), allow_partial=True).width == 16000
    with pytest.raises(msdec.LimitError, match="max_pixels"):
        msdec.decode(STREAM, max_pixels=399)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_fuzzing_with_bounds_checks():
    code = "from fuzz import fuzz; outcomes = fuzz(0, cases=4000); print(outcomes.total(), *outcomes)"
    assert {"4000", "decoded", "damaged", "bad_weights"} <= set(
        python(code, NUMBA_BOUNDSCHECK="1", NUMBA_OPT="1").split()
    )
