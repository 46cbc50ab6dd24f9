"""One design with a known comparator, and a short way to run DoWhy on any frame."""

from dataclasses import dataclass
from typing import Any

import matplotlib
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from dowhy import CausalModel
from scipy.special import expit

import econml_cqc  # noqa: F401  (makes the short names resolve)

matplotlib.use("Agg")


@dataclass
class Run:
    model: CausalModel
    estimand: Any
    estimate: Any

    @property
    def learner(self):
        return self.estimate.estimator.learner

    def refute(self, name, **options):
        options.setdefault("random_seed", 0)
        return self.model.refute_estimate(self.estimand, self.estimate, name, **options)


def _simulate(n, seed=0):
    """Given x, Y(0) is N(x, 2) and Y(1) is N(1 + 2x, 5). The effect grows with the confounder."""
    rng = np.random.default_rng(seed)
    x, w = rng.random(n), rng.standard_normal(n)
    t = (rng.random(n) < expit(w)).astype(int)
    gain = 1 + x + w
    y = x + w + rng.standard_normal(n) + t * gain
    earlier = w + rng.standard_normal(n)
    return pd.DataFrame({"y": y, "t": t, "x": x, "w": w, "gain": gain, "earlier": earlier})


def _analyse(data, causes=("w",), modifiers=("x",), params=None, init=None, **options):
    graph = nx.DiGraph([("t", "y")])
    graph.add_edges_from((cause, effect) for cause in causes for effect in "ty")
    model = CausalModel(data, "t", "y", graph=graph)
    estimand = model.identify_effect()
    options.setdefault("method_name", "backdoor.cqc")
    init = {"random_state": 0, "n_jobs": 1, **(init or {})}
    estimate = model.estimate_effect(
        estimand,
        effect_modifiers=list(modifiers),
        method_params={"init_params": init, **(params or {})},
        **options,
    )
    return Run(model, estimand, estimate)


@pytest.fixture(scope="session")
def simulate():
    return _simulate


@pytest.fixture(scope="session")
def analyse():
    return _analyse


@pytest.fixture(scope="session")
def small():
    return _simulate(600)


@pytest.fixture(scope="session")
def large():
    return _simulate(6000)


@pytest.fixture(scope="session")
def sound(small):
    """A fit that tests may read but not change."""
    return _analyse(small)


@pytest.fixture
def no_refits(monkeypatch):
    """Call it to make any further fit of a learner fail the test."""

    def forbid():
        monkeypatch.setattr(econml_cqc.CQCLearner, "fit", lambda *_, **__: pytest.fail("refitted"))

    return forbid


@pytest.fixture(autouse=True)
def close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")
