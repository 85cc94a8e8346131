"""Starting or joining Ray, without its usage probe.

With the dashboard off, Ray's API server only gathers usage statistics, and it asks the clouds' metadata addresses
about the machine even when reporting is off. No option leaves it out, so the method that starts it is replaced for as
long as `ray.init` runs.
"""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from msdec.errors import SettingsError, describe

PROBE_STARTER = "start_api_server"


def probe_owner() -> type:
    """Return the class whose `PROBE_STARTER` starts the probe."""
    owner = getattr(import_module("ray._private.node"), "Node", None)
    if owner is None or not callable(getattr(owner, PROBE_STARTER, None)):
        raise SettingsError("this release of Ray has moved its usage probe, so msdec cannot stop it; install another")
    return owner


@contextmanager
def without_usage_probe() -> Iterator[None]:
    owner = probe_owner()
    original = getattr(owner, PROBE_STARTER)
    setattr(owner, PROBE_STARTER, lambda *_, **__: None)
    try:
        yield
    finally:
        setattr(owner, PROBE_STARTER, original)


def start_ray(address: str | None) -> Any:
    """Return the `ray` module, joined to the cluster at `address`, or to a new one on loopback."""
    os.environ["RAY_USAGE_STATS_ENABLED"] = "0"
    os.environ["RAY_DISABLE_FAILURE_SIGNAL_HANDLER"] = "1"  # which would answer SIGTERM with a dump of the stack
    if address is None:
        os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"  # on any system, keeps a single node on loopback
    import ray

    local = {"include_dashboard": False, "_node_ip_address": "127.0.0.1"} if address is None else {}
    try:
        with without_usage_probe():
            ray.init(address or "local", log_to_driver=False, logging_level=logging.ERROR, **local)
    except SettingsError:
        raise
    except (ConnectionError, ValueError) as error:
        raise SettingsError(f"cannot join Ray at {address}: {describe(error)}") from error
    return ray
