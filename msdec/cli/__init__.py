"""The command line: parse, call the library, print. Commands import what they need when they run."""

import io
import sys
import warnings
from typing import Annotated, NoReturn

import typer

import msdec
from msdec.cli import codec, inspect, measure, sensor, serve, train
from msdec.errors import MsdecError, SettingsError, describe

app = typer.Typer(add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False, no_args_is_help=True)
app.command()(codec.encode)
app.command()(codec.decode)
app.command()(codec.repack)
app.command()(inspect.info)
app.command("eval")(measure.evaluate)
app.command()(measure.bench)
app.add_typer(train.app, name="train")
app.command()(serve.serve)
app.command()(codec.warm)
app.command()(sensor.send)
app.command()(sensor.import_chip)
app.command()(sensor.hdl)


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
    print(message if message.startswith("Usage:") else f"msdec: {message}", file=sys.stderr)
    sys.exit(status)


def main() -> None:
    """Run a command, and turn every expected failure into one line and an exit status."""
    warnings.formatwarning = lambda message, *_, **__: f"msdec: warning: {message}\n"
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # file names need not be text
    try:
        sys.exit(app(prog_name="msdec", standalone_mode=False))
    except typer.Abort:
        _leave("interrupted", 130)
    except typer.TyperException as error:
        _leave(error.format_message(), error.exit_code)
    except (MsdecError, OSError) as error:
        _leave(describe(error), 2 if isinstance(error, SettingsError) else 1)
    except MemoryError:
        _leave("out of memory", 1)
