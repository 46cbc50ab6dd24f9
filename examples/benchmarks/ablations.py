"""Each special mechanism of the defaults, taken out in turn on the problems that it is meant for.

The fits with and without it share their samples. A mechanism earns its place if the error rises
without it, or if the worst of 20 fixed points is covered less often.
"""

from contextlib import ExitStack
from dataclasses import astuple
from functools import cache, partial
from unittest import mock

import numpy as np
import pandas as pd
from points import fixed_points
from scipy import stats
from scipy.special import expit, ndtr, ndtri
from sklearn.dummy import DummyRegressor
from study import arguments, header, repeat, row

from econml_cqc import CQCLearner
from econml_cqc.models._groups import INCLUSION

FRESH = 60
MEAN_LEVELS = (np.arange(400)[None] + 0.5) / 400


def wide(rank):
    """A covariate with a long tail."""
    return np.exp(1.5 * ndtri(rank))


def heaped(y):
    return np.where(np.abs(y - np.round(y)) < 0.3, np.round(y), y)


# Rows, columns, and the quantile function given the columns' ranks x, the level u and the arm a.
PROBLEMS = {
    "many columns": (
        500,
        8,
        lambda x, u, a: np.sin(6 * x[0]) + ndtri(u) + a * (x[0] + x[1] - x[2]),
    ),
    "skewed": (800, 2, lambda x, u, a: np.exp(x[0] + ndtri(u)) * (1 + a * x[1])),
    "long tail": (
        10_000,
        2,
        lambda x, u, a: (y := np.exp(x[0] + ndtri(u))) + a * np.maximum(y - 5, 0),
    ),
    "t": (500, 3, lambda x, u, a: x[0] + (0.5 + x[1]) * stats.t.ppf(u, 3) * (1 + a * x[2])),
    "wild": (800, 3, lambda x, u, a: 2 * x[0] + stats.t.ppf(u, 1.5) + a * x[1]),
    "corner": (2000, 2, lambda x, u, a: (y := x[0] + ndtri(u)) + 2 * a * np.maximum(y - 1, 0)),
    "zeros": (1000, 2, lambda x, u, a: np.maximum(x[0] - 1 + ndtri(u) + a * x[1], 0) ** 1.5),
    "counts": (1000, 2, lambda x, u, a: stats.poisson.ppf(u, 1 + 2 * x[0] + 0 * a)),
    "step": (2000, 4, lambda x, u, a: x[2] + ndtri(u) + 2 * a * (x[0] > 0.3) * (x[1] > 0.3)),
    "curves": (
        1000,
        6,
        lambda x, u, a: 2 * x[2] * x[3] + ndtri(u) + a * (np.sin(6 * x[0]) + 2 * x[1] * x[4]),
    ),
    "levels": (1500, 2, lambda x, u, a: x[0] + ndtri(u) + a * (1 + 0.5 * (x[1] < 1 / 8))),
    "wild step": (
        2000,
        4,
        lambda x, u, a: x[2] + stats.t.ppf(u, 1.5) + 3 * a * (x[0] > 0.3) * (x[1] > 0.3),
    ),
    "heaped": (3000, 2, lambda x, u, a: heaped(np.exp(x[0] + 0.7 * ndtri(u) + 0.5 * a * x[1]))),
    "wide column": (1000, 2, lambda x, u, a: 2 * np.log1p(wide(x[0])) + ndtri(u) + a * x[1]),
}
# These four differ in how the sample is drawn or fitted: see `fitted` and `modifiers`.
PROBLEMS["typo"] = PROBLEMS["few clusters"] = PROBLEMS["twin columns"] = (
    800,
    3,
    lambda x, u, a: x[0] + ndtri(u) + 2 * a * x[1],
)
PROBLEMS["wrong model"] = (3000, 2, lambda x, u, a: 8 * x[0] + (0.3 + x[1]) * ndtri(u) * (1 + a))
PROBLEMS["large corner"] = (40_000, *PROBLEMS["corner"][1:])


HALVED = type(INCLUSION)(*np.divide(astuple(INCLUSION), 2))
GENERAL = ["many columns", "skewed", "t"]
# What is set in each one's place, and its problems.
MECHANISMS = {
    "more test points in a long tail": (
        {"_designs.sample.Sample.long_tailed": False},
        ["skewed", "t", "long tail"],
    ),
    "a slope of its own in a far tail": (
        {"models.adaptive._FAR_TAIL": np.inf},
        ["skewed", "long tail"],
    ),
    "a proportional prior for skewed outcomes": (
        {"models.knots._SKEWED": np.inf},
        ["skewed", "zeros"],
    ),
    "curves that run on along a column's tail": (
        {"_numeric.splines._long_tails": lambda ordered: (False, False)},
        ["wide column"],
    ),
    "winsorised columns in the propensity": (
        {"_nuisance.scaler.Scaler.winsorising": lambda self, covariates: self},
        ["wide column"],
    ),
    "winsorised outliers": ({"_numeric.arrays._OUTLIER_GAP": 1e12}, ["typo"]),
    "winsorised residuals in the nuisances": (
        {"_nuisance.regression._CUTOFF_MULTIPLE": 1e12},
        ["wild", "t"],
    ),
    "winsorised residuals in the search": ({"_surface.structure._WINSORISED": 1.0}, ["wild step"]),
    "Anderson mixing": ({"solvers.adaptive._MEMORY": 1}, ["heaped", "wrong model"]),
    "model averaging": ({"_numeric.shrinkage._MOST_DROPPED": 0}, ["twin columns", "skewed"]),
    "limited translation": ({"solvers.adaptive._TRANSLATION": 1e12}, ["levels"]),
    "the observed covariance in the weights": (
        {"solvers.adaptive._MOST_TRUST": 0.0},
        ["few clusters", "wrong model"],
    ),
    "calibrated ranks": (
        {"_surface.reference.calibrated": lambda trained, store: trained},
        ["wrong model"],
    ),
    "rounding counts down": ({"_surface.surface._ROUNDING_DOWN": 0}, ["counts"]),
    "half of each inclusion probability": (
        {"models.adaptive.INCLUSION": HALVED, "models._groups.INCLUSION": HALVED},
        GENERAL,
    ),
    "holding the estimate near the corrected distributions": (
        {"_inference.holding.HELD_WITHIN": 1e12},
        ["curves", "wrong model"],
    ),
    "the widening at a box's edge": (
        {"_inference.along_surface.AlongSurface._across_edges": lambda _, query, draws: draws},
        ["step"],
    ),
}


def modifiers(name, ranks):
    X = pd.DataFrame(ranks).add_prefix("x")
    if name == "twin columns":
        X["x2"] = X.x1 + 0.1 * X.x2
    if name == "levels":
        X["x1"] = pd.Categorical.from_codes((8 * X.x1).astype(int), list("abcdefgh"))
    return X.assign(x0=wide(X.x0)) if name == "wide column" else X


def fitted(name, seed):
    (n, columns, quantile), rng = PROBLEMS[name], np.random.default_rng([seed, 4])
    x, u, coin = rng.random((n, columns)), rng.random(n), rng.random(n)
    groups = np.arange(n) % 30 if name == "few clusters" else None
    if groups is not None:
        coin, u = coin[groups], ndtr(0.8 * ndtri(u) + 0.6 * rng.normal(size=30)[groups])
        x[:, 0] = x[groups, 0]
    T, X = 1 * (coin < expit(2 * x[:, 0] - 1)), modifiers(name, x)
    Y = quantile(x.T, u, T)
    if name == "typo":
        Y[0] = 1e4
    given = {"model_distribution": DummyRegressor()} if name == "wrong model" else {}
    return CQCLearner(random_state=seed, n_jobs=1, **given).fit(Y, T, X=X, groups=groups)


def run(name, mechanism, seed):
    """For the effect at y0, at a quantile and in the mean: errors, widths and coverage."""
    (_, columns, quantile), rng = PROBLEMS[name], np.random.default_rng([seed, 5])
    ranks, levels = fixed_points(columns)
    ranks, levels = (
        np.vstack([rng.random((FRESH, columns)), ranks]),
        np.r_[rng.random(FRESH), levels],
    )
    y0, y1 = (quantile(ranks.T, levels, arm) for arm in (0, 1))
    grids = [quantile(ranks.T[..., None], MEAN_LEVELS, arm) for arm in (0, 1)]
    # A tied y0 is matched at the top of its tie.
    top = np.where(grids[0] == y0[:, None], grids[1], -np.inf).max(axis=1)
    truths = [np.maximum(top, y1) - y0, y1 - y0, np.mean(grids[1] - grids[0], axis=1)]
    found, X = [], modifiers(name, ranks)
    with ExitStack() as patches:
        for target, value in MECHANISMS[mechanism][0].items() if mechanism else ():
            patches.enter_context(mock.patch(f"econml_cqc.{target}", value))
        learner = fitted(name, seed)
        for query, truth in zip([{"y0": y0}, {"quantile": levels}, {}], truths, strict=True):
            low, high = learner.effect_interval(X, **query)
            covered = (low - 1e-9 <= truth) & (truth <= high + 1e-9)
            found.append([np.abs(learner.effect(X, **query) - truth), high - low, covered])
    return np.swapaxes(found, 0, 1)


def table(options, mechanisms):
    @cache
    def measured(name, mechanism=None):
        errors, widths, covered = np.swapaxes(repeat(options, run, name, mechanism), 0, 1)
        fresh = np.s_[..., :FRESH]
        coverage = covered[fresh].mean(), covered[..., FRESH:].mean(axis=0).min()
        return errors[fresh].mean(axis=2), widths[fresh].mean(), coverage

    header(
        "without",
        "problem",
        "error at `y0`",
        "at `quantile`",
        "of the CATE",
        "width",
        "coverage",
        "worst point",
    )
    for mechanism in mechanisms:
        for name in MECHANISMS[mechanism][1]:
            (error, width, covered), changed = measured(name), measured(name, mechanism)
            rise = (changed[0] - error) / error.mean(axis=0)
            chance = rise.std(axis=0) / np.sqrt(len(rise))
            row(
                mechanism,
                name,
                *(f"{r:+.1%} ± {c:.1%}" for r, c in zip(rise.mean(axis=0), chance, strict=True)),
                f"{changed[1] / width - 1:+.1%}",
                *(
                    f"{new:.1%}, from {old:.1%}"
                    for new, old in zip(changed[2], covered, strict=True)
                ),
            )


if __name__ == "__main__":
    arguments(__doc__, {"all": partial(table, mechanisms=MECHANISMS)}, runs=50)
