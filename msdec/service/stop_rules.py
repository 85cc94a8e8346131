"""When to tell a sensor that the rest of its frame is not wanted."""

import pkgutil
import re
import sys
from collections.abc import Callable
from pathlib import Path

from msdec.errors import SettingsError, describe
from msdec.service.live_frame import LiveFrame
from msdec.service.unchanged import Sensitivity, Unchanged

StopRule = Callable[[LiveFrame], bool]


def find_rule(name: str, sensitivity: str | None = None) -> StopRule | None:
    if name == "unchanged":
        return Unchanged(Sensitivity() if sensitivity is None else Sensitivity.parse(sensitivity))
    if sensitivity is not None:
        raise SettingsError("--sensitivity needs --stop unchanged")
    if name == "never":
        return None
    if match := re.fullmatch(r"after:([1-9]\d?)", name):
        return lambda frame: frame.header.subimages >= int(match[1])
    try:
        if callable(rule := _imported(name)):
            return rule
        cause = "not a function"
    except Exception as error:  # importing runs the user's code
        cause = describe(error)
    raise SettingsError(
        f"--stop must be never, after:K, unchanged or module:function, not {name!r} ({cause}); "
        "a module is looked for in the working folder, and among the installed packages"
    )


def _imported(name: str) -> object:
    """The working folder comes first for this one import, and then last, so that it hides nothing of msdec's."""
    folder = str(Path.cwd())
    sys.path.insert(0, folder)
    try:
        return pkgutil.resolve_name(name)
    finally:
        sys.path.remove(folder)
        sys.path.append(folder)
