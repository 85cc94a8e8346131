"""Changing a stream's coder."""

import io
import json
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from archives import pack, unpack
from forging import assemble
from hypothesis import given
from reference_decoder import records
from support import ALL_CODERS, GOLDEN, cases, photograph, scene

import msdec

STREAM = msdec.encode(photograph())


@given(cases(30, (2, 3, 4), (3,)))
def test_it_gives_the_bytes_that_encode_would(case):
    pixels, options = case
    stream = msdec.encode(pixels, **options)
    for coder in (it for it in ALL_CODERS if it != "micro" or options["overflow"] == "carry"):
        assert msdec.repack(stream, coder) == msdec.encode(pixels, **options | {"coder": coder})


def test_optional_fields_survive_and_a_stopped_stream_stays_stopped():
    header, *payloads = records((GOLDEN / "stopped-with-profile.msh").read_bytes())
    stream = assemble([header + b"\x63\2\0\0\0hi", *payloads, None])
    repacked = msdec.repack(io.BytesIO(stream))
    assert msdec.info(repacked) == replace(msdec.info(stream), coder="ans")
    assert next(records(repacked)).endswith(b"\x63\2\0\0\0hi")
    assert torch.equal(msdec.decode(repacked), msdec.decode(stream))


def test_a_setting_that_ans_lacks_is_left_with_a_warning():
    stream = msdec.encode(scene(9, 9), 6)
    with pytest.warns(msdec.MsdecWarning, match="left as range"):
        assert msdec.repack(stream) == stream


def test_a_cut_stream_and_a_faulty_coder_are_refused(monkeypatch):
    with pytest.raises(msdec.TruncatedError):
        msdec.repack(STREAM[:-1])
    other = list(records(msdec.encode(255 - photograph(), coder="ans")))[1:]
    monkeypatch.setattr("msdec.encoder.repack.encode_levels", lambda *_: other)
    with pytest.raises(msdec.MsdecError, match="did not survive"):
        msdec.repack(STREAM)


def test_the_command(cli):
    members = {"a.msh": STREAM, "a.cls": b"1", "b.msh": STREAM[:-1], "c.msh": msdec.encode(scene(9, 9), block=2)}
    pack("in.tar", members)
    result = cli("repack in.tar -o out.zip --report report")
    assert unpack("out.zip") == {"a.msh": msdec.repack(STREAM), "a.cls": b"1", "c.msh": members["c.msh"]}
    assert (result.status, "in.tar:b.msh: cut" in result.err, "c.msh: warning: left as" in result.err) == (
        1,
        True,
        True,
    )
    assert f"{len(STREAM) - len(msdec.repack(STREAM)):,} bytes saved" in result.err
    lines = map(json.loads, Path("report").read_text().splitlines())
    assert [line["status"] for line in lines] == ["ok", "failed", "copied"]
    assert "3 skipped" in cli("repack in.tar -o out.zip --resume").err
