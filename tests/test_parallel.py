"""Threads, processes and Ray change the speed and nothing else."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from econml.inference import BootstrapInference

from econml_cqc import CQCLearner, datasets
from econml_cqc._designs import seed_noise
from econml_cqc._numeric.parallel import count_threads


def test_one_thread_and_two_agree():
    data = datasets.make("lognormal", 30_000, random_state=0)
    one, two = (
        CQCLearner(random_state=0, n_jobs=n_jobs)
        .fit(data.Y, data.T, X=data.X[:, :2], W=data.X[:, 2:])
        .effect_interval(data.X[:5000, :2], quantile=0.8, uniform=True)
        for n_jobs in (1, 2)
    )
    np.testing.assert_allclose(one, two, rtol=1e-9)


@pytest.mark.filterwarnings("ignore::econml_cqc.CQCWarning")
def test_repeats_side_by_side_are_those_that_take_turns(monkeypatch):
    monkeypatch.setattr(seed_noise, "_MOST_REPEATS", 4)
    data = datasets.make("ten_dim", 3000, random_state=0)
    one, two = (
        CQCLearner(random_state=0, cv=2, n_jobs=n_jobs).fit(data.Y, data.T, W=data.X)
        for n_jobs in (1, 2)
    )
    assert len(one.models_propensity) == len(two.models_propensity) > 2
    assert (one.ate_, one.ate_stderr_) == (two.ate_, two.ate_stderr_)


def test_bootstrap_draws_agree_across_processes():
    data = datasets.make("kinked", 400, random_state=0)
    one, two = (
        CQCLearner(random_state=0, n_jobs=n_jobs)
        .fit(data.Y, data.T, X=data.X, inference=BootstrapInference(4))
        .effect_interval(data.X[:5], y0=1)
        for n_jobs in (1, 2)
    )
    np.testing.assert_allclose(one, two, rtol=1e-9)


def test_a_worker_takes_only_its_share(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    assert [count_threads(n_jobs) for n_jobs in (-1, -2, 5, None)] == [3, 2, 5, 1]


def test_without_ray_the_error_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "ray", None)
    data = datasets.make("kinked", 200, random_state=0)
    with pytest.raises(ImportError, match="pip install"):
        CQCLearner(use_ray=True).fit(data.Y, data.T, X=data.X)


def settings_at_start(monkeypatch):
    """The arguments and surroundings with which a fit calls `ray.init`, which is not let run."""
    ray, seen = pytest.importorskip("ray"), {}

    def init(address=None, **arguments):
        config = Path.home() / "ray_bootstrap_config.yaml"
        seen.update(arguments, address=address, environment=dict(os.environ))
        seen.update(config=config.exists() and config.read_text())
        seen.update(outward=ray._private.ray_constants.ENABLE_RAY_CLUSTER)
        raise InterruptedError

    monkeypatch.setattr(ray, "init", init)
    monkeypatch.setattr(ray._private.services, "find_bootstrap_address", lambda _: None)
    data, before = datasets.make("kinked", 200, random_state=0), dict(os.environ)
    with pytest.raises(InterruptedError):
        CQCLearner(use_ray=True).fit(data.Y, data.T, X=data.X)
    assert dict(os.environ) == before
    return seen


@pytest.mark.parametrize("address", ["", "local"])
def test_a_ray_that_a_fit_starts_is_kept_on_this_machine(monkeypatch, address):
    monkeypatch.setenv("RAY_ADDRESS", address)
    seen = settings_at_start(monkeypatch)
    assert (seen["address"], seen["include_dashboard"], seen["outward"]) == ("local", False, False)
    assert seen["config"] == "provider: {type: local}\n"
    assert seen["environment"]["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] == "0"
    assert seen["environment"]["RAY_USAGE_STATS_ENABLED"] == "0"


def test_a_named_cluster_is_joined_as_the_user_set_it_up(monkeypatch):
    monkeypatch.setenv("RAY_ADDRESS", "127.0.0.1:6379")
    seen = settings_at_start(monkeypatch)
    assert seen["address"] is None
    assert seen["environment"] == dict(os.environ)


@pytest.mark.study
def test_ray_agrees_even_when_a_worker_is_killed(tmp_path):
    # These keep Ray on 127.0.0.1. They must precede `import ray`, hence the new process.
    (tmp_path / "ray_bootstrap_config.yaml").write_text("provider: {type: local}\n")
    environment = {
        **os.environ,
        "HOME": str(tmp_path),
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        "RAY_USAGE_STATS_ENABLED": "0",
    }
    environment.pop("RAY_ADDRESS", None)
    script = Path(__file__).with_name("on_ray.py")
    done = subprocess.run(
        [sys.executable, script, tmp_path],
        env=environment,
        capture_output=True,
        text=True,
        timeout=400,
    )
    assert done.returncode == 0, done.stderr
    assert "Ray agrees" in done.stdout
