"""Given w, the dose is N(w/2, 1) and Y is N(w + (1 + x)·dose, 1). So under the dose a, Y is
N((1 + x)·a, 2) at x."""

import matplotlib
import numpy as np
import pandas as pd
import pytest

from econml_cqc import CQCDose, CQCShift

matplotlib.use("Agg")


def _simulate(n, seed=0, dose=lambda latent: latent):
    rng = np.random.default_rng(seed)
    x, (w, u, e) = rng.random(n), rng.standard_normal((3, n))
    t = dose(w / 2 + u)
    return pd.DataFrame({"y": w + (1 + x) * t + e, "t": t, "x": x, "w": w})


def _fit(estimator, data, by_x=True, **arguments):
    estimator.set_params(random_state=0, n_jobs=1, mc_iters=1)
    X = data[["x"]] if by_x else None
    return estimator.fit(data.y, data.t, X=X, W=data[["w"]], **arguments)


@pytest.fixture(scope="session")
def simulate():
    return _simulate


@pytest.fixture(scope="session")
def fit():
    return _fit


@pytest.fixture(scope="session")
def data():
    return _simulate(4000)


@pytest.fixture(scope="session")
def curve(data):
    return _fit(CQCDose(), data, cache_values=True)


@pytest.fixture(scope="session")
def shifted(data):
    return _fit(CQCShift(0.5), data, cache_values=True)
