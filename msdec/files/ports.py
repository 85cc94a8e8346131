"""Opening standard input, a named pipe or a device, any of which may be a camera's serial port."""

import os
import sys
from pathlib import Path
from typing import IO


def open_port(path: Path | None) -> IO[bytes]:
    """Open it for reading; None is standard input. A serial port is set to raw mode, or it would edit the bytes."""
    file = sys.stdin.buffer if path is None else open(path, "rb", opener=_without_taking_control)  # noqa: SIM115
    if _is_serial_port(file):
        import termios
        import tty

        tty.setraw(file.fileno(), termios.TCSANOW)
    return file


def _without_taking_control(path: str, flags: int) -> int:
    return os.open(path, flags | getattr(os, "O_NOCTTY", 0))


def _is_serial_port(file: IO[bytes]) -> bool:
    """Any terminal is one but the user's own, which raw mode would leave without Ctrl-C."""
    if os.name != "posix" or not file.isatty():
        return False
    try:
        os.tcgetpgrp(file.fileno())
    except OSError:
        return True
    return False
