"""Optional dependencies."""

from importlib.util import find_spec

from msdec.errors import MsdecError, SettingsError


def require(extra: str, *modules: str, needer: str = "this", error: type[MsdecError] = SettingsError) -> None:
    """Fail with the install command unless all `modules`, which come with `extra`, are there."""
    for module in modules:
        if find_spec(module) is None:
            raise error(f'{needer} needs {module}; in the msdec checkout, run: pip install ".[{extra}]"')
