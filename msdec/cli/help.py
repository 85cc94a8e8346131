"""`--help` in plain text: options in groups, placeholders in words, and examples. Rich would slow every start."""

import inspect
from enum import Enum
from pathlib import Path
from typing import Any, get_args, get_type_hints

from typer.core import TyperCommand

_GROUPS = {
    "Quality and size": "bits block overflow coder chroma grey icc metadata",
    "Reading images": "bayer input_bits raw_size raw_packing raw_stride raw_rows raw_matrix raw_video_range",
    "The decoded picture": "method methods subimages allow_partial region format demosaic weights params",
    "Many inputs": "include exclude keep_times shard_size labels classes resume report engine ray_address",
    "Devices and limits": "device threads memory max_pixels sensor_memory max_body queue_pixels max_sensors timeout",
}
_GROUP_OF = {name: heading for heading, names in _GROUPS.items() for name in names.split()}
_FEWEST_TO_GROUP = 9
_EXAMPLES = "Examples:"  # in a command's docstring, before its last lines
_PLACEHOLDERS = {int: "N", float: "X", Path: "PATH"}


class Command(TyperCommand):
    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        return ["[OPTIONS]", *(_argument_name(it) for it in self.params if it.param_type_name == "argument")]

    def format_help_text(self, ctx: Any, formatter: Any) -> None:
        formatter.write_paragraph()
        with formatter.indentation():
            formatter.write_text(inspect.cleandoc(self.help or "").partition(_EXAMPLES)[0])

    def format_options(self, ctx: Any, formatter: Any) -> None:
        parameters, kinds = self.get_params(ctx), get_type_hints(self.callback)
        sections: dict[str, list[tuple[str, str]]] = {heading: [] for heading in ("Arguments", "Options", *_GROUPS)}
        for it in parameters:
            if it.param_type_name == "argument":
                sections["Arguments"].append((_argument_name(it), getattr(it, "help", None) or ""))
            else:
                is_grouped = len(parameters) >= _FEWEST_TO_GROUP and not _is_training_option(ctx, it)
                heading = _GROUP_OF.get(str(it.name), "Options") if is_grouped else "Options"
                sections[heading].append(_option_row(it, kinds.get(str(it.name))))
        for heading, rows in sections.items():
            if rows:
                with formatter.section(heading):
                    formatter.write_dl(rows)

    def format_epilog(self, ctx: Any, formatter: Any) -> None:
        examples = (self.help or "").partition(_EXAMPLES)[2].strip().splitlines()
        formatter.write(f"\n{_EXAMPLES}\n" + "".join(f"  {line.strip()}\n" for line in examples))


def _is_training_option(ctx: Any, option: Any) -> bool:
    """These names mean something else to a trainer."""
    return " train " in ctx.command_path and option.name in ("bits", "block", "weights", "resume")


def _argument_name(argument: Any) -> str:
    return argument.metavar or argument.name.upper()


def _option_row(option: Any, kind: Any) -> tuple[str, str]:
    names, text = ", ".join(sorted(option.opts, key=len)), option.help or ""
    if option.secondary_opts:
        names += f" / {option.secondary_opts[0]}"
    if option.is_flag:
        is_choice = option.secondary_opts and option.default is not None
        default = (option.opts if option.default else option.secondary_opts)[0] if is_choice else None
    else:
        names, default = f"{names} {option.metavar or _placeholder(kind)}", option.default
    if option.required:
        return names, f"{text}  [required]"
    shows_default = isinstance(default, str | int | float | Path) and "[default:" not in text
    return names, f"{text}  [default: {default}]".strip() if shows_default else text


def _placeholder(kind: Any) -> str:
    """For a value of that type, which may be optional or a list."""
    if parts := get_args(kind):
        return _placeholder(parts[0])
    if isinstance(kind, type) and issubclass(kind, Enum):
        return "|".join(it.value for it in kind)
    return _PLACEHOLDERS.get(kind, "TEXT")
