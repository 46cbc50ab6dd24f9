"""Cached kernels follow their source, and work when their folder cannot be written."""

import importlib
import sys
import tempfile

import numba
import pytest

from econml_cqc._numeric.compiled import kernel

KERNELS = """
from econml_cqc._numeric.compiled import kernel
from installed import helpers
from installed.helpers import OFFSET, TABLE, scaled

@kernel
def answer(value):
    return scaled(value) + OFFSET + TABLE[0] + helpers.one() + helpers.another_kernel()
"""
HELPERS = """
import numpy as np
from econml_cqc._numeric.compiled import inline, kernel

OFFSET, TABLE, FACTOR = 100, np.array([200]), 2

@inline
def scaled(value):
    return _factor() * value

@inline
def _factor():
    return FACTOR + 0

@inline
def one():
    return 1

@kernel
def another_kernel():
    return 5
"""
ANSWER = 2 * 21 + 100 + 200 + 1 + 5


@pytest.fixture
def package(tmp_path, monkeypatch):
    folder = tmp_path / "installed"
    folder.mkdir()
    for name, source in {"__init__": "", "kernels": KERNELS, "helpers": HELPERS}.items():
        (folder / f"{name}.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    return folder


def run_afresh():
    """The kernel's answer after a new import, and whether its code came from the cache."""
    try:
        answer = importlib.import_module("installed.kernels").answer
        return answer(21), bool(answer.stats.cache_hits)
    finally:
        for name in ("installed", "installed.kernels", "installed.helpers"):
            sys.modules.pop(name, None)


@pytest.mark.parametrize(
    ("old", "new", "rise"),
    [
        ("* value", "* value * value", 2 * 21 * 20),
        ("FACTOR + 0", "FACTOR + 1", 21),
        ("]), 2", "]), 3", 21),
        ("100", "101", 1),
        ("200", "201", 1),
        ("return 1", "return 2", 1),
        ("return 5", "return 6", 1),
    ],
    ids=["helper", "its helper", "its constant", "constant", "array", "attribute", "kernel"],
)
def test_a_change_in_another_file_reaches_a_cached_kernel(package, old, new, rise):
    assert run_afresh() == (ANSWER, False)
    (package / "helpers.py").write_text(HELPERS.replace(old, new))
    assert [run_afresh(), run_afresh()] == [(ANSWER + rise, False), (ANSWER + rise, True)]


def test_a_change_that_the_kernel_does_not_use_keeps_its_code(package):
    run_afresh()
    (package / "helpers.py").write_text("UNUSED = 1\n" + HELPERS)
    assert run_afresh() == (ANSWER, True)


def test_kernels_run_as_python_for_a_debugger(monkeypatch):
    monkeypatch.setattr(numba.config, "DISABLE_JIT", True)
    assert kernel(run_afresh) is run_afresh


@pytest.mark.skipif(sys.platform != "linux", reason="the user's cache is found by XDG rules")
@pytest.mark.parametrize("user_can_write", [True, False])
def test_a_read_only_install_works(package, tmp_path, user_can_write):
    # A file in a folder's place stops even root, whom permissions do not.
    (package / "__pycache__").touch()
    if not user_can_write:
        (tmp_path / "cache").touch()
    assert [run_afresh(), run_afresh()] == [(ANSWER, False), (ANSWER, user_can_write)]


@pytest.mark.parametrize("folder", ["", "numba"], ids=["beside the source", "NUMBA_CACHE_DIR"])
def test_code_compiled_by_another_user_is_read(package, tmp_path, monkeypatch, folder):
    monkeypatch.setattr(numba.config, "CACHE_DIR", folder and str(tmp_path / folder))
    run_afresh()

    def refuse(*_, **__):
        raise PermissionError

    # This is how numba finds out whether it can write to a folder.
    monkeypatch.setattr(tempfile, "TemporaryFile", refuse)
    assert run_afresh() == (ANSWER, True)
    (package / "helpers.py").write_text(HELPERS.replace("100", "101"))
    assert run_afresh() == (ANSWER + 1, False)
