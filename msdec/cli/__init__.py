"""The command line: parse, call the library, print. Commands import what they need when they run."""

import gc
import io
import re
import signal
import sys
import warnings
from typing import Annotated, NoReturn

import typer

import msdec
from msdec.cli import codec, inspect, measure, sensor, serve, train
from msdec.cli.help import Command
from msdec.errors import MsdecError, SettingsError, describe, printable
from msdec.files.places import at_home

_OBJECTS_BETWEEN_COLLECTIONS = 500_000
_INTERRUPTED = 130  # which is also what Typer returns for Ctrl-C

app = typer.Typer(add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False, no_args_is_help=True)
app.command(cls=Command)(codec.encode)
app.command(cls=Command)(codec.decode)
app.command(cls=Command)(codec.repack)
app.command(cls=Command)(inspect.info)
app.command("eval", cls=Command)(measure.evaluate)
app.command(cls=Command)(measure.bench)
app.add_typer(train.app, name="train")
app.command(cls=Command)(serve.serve)
app.command(cls=Command)(codec.warm)
app.command(cls=Command)(sensor.send)
app.command(cls=Command)(sensor.import_chip)
app.command(cls=Command)(sensor.hdl)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"msdec {msdec.__version__}")
        raise typer.Exit


@app.callback(context_settings={"help_option_names": ["-h", "--help"]})
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Encode and decode Microshift (.msh) images.

    Exit status: 0 done, 1 some input failed, 2 wrong usage.
    """


def _leave(message: str, status: int) -> NoReturn:
    print(message if message.startswith("Usage:") else f"msdec: {printable(message)}", file=sys.stderr)
    sys.exit(status)


def _arguments(words: list[str]) -> list[str]:
    """Expand each `~/` that the shell has left, and join the numbers of a region that come as four words."""
    at = words.index("--region") + 1 if "--region" in words else len(words)
    if sum(map(str.isdecimal, words[at : at + 4])) == 4:
        words = [*words[:at], ",".join(words[at : at + 4]), *words[at + 4 :]]
    return [re.sub(r"^(--[\w-]+=|-o)?(~/.*)", lambda it: (it[1] or "") + at_home(it[2]), word) for word in words]


def _interrupt(*_: object) -> NoReturn:
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # a second Ctrl-C ends it at once, as a kill would, which is safe
    raise KeyboardInterrupt


def main() -> None:
    """Run a command, and turn every expected failure into one line and an exit status."""
    warnings.formatwarning = lambda message, *_, **__: f"msdec: warning: {printable(str(message))}\n"
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # file names need not be text
    try:
        status = app(_arguments(sys.argv[1:]), prog_name="msdec", standalone_mode=False)
        if status == _INTERRUPTED:
            raise typer.Abort
        sys.exit(status)
    except (typer.Abort, KeyboardInterrupt):
        _leave("interrupted", _INTERRUPTED)
    except typer.TyperException as error:
        _leave(error.format_message(), error.exit_code)
    except (MsdecError, OSError) as error:
        _leave(describe(error), 2 if isinstance(error, SettingsError) else 1)
    except MemoryError:
        _leave("out of memory", 1)


def run() -> None:
    """Run `main` as a whole process. Collecting garbage among torch's objects would slow its start and its exit."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    is_heeded = signal.getsignal(signal.SIGINT) is signal.default_int_handler  # a shell's background job ignores it
    if is_heeded:
        signal.signal(signal.SIGINT, _interrupt)
    try:
        main()
    finally:
        if is_heeded:
            signal.signal(signal.SIGINT, signal.SIG_DFL)
        gc.freeze()
