"""Hard but ordinary data gives a sound answer, or a warning that names the cause."""

import warnings

import numpy as np
import pytest
from scipy import stats

from econml_cqc import CQCLearner
from econml_cqc.exceptions import CQCWarning

N = 600
ROW = np.arange(N)
rng = np.random.default_rng(0)
X, W = rng.normal(size=(N, 2)), rng.normal(size=(N, 2))
T = (rng.random(N) < 1 / (1 + np.exp(-0.5 * W[:, 0]))).astype(int)
UNTREATED = 0.5 * X[:, 0] + W[:, 0] + rng.normal(size=N)
Y = UNTREATED + 2 * T  # the effect is 2 at every x and every quantile
WIDE = rng.normal(size=(N, 200))


def fit(bounded=True, **changes):
    """The learner, its X, and the text of its warnings, all of which must be the package's own."""
    arguments = {"Y": Y, "T": T, "X": X, "W": W, **changes}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        learner = CQCLearner(random_state=0, n_jobs=1).fit(**arguments)
        for query in ({}, {"quantile": 0.5}, {"y0": np.median(arguments["Y"])}):
            finite = np.isfinite(learner.effect_interval(arguments["X"], **query))
            assert (finite == bounded).all()
    assert [str(each.message) for each in caught if each.category is not CQCWarning] == []
    return learner, arguments["X"], " ".join(str(each.message) for each in caught)


# Each case: the change to the data, and the unit in which the effect is still 2.
HARMLESS = {
    "constant columns": ({"X": np.c_[X, np.ones(N)], "W": np.c_[W, np.zeros(N)]}, 1),
    "only a constant column": ({"X": np.full(N, 0.1)}, 1),
    "only one level": ({"X": {"country": ["Peru"] * N}}, 1),
    "duplicated columns": ({"X": np.c_[X, X], "W": np.c_[W, W, X]}, 1),
    "collinear columns": ({"X": np.c_[X, X.sum(axis=1)], "W": np.c_[W, W @ [2, -1]]}, 1),
    "a level seen once": ({"X": {"x": X[:, 0], "kind": np.where(ROW == 3, "rare", "usual")}}, 1),
    "columns in odd units": ({"X": X * [1e9, 1e-9], "W": W + 1e9}, 1),
    "outcome around 1e9": ({"Y": Y + 1e9}, 1),
    "outcome in billions": ({"Y": Y * 1e9}, 1e9),
    "outcome in billionths": ({"Y": Y * 1e-9}, 1e-9),
}


@pytest.mark.parametrize("case", HARMLESS)
def test_harmless_data_gives_the_true_effect(case):
    changes, unit = HARMLESS[case]
    learner, modifiers, said = fit(**changes)
    assert said == ""
    # The standard error of the average effect is about 0.09.
    assert learner.ate(modifiers) / unit == pytest.approx(2, abs=0.3)
    assert np.abs(learner.effect(modifiers, quantile=0.5) / unit - 2).mean() < 0.35
    lower, upper = learner.ate_interval(modifiers)
    assert 0.2 < (upper - lower) / unit < 0.8


def test_a_wild_outlier_is_named_and_leaves_the_median_alone():
    for arm in (0, 1):
        learner, _, said = fit(Y=np.where(np.argmax(arm == T) == ROW, 1e9, Y))
        assert "outlier" in said
        assert np.abs(learner.effect(X, quantile=0.5) - 2).mean() < 0.4


def test_a_wild_covariate_is_named():
    modifiers = X.copy()
    modifiers[0, 0] = 1e9
    learner, _, said = fit(X=modifiers)
    assert "'X0' has an extreme outlier" in said
    assert np.abs(learner.effect(X, quantile=0.5) - 2).mean() < 0.4


def test_a_count_outcome():
    counts = np.random.default_rng(1).poisson(2 + 3 * T)
    learner, _, _ = fit(Y=counts, X=None)
    assert learner.ate() == pytest.approx(3, abs=0.4)
    truth = stats.poisson(5).ppf(stats.poisson(2).cdf([1, 2, 3]))
    np.testing.assert_allclose(learner.comparator(y0=[1, 2, 3]), truth, atol=1.1)


def test_an_arm_of_fifteen_rows():
    treated = ROW < 15
    learner, _, said = fit(Y=UNTREATED + 2 * treated, T=treated)
    assert "only 15 rows" in said
    lower, upper = learner.ate_interval(X, alpha=0.01)
    assert -1 < lower < 2 < upper < 5


@pytest.mark.parametrize("arm", [0, 1])
def test_an_arm_with_a_constant_outcome(arm):
    learner, _, said = fit(Y=np.where(arm == T, 0.0, Y))
    assert f"constant in arm {arm}" in said
    truth = -UNTREATED.mean() if arm else UNTREATED.mean() + 2
    assert learner.ate(X) == pytest.approx(truth, abs=0.3)


def test_more_columns_than_rows():
    _, _, said = fit(Y=Y[:100], T=T[:100], X=X[:100], W=np.c_[W, WIDE][:100])
    assert "more columns than rows" in said


@pytest.mark.parametrize(
    ("column", "bounded"), [(X[:, 0], False), (W[:, 0], True)], ids=["in X", "in W"]
)
def test_perfect_separation_is_named(column, bounded):
    """Where no x has both arms, nothing bounds the effect at any x."""
    treated = column > 0
    _, _, said = fit(bounded, Y=UNTREATED + 2 * treated, T=treated)
    assert "overlap" in said


def test_the_smallest_data_that_is_accepted():
    _, _, said = fit(Y=Y[:10], T=ROW[:10] % 2, X=X[:10], W=W[:10])
    assert "only 5 rows" in said


def test_the_fewest_clusters_that_are_accepted():
    _, _, said = fit(groups=ROW % 2)
    assert "only 2 clusters" in said
