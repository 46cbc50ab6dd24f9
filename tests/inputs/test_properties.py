"""Properties that hold whatever the data: equivariance, monotonicity, and no silent NaN."""

import traceback
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import econml_cqc
from econml_cqc import CQCLearner
from econml_cqc.exceptions import CQCWarning

pytestmark = pytest.mark.filterwarnings("ignore::econml_cqc.exceptions.CQCWarning")

OUTCOMES = {
    "normal": lambda z: z,
    "skewed": np.exp,
    "censored": lambda z: np.maximum(z, 0),
    "rounded": np.round,
}
LEVELS = np.linspace(0.02, 0.98, 25)[None]
seeds = st.integers(0, 2)
outcomes = st.sampled_from(list(OUTCOMES))
units = st.floats(-9, 9).map(lambda power: 10**power)
offsets = st.floats(-1000, 1000)


def seeded(examples):
    # Each example is a fit, so shrinking a failure would take minutes.
    return settings(
        max_examples=examples,
        derandomize=True,
        database=None,
        deadline=None,
        phases=[Phase.explicit, Phase.generate],
    )


def draw(seed, outcome, n=300):
    rng = np.random.default_rng(seed)
    X, W = rng.normal(size=(n, 2)), rng.normal(size=(n, 1))
    T = rng.random(n) < 1 / (1 + np.exp(-0.5 * W[:, 0]))
    latent = 0.5 * (X[:, 0] + W[:, 0] + rng.normal(size=n) * (1 + T) + T * (1 + X[:, 1]))
    return OUTCOMES[outcome](latent), T, X, W


def fit(Y, T, X, W, **arguments):
    return CQCLearner(random_state=0, n_jobs=1, cv=2).fit(Y, T, X=X, W=W, **arguments)


@cache
def fitted(seed, outcome):
    return fit(*draw(seed, outcome))


def effects(learner, X, y0):
    queries = ({}, {"quantile": 0.6}, {"y0": y0})
    return np.stack([learner.effect(X[:20], **query) for query in queries])


# Rounding can move a row across a kink of the loss, so results agree closely, not exactly. This
# share of the outcome's spread is far below the sampling noise.
CLOSE = 0.01


@seeded(8)
@given(seeds, outcomes, units, offsets)
def test_the_units_of_the_outcome_carry_through(seed, outcome, unit, offset):
    Y, T, X, W = draw(seed, outcome)
    moved = fit(unit * (Y + offset), T, X, W)
    expected = effects(fitted(seed, outcome), X, 1.0)
    assert_allclose(effects(moved, X, unit * (1.0 + offset)) / unit, expected, atol=CLOSE * Y.std())


@seeded(8)
@given(seeds, outcomes, units, offsets)
def test_the_units_of_covariates_and_weights_do_not_matter(seed, outcome, unit, offset):
    Y, T, X, W = draw(seed, outcome)
    moved_x = (X + offset) * [unit, 1]
    moved = fit(Y, T, moved_x, (W - offset) / unit, sample_weight=np.full(len(Y), unit))
    expected = effects(fitted(seed, outcome), X, 1.0)
    assert_allclose(effects(moved, moved_x, 1.0), expected, atol=CLOSE * Y.std())


@seeded(25)
@given(seeds, outcomes, st.tuples(st.floats(-10, 10), st.floats(-10, 10)), st.booleans())
def test_the_comparator_never_falls(seed, outcome, x, swapped):
    y0 = np.unique(np.r_[np.linspace(-8, 8, 161), draw(seed, outcome)[0]])
    matched = fitted(seed, outcome).comparator([x], y0=y0, T0=swapped)
    assert np.isfinite(matched).all()
    assert np.diff(matched).min() >= -1e-9


@seeded(10)
@given(seeds, outcomes, st.integers(0, 19))
def test_an_answer_does_not_depend_on_what_else_is_asked(seed, outcome, row):
    learner, X = fitted(seed, outcome), draw(seed, outcome)[2][:20]
    for name in ("y0", "quantile"):
        together = learner.effect(X, **{name: LEVELS})
        alone = learner.effect(X[[row]], **{name: LEVELS[0, row]})
        assert_allclose(alone, together[row, row], rtol=1e-6, atol=1e-6)


COLUMNS = {
    "normal": lambda rng, n: rng.normal(size=n),
    "heavy tails": lambda rng, n: rng.standard_cauchy(n) ** 3,
    "counts": lambda rng, n: rng.poisson(0.7, n),
    "mostly zero": lambda rng, n: rng.exponential(size=n) * (rng.random(n) < 0.1),
    "nearly constant": lambda rng, n: 1 + rng.integers(0, 3, n) * 2.0**-52,
    "many scales": lambda rng, n: 10 ** rng.uniform(-25, 25, n),
    "constant": lambda rng, n: np.ones(n),
    "sorted": lambda rng, n: np.arange(n),
}
kinds = st.sampled_from(list(COLUMNS))


def spanning_many_scales(**case):
    return example(arms=[0.85, 0.15], outcome="many scales", **case)


@pytest.mark.study
@seeded(40)
@spanning_many_scales(
    seed=3,
    n=60,
    modifiers=["mostly zero", "nearly constant"],
    controls=["sorted"],
    weight="sorted",
    clusters=2,
)
@spanning_many_scales(
    seed=35,
    n=150,
    modifiers=["many scales"],
    controls=["heavy tails", "counts"],
    weight="constant",
    clusters=None,
)
@given(
    seed=st.integers(0, 1000),
    n=st.sampled_from([150, 60, 25, 12]),
    arms=st.sampled_from([[0.5, 0.5], [0.85, 0.15], [0.4, 0.3, 0.3]]),
    outcome=kinds,
    modifiers=st.lists(kinds, max_size=2),
    controls=st.lists(kinds, max_size=2),
    weight=st.none() | kinds,
    clusters=st.none() | st.integers(2, 30),
)
def test_finite_output_or_a_clear_error(
    seed, n, arms, outcome, modifiers, controls, weight, clusters
):
    rng = np.random.default_rng(seed)
    X, W = (
        np.column_stack([COLUMNS[kind](rng, n) for kind in chosen]) if chosen else None
        for chosen in (modifiers, controls)
    )
    Y, T = COLUMNS[outcome](rng, n), rng.choice(len(arms), n, p=arms)
    sample_weight = None if weight is None else np.abs(COLUMNS[weight](rng, n))
    groups = None if clusters is None else rng.integers(0, clusters, n)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", CQCWarning)
        try:
            learner = CQCLearner(random_state=0, n_jobs=1)
            learner.fit(Y, T, X=X, W=W, sample_weight=sample_weight, groups=groups)
        except ValueError as error:
            # Clear means written for the user by this package, not leaked from a dependency.
            origin = traceback.extract_tb(error.__traceback__)[-1]
            ours = Path(econml_cqc.__file__).parent in Path(origin.filename).parents
            if not (ours and origin.line.startswith("raise")):
                raise
            return
        for query in ({}, {"quantile": LEVELS}, {"y0": Y[None]}):
            lower, upper = learner.effect_interval(X, **query)
            assert np.isfinite([lower, learner.effect(X, **query), upper]).all()
            assert (lower <= upper).all()
