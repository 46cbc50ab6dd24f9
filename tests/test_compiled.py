"""Kernels work, and are cached where they can be, when the package's folder cannot be written."""

import importlib.util
import sys

import numba
import pytest

SOURCE = """
from econml_cqc._numeric.compiled import kernel

@kernel
def double(value):
    return 2 * value
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the user's cache is found by XDG rules")
@pytest.mark.parametrize("user_can_write", [True, False])
def test_a_read_only_install_works(user_can_write, tmp_path, monkeypatch):
    # A file in a folder's place stops even root, whom permissions do not.
    for name in ("__pycache__", "blocked"):
        (tmp_path / name).touch()
    (tmp_path / "installed.py").write_text(SOURCE)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / ("cache" if user_can_write else "blocked")))

    def cache_hits():
        spec = importlib.util.spec_from_file_location("installed", tmp_path / "installed.py")
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "installed", module)
        spec.loader.exec_module(module)
        assert module.double(21) == 42
        return sum(module.double.stats.cache_hits.values())

    assert [cache_hits(), cache_hits()] == [0, user_can_write]
