"""EconML's and scikit-learn's conventions."""

import doctest
import warnings

import numpy as np
import pandas as pd
import pytest
from econml.cate_interpreter import SingleTreeCateInterpreter, SingleTreePolicyInterpreter
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GroupKFold, KFold, ShuffleSplit
from sklearn.preprocessing import FunctionTransformer, PolynomialFeatures

import econml_cqc
from econml_cqc import CQCLearner, datasets

rng = np.random.default_rng(0)
N = 2000
X = pd.DataFrame({"age": rng.uniform(20, 60, N), "noise": rng.random(N)})
W = rng.standard_normal((N, 2))
T = pd.Series((rng.random(N) < 0.5).astype(int), name="offer")
UNTREATED = 10 + W[:, 0] + rng.standard_normal(N)
Y = pd.Series(np.where(T, 0.2 * X.age + 1.5 * UNTREATED, UNTREATED), name="wage")


def linear(**params):
    return CQCLearner(**{"model_final": "linear", "random_state": 0, **params})


@pytest.fixture(scope="module")
def fitted():
    return CQCLearner(random_state=0).fit(Y, T, X=X, W=W, cache_values=True)


@pytest.mark.parametrize(
    ("rows", "values", "shape", "mean_shape"),
    [
        (3, 0.5, (3,), ()),
        (3, [0.2, 0.5, 0.7], (3,), ()),
        (1, [0.2, 0.5, 0.7], (3,), (3,)),
        (3, [[0.2, 0.5, 0.7]], (3, 3), (3,)),
        (2, [[0.2, 0.5, 0.7], [0.1, 0.2, 0.3]], (2, 3), (3,)),
        (1, [[0.2]], (1, 1), (1,)),
    ],
)
def test_shapes(fitted, rows, values, shape, mean_shape):
    for query in ({"y0": 10 + np.array(values)}, {"quantile": values}):
        assert fitted.effect(X[:rows], **query).shape == shape
        assert np.shape(fitted.effect_interval(X[:rows], **query, uniform=True)) == (2, *shape)
        assert fitted.effect_inference(X[:rows], **query).stderr.shape == shape
        assert np.shape(fitted.ate(X[:rows], **query)) == mean_shape
        assert np.shape(fitted.ate_interval(X[:rows], **query, uniform=True)) == (2, *mean_shape)
        assert np.shape(fitted.ate_inference(X[:rows], **query).stderr_mean) == mean_shape


def test_the_three_effects_come_from_one_g(fitted):
    levels = (np.arange(400)[None] + 0.5) / 400
    y0 = fitted.untreated_quantile(X[:4], quantile=levels)
    effects = fitted.effect(X[:4], quantile=levels)
    np.testing.assert_allclose(fitted.comparator(X[:4], y0=y0) - y0, effects, atol=1e-9)
    # The default holds the mean and each quantile near their own debiased estimates, so the two
    # differ by sampling noise. A named model's mean is its integral.
    mean, truth = fitted.effect_inference(X[:4]), 0.2 * X.age[:4] + 5
    assert (np.abs(mean.point_estimate - effects.mean(axis=1)) < mean.stderr).all()
    assert (
        np.abs([mean.point_estimate - truth, effects.mean(axis=1) - truth]) < 2 * mean.stderr
    ).all()
    named = linear().fit(Y, T, X=X, W=W)
    integral = named.effect(X[:4], quantile=levels).mean(axis=1)
    np.testing.assert_allclose(named.effect(X[:4]), integral, atol=0.01)
    weights = [1, 0, 2, 5]
    assert fitted.ate(X[:4], sample_weight=weights) == pytest.approx(
        np.average(fitted.effect(X[:4]), weights=weights)
    )


def test_the_marginal_family(fitted):
    effects = fitted.effect(X[:5])[:, None]
    np.testing.assert_array_equal(fitted.const_marginal_effect(X[:5]), effects)
    np.testing.assert_array_equal(fitted.marginal_effect(T[:5], X[:5]), effects)
    np.testing.assert_allclose(fitted.marginal_ate(T[:5], X[:5]), effects.mean(axis=0))
    np.testing.assert_allclose(
        fitted.marginal_effect_inference(T[:5], X[:5]).conf_int(),
        fitted.marginal_effect_interval(T[:5], X[:5]),
    )
    expected = np.array(fitted.ate_interval(X[:5]))[:, None]
    np.testing.assert_allclose(fitted.marginal_ate_interval(T[:5], X[:5]), expected)
    np.testing.assert_allclose(
        fitted.marginal_ate_inference(T[:5], X[:5]).conf_int_mean(), expected
    )


def test_coefficients_are_in_the_datas_units():
    learner = linear().fit(Y, T, X=X, W=W)
    table = learner.coefficients()
    assert list(table.index) == ["intercept", "age", "noise"]
    shift, scale = (np.c_[np.ones(5), X[:5]] @ table[["shift", "scale"]].to_numpy()).T
    np.testing.assert_allclose(shift + scale * 11, learner.comparator(X[:5], y0=11))
    table = linear(model_final="shift").fit(Y, T, X=X, W=W).coefficients()
    np.testing.assert_allclose(table["scale"], [1, 0, 0], atol=1e-12)
    assert table.loc["age", "shift"] == pytest.approx(0.2, abs=0.02)


def test_a_featurizer_whose_width_changes_is_refused():
    rng = np.random.default_rng(0)
    X, T = rng.integers(3, size=(300, 1)), np.arange(300) % 2
    indicators = FunctionTransformer(lambda rows: 1.0 * (rows == np.unique(rows)))
    learner = CQCLearner(featurizer=indicators, random_state=0).fit(rng.normal(size=300), T, X=X)
    for query in ({"y0": 0}, {"quantile": 0.5}):
        with pytest.raises(ValueError, match="gave 2 columns for these rows, but 3"):
            learner.effect([[0], [2]], **query)


def test_a_featurizer_bends_the_linear_model():
    data = datasets.make("curved_in_x", 3000, random_state=0)
    learner = linear(model_final="shift", featurizer=PolynomialFeatures(3)).fit(
        data.Y, data.T, X=data.X
    )
    at, y0 = data.test_points(500, random_state=1)
    assert np.abs(learner.comparator(at, y0=y0) - data.comparator(at, y0)).mean() < 0.25
    assert "X0^3" in learner.coefficients().index


FOLDS = list(KFold(3).split(Y))


@pytest.mark.parametrize(
    ("params", "shape"),
    [
        ({"cv": 1}, (1, 1)),
        ({"cv": 3}, (1, 3)),
        ({"cv": KFold(4, shuffle=True)}, (1, 4)),
        ({"cv": FOLDS}, (1, 3)),
        ({"cv": FOLDS[:2]}, (1, 2)),
        ({"cv": "split"}, (1, 1)),
        ({"cv": 2, "fold_agg": "average"}, (1, 2)),
        ({"cv": 2, "mc_iters": 3}, (3, 2)),
        ({"cv": 2, "mc_iters": 3, "mc_agg": "median"}, (3, 2)),
    ],
    ids=lambda value: str(value)[:40],
)
def test_cross_fitting(params, shape):
    first, second = (linear(**params).fit(Y, T, W=np.c_[X, W]) for _ in range(2))
    assert np.shape(first.nuisance_scores_propensity) == shape
    assert np.shape(first.models_distribution) == (*shape, 2)
    assert first.ate() == second.ate() == pytest.approx(13, abs=0.35)


def test_folds_keep_groups_whole_or_are_refused():
    groups = np.arange(N) % 40
    assert linear(cv=GroupKFold(2)).fit(Y, T, groups=groups).diagnostics_.n_groups == 40
    with pytest.raises(ValueError, match="groups in both"):
        linear(cv=FOLDS).fit(Y, T, groups=groups)


@pytest.mark.parametrize(
    "params",
    [
        {"model_final": "quadratic"},
        {"model_propensity": LogisticRegression},
        {"model_distribution": LogisticRegression()},
        {"gradient": "aipw"},
        {"solver": "newtonian"},
        {"y0_sampler": "normal"},
        {"y0_sampler": lambda X, m, rng: np.zeros(3)},
        {"weighting": "ipw"},
        {"penalty": -1},
        {"min_propensity": 0.7},
        {"population": "att"},
        {"cv": 0},
        {"cv": ShuffleSplit(5, test_size=0.5)},
        {"cv": [([0, 1], [N + 5])]},
        {"mc_iters": 0},
        {"n_jobs": 0},
        {"random_state": "seed"},
        {"featurizer": PolynomialFeatures()},
    ],
    ids=lambda params: next(iter(params)),
)
def test_a_bad_argument_is_named(params):
    with pytest.raises(ValueError, match=next(iter(params))):
        # A sampler is called only where a surface is fitted, which needs a continuous X.
        X = np.arange(200.0) if "y0_sampler" in params else None
        CQCLearner(**params).fit(Y[:200], T[:200], X=X)


def test_queries_before_fit():
    learner = CQCLearner()
    for call in (
        learner.effect,
        learner.summary,
        learner.coefficients,
        learner.refit_final,
        learner.at,
    ):
        with pytest.raises(NotFittedError):
            call()
    assert not hasattr(learner, "ate_")


def test_clone_and_get_params(fitted):
    copy = clone(fitted)
    assert copy.get_params() == fitted.get_params()
    assert not hasattr(copy, "ate_")
    np.testing.assert_array_equal(copy.fit(Y, T, X=X, W=W).effect(X[:5]), fitted.effect(X[:5]))


def test_refit_final_equals_a_fresh_fit_and_keeps_names():
    learner = CQCLearner(random_state=0).fit(Y, T, X=X, W=W, cache_values=True)
    learner.set_params(model_final="linear", population="treated").refit_final()
    fresh = linear(population="treated").fit(Y, T, X=X, W=W)
    pd.testing.assert_frame_equal(learner.coefficients(), fresh.coefficients())
    with pytest.raises(ValueError, match="cache_values=True"):
        fresh.refit_final()


def test_score_prefers_the_right_model_on_new_rows():
    train, test = (datasets.make("kinked", 4000, random_state=seed) for seed in (0, 1))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", econml_cqc.CQCWarning)
        fits = [
            linear(model_final=name).fit(train.Y, train.T, X=train.X)
            for name in ("auto", "linear", "shift")
        ]
    scores = [learner.score(test.Y, test.T, test.X) for learner in fits]
    assert scores == sorted(scores)


def test_a_view_serves_the_interpreters_and_shap(fitted):
    view = fitted.at(quantile=0.9)
    np.testing.assert_array_equal(
        view.const_marginal_effect(X[:5])[:, 0], fitted.effect(X[:5], quantile=0.9)
    )
    tree = SingleTreeCateInterpreter(max_depth=1, include_model_uncertainty=True)
    assert tree.interpret(view, X[:300]).tree_model_.tree_.feature[0] == 0
    policy = SingleTreePolicyInterpreter(max_depth=1)
    policy.interpret(view, X[:300], sample_treatment_costs=14.0)
    assert policy.tree_model_.tree_.feature[0] == 0
    explained = view.shap_values(X[:20])["wage"]["offer_1"]
    assert explained.feature_names == ["age", "noise"]
    np.testing.assert_allclose(
        explained.values.sum(axis=1) + explained.base_values, view.effect(X[:20])
    )


def test_the_summary_tells_what_was_done(fitted):
    text = str(fitted.summary())
    for part in (
        "wage",
        f"1 ({T.sum():,} rows)",
        "age, noise, W0, W1",
        "logistic",
        "97.5%",
        "p-value",
        "keeps ranks",
    ):
        assert part in " ".join(text.split())
    assert f"{fitted.ate_[0]:.2f}" in text
    assert "<table" in fitted.summary()._repr_html_()


@pytest.mark.parametrize("module", [econml_cqc.learner, datasets], ids=lambda m: m.__name__)
def test_docstring_examples(module):
    results = doctest.testmod(module)
    assert results.attempted > 0
    assert results.failed == 0
