"""The emulated camera, from its source to pictures."""

import subprocess

import pytest
from support import program

import msdec
from firmware import FIRMWARE
from msdec.format.header import MAGIC

pytestmark = pytest.mark.slow

CAMERA = FIRMWARE / "examples/qemu_camera"


def test_its_frames_decode(tmp_path):
    program("qemu-system-arm"), program("arm-none-eabi-gcc")
    subprocess.run([program("make"), "-C", CAMERA, f"OUT={tmp_path}"], check=True, timeout=200, capture_output=True)
    streams = [MAGIC + it for it in (tmp_path / "serial.bin").read_bytes().split(MAGIC)[1:]]
    headers = [msdec.info(it) for it in streams]
    assert {(it.width, it.height, it.coder, it.complete) for it in headers} == {(320, 240, "micro", True)}
    assert (len(headers), len({it.margin for it in headers})) == (18, 9)
    picture = msdec.decode(streams[0], "mrf", "cpu")[0].numpy()
    assert msdec.encode(picture, coder="micro", frame=0) == streams[0]
    assert picture[:40].mean() > 190 > 130 > picture[150:180, :190].mean()  # sky and hills


def test_it_names_the_packages_that_are_missing(tmp_path):
    command = [program("make"), "-C", CAMERA, f"OUT={tmp_path}"]
    done = subprocess.run(command, env={"PATH": str(tmp_path)}, capture_output=True, text=True)
    assert done.returncode
    assert "apt-get install qemu-system-arm gcc-arm-none-eabi" in done.stderr
