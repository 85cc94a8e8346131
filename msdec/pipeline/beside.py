"""Where `decode` writes when it is given no output: beside its inputs, under a name that nothing has yet."""

import os
from collections.abc import Sequence
from pathlib import Path

from msdec.errors import SettingsError
from msdec.files.inputs import Input, LocalInput, find_inputs
from msdec.pipeline.routes import NAME

_MARK = "-decoded"


def output_beside(names: Sequence[str], suffix: str, resume: bool) -> tuple[list[str], str]:
    """Return the inputs and the output of a run whose pictures have this suffix. Raises if that would replace anything.

    `photo.msh` gives `photo.png`, `a.tar` gives `a-decoded.tar`, and `frames/` gives `frames-decoded/`. A folder of
    shards gives a folder of shards.
    """
    inputs = find_inputs(names)
    for source in inputs:
        if isinstance(source, LocalInput):
            source.path.stat()  # a missing input must not be taken for a single stream
    templates = {_template_for(source, suffix) for source in inputs}
    template = templates.pop()
    if templates or template is None:
        raise SettingsError("give an output with -o; there is no default for these inputs")
    outputs = [template.replace(NAME, source.stem) for source in inputs]
    if not resume and (taken := next((it for it in outputs if os.path.lexists(it.removesuffix("/"))), None)):
        raise SettingsError(f"{taken} exists; name the output with -o, which may replace it")
    if len(inputs) > 1:
        return list(names), template
    shards = inputs[0].shards()
    if inputs[0].is_folder and inputs[0] not in shards:
        return [shard.location for shard in shards], f"{outputs[0]}{NAME}.tar"
    return list(names), outputs[0]


def _template_for(source: Input, suffix: str) -> str | None:
    if not isinstance(source, LocalInput):
        return None
    is_plain = source.path.name not in ("", "..")
    folder = (source.path if is_plain else source.path.resolve()).parent
    ending = f"{_MARK}/" if source.is_folder else f"{_MARK}.tar" if source.is_archive else suffix
    return f"{Path(folder, NAME)}{ending}"
