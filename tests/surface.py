"""The public surface as plain data: names, signatures, flags and routes.

`python tests/surface.py > tests/golden/surface-VERSION.json` records a release.
"""

import inspect
import json
from dataclasses import fields, is_dataclass
from enum import EnumType
from typing import get_args, get_type_hints

import torch
import typer

import msdec
from msdec.cli import app
from msdec.service.app import router


def plain(value):
    return json.loads(json.dumps(value, default=str))


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    return {
        it.name: {
            "kind": it.kind.name,
            "position": index if it.kind is it.POSITIONAL_OR_KEYWORD else None,
            "required": it.default is it.empty and it.kind not in (it.VAR_KEYWORD, it.VAR_POSITIONAL),
            "default": None if it.default is it.empty else repr(it.default),
        }
        for index, it in enumerate(parameters)
    }


def members(kind):
    names = {name for owner in kind.__mro__ if owner.__module__.startswith("msdec") for name in vars(owner)}
    if issubclass(kind, torch.nn.Module):  # its other members are for the engine
        names &= {"__init__", "forward", "pretrained", "load", "save", "constants"}
    found = {field.name: {} for field in fields(kind)} if is_dataclass(kind) else {}
    for name in sorted(names):
        if not name.startswith("_") or name in ("__init__", "__call__", "__iter__"):
            member = getattr(kind, name)
            found.setdefault(name, signature(member) if inspect.isroutine(member) and callable(member) else {})
    return found


def public_name(value):
    if inspect.ismodule(value):
        return {name: public_name(getattr(value, name)) for name in value.__all__}
    if not inspect.isclass(value):
        return signature(value)
    if issubclass(value, BaseException):
        return {"code": getattr(value, "code", None), "bases": {it.__name__: {} for it in value.__mro__}}
    return members(value)


def choices(annotation):
    if isinstance(annotation, EnumType):
        return [it.value for it in annotation]
    return [choice for part in get_args(annotation) for choice in choices(part)]


def flag(parameter, annotation):
    return {
        "required": parameter.required,
        "default": plain(parameter.default),
        "spellings": {it: {} for it in (*parameter.opts, *parameter.secondary_opts) if it.startswith("-")},
        "choices": {it: {} for it in choices(annotation)},
    }


def commands(command, name="msdec"):
    hints = get_type_hints(inspect.unwrap(command.callback)) if command.callback else {}
    found = {name: {max(it.opts, key=len): flag(it, hints.get(it.name)) for it in command.params}}
    for child_name, child in getattr(command, "commands", {}).items():
        found |= commands(child, f"{name} {child_name}")
    return found


def routes():
    found = {}
    for route in router.routes:
        query = {
            it.name: {"required": it.field_info.is_required(), "default": plain(it.field_info.default)}
            for it in route.dependant.query_params
        }
        found |= {f"{method} {route.path}": query for method in getattr(route, "methods", ["WEBSOCKET"])}
    return found


def surface():
    return {
        "names": {name: public_name(getattr(msdec, name)) for name in msdec.__all__},
        "commands": commands(typer.main.get_command(app)),
        "routes": routes(),
    }


def breaks(released, current, path=""):
    """What a program written against `released` could trip over: anything gone or changed, or newly required."""
    if path.endswith("/required") and released is True:  # what had to be given may become optional
        return []
    if not isinstance(released, dict):
        return [] if released == current else [f"{path} was {released!r} and is {current!r}"]
    faults = [f"{path}/{key} is gone" for key in released.keys() - current.keys()]
    for key in released.keys() & current.keys():
        faults += breaks(released[key], current[key], f"{path}/{key}")
    added = [key for key in current.keys() - released.keys() if isinstance(current[key], dict)]
    return faults + [f"{path}/{key} is new and required" for key in added if current[key].get("required") is True]


if __name__ == "__main__":
    print(json.dumps(surface(), sort_keys=True, separators=(",", ":")))
