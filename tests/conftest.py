"""Fixtures for every folder."""

import pytest

from econml_cqc._designs import seed_noise


@pytest.fixture
def two_repeats_at_most(monkeypatch, request):
    """For quick tests of something else: `mc_iters="auto"` takes every step, but stops at 2 and not
    at 20. Studies keep the real cap."""
    if not request.node.get_closest_marker("study"):
        monkeypatch.setattr(seed_noise, "_MOST_REPEATS", 2)
