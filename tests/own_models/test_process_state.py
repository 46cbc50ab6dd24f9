"""Settings reach every worker, and a fit leaves none behind."""

import os
import pickle
import subprocess
import sys
from importlib.metadata import requires
from pathlib import Path

import joblib
import lightgbm
import numpy as np
import pytest
from packaging.requirements import Requirement
from packaging.version import Version
from sklearn import config_context, get_config
from sklearn.linear_model import LinearRegression, LogisticRegression

from econml_cqc._numeric.parallel import Workers

pytestmark = pytest.mark.usefixtures("two_repeats_at_most")


class NeedsConfiguration(LinearRegression):
    def fit(self, X, y):
        assert get_config()["working_memory"] == 77
        return super().fit(X, y)


def test_the_configuration_reaches_the_threads(fit, confounded):
    # A list is chosen from on threads too, an arm on each.
    models = {
        "model_propensity": LogisticRegression(),
        "model_distribution": [NeedsConfiguration()] * 2,
    }
    with config_context(working_memory=77):
        one, two = (fit(confounded(400)[0], n_jobs=n_jobs, **models) for n_jobs in (1, 2))
    assert one.ate_ == two.ate_


def test_the_configuration_travels_with_a_task():
    """joblib's threads stand in for its processes, which take seconds to start."""
    with joblib.parallel_config("threading"), config_context(working_memory=77):
        tasks = Workers(2).run(lambda *_: get_config(), None, [0, 1], label="", processes=True)
        assert [config["working_memory"] for config in tasks] == [77, 77]


@pytest.fixture(scope="module")
def rugged():
    rng = np.random.default_rng(0)
    X, T = rng.standard_normal((1500, 2)), rng.integers(0, 2, 1500)
    return {"Y": 3 * np.sign(X.prod(axis=1)) + T + 0.3 * rng.standard_normal(1500), "T": T, "X": X}


@pytest.mark.parametrize("verbosity", [1, -1])
def test_lightgbm_is_as_talkative_as_it_was(fit, rugged, capsys, verbosity):
    def speaks(**settings):
        capsys.readouterr()
        rows = lightgbm.Dataset(np.zeros((30, 1)), np.zeros(30))
        lightgbm.train({"num_threads": 1, **settings}, rows, 1)
        return "[Warning]" in capsys.readouterr().out

    before = speaks(verbosity=verbosity)
    learner = fit(rugged)
    assert "trees" in learner.diagnostics_.distribution_models[0]
    pickle.loads(pickle.dumps(learner)).effect(rugged["X"][:2])
    assert capsys.readouterr().out == ""
    assert speaks() == before == (verbosity > 0)


FORK = """
import copy, os, pickle, signal, sys
stored = sys.stdin.buffer.read()
learner = pickle.loads(stored)
expected = learner.effect([[1, 1]], quantile=0.3)
if (child := os.fork()) == 0:
    signal.alarm(20)
    for each in (learner, pickle.loads(stored), copy.deepcopy(learner)):
        assert each.effect([[1, 1]], quantile=0.3) == expected
    os._exit(0)
sys.exit(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="forking is safe only on Linux")
def test_a_stored_fit_with_trees_works_after_a_fork(fit, rugged):
    stored, environment = pickle.dumps(fit(rugged)), os.environ | {"OMP_NUM_THREADS": "2"}
    assert b"leaf_value" in stored
    subprocess.run([sys.executable, "-c", FORK], input=stored, env=environment, check=True)


def floors(requirements):
    for each in map(Requirement, requirements):
        if each.marker is None or each.marker.evaluate({"extra": "", "python_version": "3.10"}):
            for clause in each.specifier:
                if clause.operator in (">=", ">"):
                    yield each.name, Version(clause.version)


def test_no_floor_is_below_what_econml_and_dowhy_allow():
    project = (Path(__file__).parents[2] / "pyproject.toml").read_text(encoding="utf-8")
    lines = project.split("\ndependencies = [\n")[1].split("\n]")[0].splitlines()
    ours = dict(floors(line.split('"')[1] for line in lines))
    theirs = floors(requires("econml") + requires("dowhy"))
    assert [(name, floor) for name, floor in theirs if ours.get(name, floor) < floor] == []
    assert ours["threadpoolctl"] >= Version("3.5")
