import numpy as np
import pytest

from econml_cqc import datasets
from econml_cqc.baselines import PlugInCQC
from econml_cqc.nuisance import KnownDistribution

DATA = datasets.make("curved_in_x", 2000, random_state=0)
X, Y0 = DATA.test_points(300, random_state=1)


def test_with_exact_distributions_it_is_exact():
    fitted = PlugInCQC(model_distribution=KnownDistribution(DATA.quantile))
    fitted.fit(DATA.Y, DATA.T, X=DATA.X)
    assert np.abs(fitted.comparator(X, y0=Y0) - DATA.comparator(X, Y0)).mean() < 0.002
    effect = 2 * np.sin(2 * np.pi * X[:, 0])
    np.testing.assert_allclose(fitted.effect(X, quantile=0.8), effect, atol=1e-4)
    with pytest.raises(ValueError, match="bandwidth=1 is only for"):
        fitted.comparator(X, y0=Y0, bandwidth=1)


def test_with_kernel_distributions_it_is_close():
    fitted = PlugInCQC().fit(DATA.Y, DATA.T, X=DATA.X)
    # The best constant effect has an error of 1.27.
    assert np.abs(fitted.comparator(X, y0=Y0) - DATA.comparator(X, Y0)).mean() < 0.4
    with pytest.raises(ValueError, match="exactly one"):
        fitted.effect(X)
