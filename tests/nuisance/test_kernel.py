import tracemalloc

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

from econml_cqc import CQCLearner, datasets
from econml_cqc.nuisance import KernelDistribution

LEVELS = np.array([0.9, 0.1, 0.5, 0.3])


def sample(n=200, d=3):
    rng = np.random.default_rng(0)
    Z = rng.standard_normal((n, d)) * np.arange(1, d + 1) + 5
    return Z, Z[:, :1].sum(axis=1) + rng.standard_normal(n)


def test_matches_the_formula():
    Z, y = sample()
    model = KernelDistribution(0.7).fit(Z[:150], y[:150])
    kernel = np.exp(-(((Z[150:, None] - Z[:150]) / Z[:150].std(0)) ** 2).sum(-1) / (2 * 0.7**2))
    values = np.r_[-100, np.sort(y[:150]), 100]
    cdf = kernel @ (y[:150, None] <= values) / kernel.sum(axis=1, keepdims=True)
    np.testing.assert_allclose(model.predict_cdf(Z[150:], values), cdf, atol=1e-12)
    smallest = values[(cdf[:, :, None] >= LEVELS).argmax(axis=1)]
    np.testing.assert_array_equal(model.predict_quantiles(Z[150:], LEVELS), smallest)


def test_weights_act_as_repeated_rows():
    Z, y = sample()
    counts = np.arange(len(y)) % 3
    weighted = KernelDistribution(0.5).fit(Z, y, sample_weight=counts)
    repeated = KernelDistribution(0.5).fit(Z.repeat(counts, axis=0), y.repeat(counts))
    np.testing.assert_allclose(weighted.predict_cdf(Z, y), repeated.predict_cdf(Z, y), atol=1e-12)


@pytest.mark.parametrize("columns", [0, 2])
def test_without_varying_columns_it_is_the_empirical_distribution(columns):
    _, y = sample()
    Z = np.full((len(y), columns), 0.1)
    quantiles = KernelDistribution().fit(Z, y).predict_quantiles(Z[:3], LEVELS)
    np.testing.assert_array_equal(quantiles, [np.quantile(y, LEVELS, method="inverted_cdf")] * 3)


@pytest.mark.parametrize("design", ["one_dim", "kinked", "lognormal"])
def test_chosen_bandwidth_is_nearly_the_best(design):
    data = datasets.make(design, 2000, random_state=0)
    Z, y = data.X[data.T == 0], data.Y[data.T == 0]
    X, _ = data.test_points(200, random_state=1)

    def error(bandwidth):
        found = KernelDistribution(bandwidth).fit(Z, y).predict_quantiles(X, LEVELS)
        return np.abs(found - data.quantile(X, LEVELS[None])).mean()

    assert error("auto") < 1.2 * min(map(error, np.geomspace(0.03, 3, 12)))


def test_a_far_query_takes_its_nearest_row():
    Z, y = sample(d=1)
    quantiles = KernelDistribution(0.1).fit(Z, y).predict_quantiles([[1e4]], LEVELS)
    assert (quantiles == y[Z.argmax()]).all()


def test_memory_is_bounded():
    Z, y = sample(5000, 2)
    model = KernelDistribution(0.3).fit(Z, y)
    model.predict_quantiles(Z[:2], LEVELS)
    tracemalloc.start()
    model.predict_quantiles(Z, LEVELS)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30e6  # all pairs would take 200 MB


def test_in_the_learner():
    data = datasets.make("one_dim", 3000, random_state=0)
    learner = CQCLearner(model_distribution="kernel", model_final="linear", random_state=0)
    learner.fit(data.Y, data.T, X=data.X, inference=None)
    X, y0 = data.test_points(500, random_state=1)
    assert np.abs(learner.comparator(X, y0=y0) - data.comparator(X, y0)).mean() < 0.3


def test_bad_use_is_explained():
    Z, y = sample()
    with pytest.raises(ValueError, match="bandwidth=-1"):
        clone(KernelDistribution(-1)).fit(Z, y)
    with pytest.raises(ValueError, match="Impute"):
        KernelDistribution().fit(Z * np.nan, y)
    with pytest.raises(ValueError, match="one outcome and one weight"):
        KernelDistribution().fit(Z, y[1:])
    with pytest.raises(ValueError, match="2 columns"):
        KernelDistribution().fit(Z, y).predict_cdf(Z[:, :2], [0])
    with pytest.raises(NotFittedError):
        KernelDistribution().predict_cdf(Z, [0])
