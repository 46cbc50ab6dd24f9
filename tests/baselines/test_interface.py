"""Every baseline takes the learner's inputs and gives its shapes."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

from econml_cqc import datasets
from econml_cqc.baselines import DRCQTE, InvertingCQC, PlugInCQC

DATA = datasets.make("kinked", 300, random_state=0)
X = DATA.X[:5]


@pytest.fixture(params=[InvertingCQC, PlugInCQC, DRCQTE])
def baseline(request):
    return request.param(random_state=0)


def ask(baseline, X, values, **more):
    name = "quantile" if isinstance(baseline, DRCQTE) else "y0"
    return baseline.effect(X, **{name: values}, **more)


def fit(baseline, Y=DATA.Y, **more):
    return clone(baseline).fit(Y, DATA.T, **({"X": DATA.X} | more))


def test_shapes(baseline):
    fitted, values = fit(baseline), np.linspace(0.2, 0.8, 5)
    grid = ask(fitted, X, values[None])
    assert grid.shape == (5, 5)
    np.testing.assert_allclose(ask(fitted, X, values), np.diag(grid))
    np.testing.assert_allclose(ask(fitted, X, 0.2), grid[:, 0])
    np.testing.assert_allclose(ask(fitted, X[:1], values), grid[0])
    assert ask(fit(baseline, X=None), None, values).shape == (5,)


def test_another_bandwidth_needs_no_refit(baseline):
    fitted = fit(baseline)
    before = ask(fitted, X, 0.5)
    refitted = fit(baseline.set_params(bandwidth=0.3))
    np.testing.assert_array_equal(ask(fitted, X, 0.5, bandwidth=0.3), ask(refitted, X, 0.5))
    np.testing.assert_array_equal(ask(pickle.loads(pickle.dumps(fitted)), X, 0.5), before)


def test_units_do_not_matter(baseline):
    plain, moved = fit(baseline), fit(baseline, 1e9 + 1e3 * DATA.Y, X=50 * DATA.X - 7)
    value = 0.5 if isinstance(baseline, DRCQTE) else 1e9 + 500
    np.testing.assert_allclose(ask(moved, 50 * X - 7, value) / 1e3, ask(plain, X, 0.5), atol=1e-4)


def test_frames_labels_weights_and_groups(baseline):
    frame = pd.DataFrame(DATA.X, columns=["a", "b"])
    labels = np.where(DATA.T == 1, "drug", np.where(np.arange(300) % 2, "placebo", "none"))
    # Rows of almost no weight must not be seen, however wrong they are.
    wrong = np.arange(300) % 5 == 0
    Y = np.arange(300) % 7 / 7 + 10 * DATA.T * ~wrong
    baseline.set_params(categories=["none", "placebo", "drug"], bandwidth=2)
    baseline.fit(Y, labels, X=frame, sample_weight=1 - 0.999 * wrong, groups=np.arange(300) // 3)
    effect = ask(baseline, frame[["b", "a"]][:5], 0.3, T0="placebo", T1="drug")
    np.testing.assert_allclose(effect, 10, atol=0.6)


def test_bad_use_is_explained(baseline):
    with pytest.raises(NotFittedError):
        ask(baseline, X, 0.5)
    with pytest.raises(ValueError, match="no intervals"):
        fit(baseline, inference="bootstrap")
    with pytest.raises(ValueError, match="model_distribution='auto'"):
        fit(clone(baseline).set_params(model_distribution="auto"))
    with pytest.raises(ValueError, match="bandwidth=0"):
        fit(baseline.set_params(bandwidth=0))


@pytest.mark.parametrize("kind", [PlugInCQC, DRCQTE])
def test_controls_are_refused_where_they_cannot_be_averaged_over(kind):
    with pytest.raises(ValueError, match="Move those columns into X"):
        fit(kind(), X=DATA.X[:, :1], W=DATA.X[:, 1:])
