"""Tests of the comparator's shape.

They are score tests in the whole family of curves, taken at one that obeys the hypothesis, so the
choice of model and penalty does not enter them. Each kind of departure gives a statistic; the
smallest of their p-values is then judged against its own simulated distribution.
"""

from typing import cast

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from econml_cqc._inference.hypotheses import HypothesisTest
from econml_cqc._numeric.arrays import matrix_root, stable_inverse
from econml_cqc._stored.frozen.comparator import Comparator
from econml_cqc._stored.frozen.covariances import Sandwich
from econml_cqc._stored.frozen.predictors import OldCurveForm

_DRAWS = 10_000
_UNEXPLAINED = 1e-3
"""A score that keeps less of its standard deviation under the hypothesis is rounding error."""
_FEW_TERMS = 3
"""A family with more terms is also tested by its largest, which finds one that stands out."""


def is_testable(comparator: Comparator, name: str) -> bool:
    form = comparator.curve.form
    has_errors = comparator.sandwich is not None
    return has_errors and isinstance(form, OldCurveForm) and bool(form.tested_by(name))


def run_test(comparator: Comparator, name: str, rng: np.random.Generator) -> HypothesisTest:
    form, moments = cast(OldCurveForm, comparator.curve.form), cast(Sandwich, comparator.sandwich)
    families, free = form.tested_by(name), form.free_under(name)
    projection = np.eye(len(free)) - moments.hessian @ free @ least_squares(moments.hessian, free)
    root = projection @ matrix_root(moments.score_covariance)
    score = (moments.null_scores or {}).get(name, moments.score)
    scores = np.vstack([projection @ score, rng.standard_normal((_DRAWS, root.shape[1])) @ root.T])
    spread = np.linalg.norm(root, axis=1)
    # What the free terms explain entirely carries no evidence.
    informative = spread > _UNEXPLAINED * np.sqrt(np.diag(moments.score_covariance))
    squares = (scores / np.where(informative, spread, np.inf)) ** 2
    statistics = [squares @ family / family.sum() for family in families]
    statistics += [squares[:, f > 0].max(axis=1) for f in families if np.sum(f == 1) > _FEW_TERMS]
    largest, count = (moments.products or {}).get(name, (0.0, 0))
    if count:
        # The largest of that many independent |z|: correlation could only make it smaller.
        simulated = -ndtri(-np.expm1(np.log(rng.random(_DRAWS)) / count) / 2)
        statistics.append(np.r_[largest, simulated])
    extremity = rankdata(statistics, method="min", axis=1).max(axis=0)
    pvalue = float(np.mean(extremity >= extremity[0]))
    return HypothesisTest(
        name,
        float(np.sqrt(np.max(statistics[: len(families)], axis=0)[0])),
        pvalue,
        None if moments.products and name in moments.products else _untested(comparator),
    )


def _untested(comparator: Comparator) -> str | None:
    if comparator.sandwich is not None and comparator.sandwich.debiased is not None:
        return None  # there is no X
    return "departures that model_final has no terms for"


def least_squares(hessian: np.ndarray, free: np.ndarray) -> np.ndarray:
    """The map from a score to the best coefficients of the free directions."""
    return stable_inverse(free.T @ hessian @ free) @ free.T if free.shape[1] else free.T
