"""Print the API reference from the docstrings: `python docs/write_reference.py > docs/reference.md`."""

import inspect
import re
import textwrap
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

from torch import nn

import msdec
from msdec.reconstruct.methods.base import Reconstructor

PREFACE = """# API reference

Every public name, made from the code by `docs/write_reference.py`. Start with [the guide](api.md), which has examples.
"""
OF_MODULES = ("forward", "pretrained", "load", "save", "constants")  # their other members are for the engine
SECTION = re.compile(r"^(Args|Attributes|Returns|Raises):\n((?: .*\n?)+)", re.MULTILINE)


def call_of(name: str, function: Callable[..., Any]) -> str:
    """Without the annotations, which name private modules."""
    signature = inspect.signature(function)
    parameters = [it.replace(annotation=it.empty) for it in signature.parameters.values() if it.name != "self"]
    shown = str(inspect.Signature(parameters))
    return name + re.sub(r"<\w+\.\w+: (.*?)>", r"\1", shown)  # an enum's member is given by its value


def text_of(thing: object) -> str:
    """The docstring, with its sections as Markdown."""

    def section(match: re.Match[str]) -> str:
        entries = textwrap.dedent(match[2])
        if match[1] == "Returns":
            return f"Returns: {entries}"
        return f"{match[1]}:\n\n" + re.sub(r"^([\w*]+): ", r"- `\1`: ", entries, flags=re.MULTILINE)

    return SECTION.sub(section, inspect.cleandoc(thing.__doc__ or "")).strip()


def members_of(kind: type) -> Iterator[str]:
    is_method = issubclass(kind, Reconstructor)
    for name, member in (vars(kind) | ({"forward": Reconstructor.forward} if is_method else {})).items():
        if name.startswith("_") or (issubclass(kind, nn.Module) and name not in OF_MODULES):
            continue
        if isinstance(member, property | cached_property):
            yield f"### `{kind.__name__}.{name}`\n\n{text_of(member)}"
        elif inspect.isroutine(member):
            yield f"### `{kind.__name__}.{call_of(name, getattr(kind, name))}`\n\n{text_of(getattr(kind, name))}"


def entry(name: str, thing: Any) -> Iterator[str]:
    yield f"## {name}"
    yield f"```text\n{textwrap.fill(call_of(name, thing), 110, subsequent_indent='    ')}\n```"
    yield text_of(thing)
    if inspect.isclass(thing):
        yield from members_of(thing)


def reference() -> str:
    parts, faults = [PREFACE], []
    for name in sorted(msdec.__all__, key=str.lower):
        thing = getattr(msdec, name)
        if inspect.isclass(thing) and issubclass(thing, Exception):
            bases = ", ".join(f"`{base.__name__}`" for base in thing.__bases__)
            faults.append(f"| `{name}` | {bases} | {text_of(thing).splitlines()[0]} |")
        elif inspect.ismodule(thing):
            parts += [f"## {name}", text_of(thing)]
            parts += [part for own in thing.__all__ for part in entry(f"{name}.{own}", getattr(thing, own))]
        else:
            parts += entry(name, thing)
    parts += ["## Errors and warnings", "\n".join(["| Name | Is a | Meaning |", "|---|---|---|", *faults])]
    return "\n\n".join(part.strip() for part in parts)


if __name__ == "__main__":
    print(reference())
