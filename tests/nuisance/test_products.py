"""Products of two columns, as terms of the default nuisance models."""

import numpy as np
import pytest
from scipy.special import expit

from econml_cqc import CQCLearner
from econml_cqc._nuisance.products import find_products

PATTERNS = {
    "saddle": lambda x, y: x * y,
    "signs": lambda x, y: np.sign(x * y),
    "fading": lambda x, y: x * np.exp(-(y**2)),
}


@pytest.mark.parametrize("pattern", PATTERNS)
def test_a_weak_product_is_found_and_fitted(pattern):
    rng = np.random.default_rng(0)
    data = rng.normal(size=(4000, 8))
    signal = PATTERNS[pattern](data[:, 2], data[:, 5])
    signal -= np.polyval(np.polyfit(data[:, 2], signal, 1), data[:, 2])
    signal *= 0.2 / signal.std()
    products = find_products(data, signal + rng.normal(size=4000), np.ones(4000), None)
    assert np.all(products.factors[:, :, 0] == [2, 5])
    terms = products(data)
    assert np.var(signal - terms @ np.linalg.lstsq(terms, signal)[0]) < 0.25 * signal.var()


@pytest.mark.parametrize("clustered", [False, True])
def test_noise_gives_no_product(clustered):
    rng = np.random.default_rng(0)
    unit = np.repeat(np.arange(40), 25) if clustered else np.arange(1000)
    for _ in range(10):
        data, score = rng.normal(size=(1000, 6))[unit], rng.normal(size=1000)[unit]
        assert find_products(data, score, np.ones(1000), unit if clustered else None) is None


def test_both_nuisances_fit_a_confounding_product():
    rng = np.random.default_rng(0)
    W, noise = rng.normal(size=(3000, 6)), rng.normal(size=3000)
    product = W[:, 0] * W[:, 1]
    T = rng.random(3000) < expit(0.7 * product)
    learner = CQCLearner(random_state=0).fit(product / 2 + T + noise, T, W=W, cache_values=True)
    median = learner.nuisances_.quantile(0, [[0.5]])[:, 0]
    # The bias is of the order of the product of these errors, which with no such term is 0.07.
    errors = (
        np.std(median - product / 2),
        np.std(learner.nuisances_.propensity[:, 1] - expit(0.7 * product)),
    )
    assert np.prod(errors) < 0.003
    assert abs(learner.ate_[0] - 1) < 2 * learner.ate_stderr_[0]
