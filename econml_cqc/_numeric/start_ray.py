"""Joining Ray, or starting one that stays on this machine. Ray's private names are confined here.

By default a new Ray listens on the machine's outward address. It also asks cloud metadata addresses
which cloud it is on, unless a file in the home folder says. No argument of `ray.init` turns either
off, so the environment is changed while Ray starts, and then put back. Ray's own processes keep the
temporary home folder, where they find the token that they share.
"""

import atexit
import os
import shutil
import site
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

_HOME = "USERPROFILE" if os.name == "nt" else "HOME"
_starting = threading.Lock()


def running_ray() -> Any:
    """The `ray` module: as it runs, joined to the cluster of `RAY_ADDRESS` or of `ray start`, or
    else started on 127.0.0.1."""
    import ray

    with _starting:
        if not ray.is_initialized():
            address = ray._private.services.get_ray_address_from_environment(None, None)
            if address in (None, "local"):
                _start_on_loopback(ray)
            else:
                ray.init()
    return ray


def _start_on_loopback(ray: Any) -> None:
    home = tempfile.mkdtemp(prefix="econml-cqc-ray-")
    atexit.register(shutil.rmtree, home, ignore_errors=True)
    Path(home, "ray_bootstrap_config.yaml").write_text("provider: {type: local}\n")
    for_ray = {
        _HOME: home,
        "PYTHONUSERBASE": site.getuserbase(),  # Ray itself may be installed under the real home
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        "RAY_USAGE_STATS_ENABLED": "0",
    }
    # Ray read the third variable when it was imported, which EconML does first.
    constants = ray._private.ray_constants
    listens_outward, constants.ENABLE_RAY_CLUSTER = constants.ENABLE_RAY_CLUSTER, False
    try:
        with _environment(for_ray):
            ray.init("local", include_dashboard=False)
    finally:
        constants.ENABLE_RAY_CLUSTER = listens_outward


@contextmanager
def _environment(settings: dict[str, str]) -> Iterator[None]:
    before = {name: os.environ[name] for name in settings if name in os.environ}
    os.environ.update(settings)
    try:
        yield
    finally:
        for name in settings.keys() - before.keys():
            os.environ.pop(name, None)
        os.environ.update(before)
