"""Tests of the comparator's shape.

They are score tests in the whole family of curves, taken at one that obeys the hypothesis, so the
choice of model and penalty does not enter them. Each kind of departure gives a statistic; the
smallest of their p-values is then judged against its own simulated distribution.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from econml_cqc._numeric.arrays import matrix_root
from econml_cqc._surface.comparator import Comparator
from econml_cqc._surface.null_scores import least_squares

HYPOTHESES = {
    "no_effect": "the effect is 0 everywhere",
    "pure_shift": "the effect is the same at every y0",
    "no_heterogeneity": "the effect at a given y0 is the same for every x",
}
_DRAWS = 10_000
_UNEXPLAINED = 1e-3
"""A score that keeps less of its standard deviation under the hypothesis is rounding error."""
_FEW_TERMS = 3
"""A family with more terms is also tested by its largest, which finds one that stands out."""


@dataclass(frozen=True)
class HypothesisTest:
    """The result of `CQCLearner.test_hypothesis`."""

    name: str
    statistic: float
    """The root mean square z-score of the kind of departure that stands out most."""
    pvalue: float
    """By simulation, and so never below 0.0001."""
    untested: str | None = None
    """What it could not see, if that is more than interactions of three or more columns."""

    def __str__(self) -> str:
        verdict = "Rejected" if self.pvalue <= 0.05 else "Not rejected"
        limit = f" Not tested: {self.untested}." if self.untested else ""
        return f"{verdict} at the 5% level (p = {self.pvalue:.2g}): {HYPOTHESES[self.name]}.{limit}"


def is_testable(comparator: Comparator, name: str) -> bool:
    form = comparator.curve.form
    return comparator.sandwich is not None and bool(form.tested_by(name))


def run_test(comparator: Comparator, name: str, rng: np.random.Generator) -> HypothesisTest:
    if not isinstance(name, str) or name not in HYPOTHESES:
        raise ValueError(f"name={name!r} is not a hypothesis. Use one of {list(HYPOTHESES)}.")
    form, moments = comparator.curve.form, comparator.sandwich
    if moments is None or not is_testable(comparator, name):
        needs = "X and " if name == "no_heterogeneity" else ""
        raise ValueError(
            f"This fit cannot test {name!r}: its model has no terms for a departure from it, or "
            f"no covariance. Fit with {needs}model_final='auto' and the default solver and "
            "inference."
        )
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
