"""The additive forms of an outcome's distribution, and their contest on held-out pinball loss."""

from typing import NamedTuple

import numpy as np

from econml_cqc._nuisance.regression import Regression, Selector, winsorise
from econml_cqc._nuisance.residuals import Residuals, Transform, count_bins, left_out_index
from econml_cqc._nuisance.table import LEVELS, trapezoid_weights
from econml_cqc._numeric.arrays import winsorise_outliers

_JUDGED_ROWS = 1500
_JUDGED_LEVELS = slice(2, None, 3)
"""Forms are compared on the same rows and levels, so that a few of each tell them apart."""
_INDEX_SCALE, _SPREAD_SCALE = 0.5, 0.2
"""The prior size of a term: in the outcome's standard deviations, and as a share of the spread."""
_PRICE_OF_A_PART = 0.002
"""The share of the loss that each elaboration must remove, so that ties go to the simpler form."""
_FEWEST_BINNED_ROWS = 200
"""Half of them judge the form, and leave 50 residuals in each of two bins."""
_LEAST_VARIATION = 0.07
"""A spread that varies by less would change the pinball loss by less than the price of a part."""
_NORMAL_SKEWNESS, _NORMAL_KURTOSIS = 0.12, 0.4
"""Residuals this near to normal moments leave normal scores nothing to gain."""
_SPREAD_KNEE = 0.25
"""Below this share of the mean spread, a fitted line is bent so that it stays positive."""
LOOSE_CUTOFF = 2
"""Times the additive model's cutoff, where its misfit must not be mistaken for outliers."""


class DistributionForm(NamedTuple):
    transform: Transform
    location: Regression
    spread: Regression | None
    binned: bool

    def describe(self, trees: int = 0) -> str:
        parts = [
            f"{self.location.terms.describe()} index" + (f" + {trees} trees" if trees else ""),
            "" if self.transform.is_linear else "normal scores",
            "" if self.spread is None else "varying spread",
            "binned residuals" if self.binned else "pooled residuals",
        ]
        return ", ".join(filter(None, parts))


def choose_form(
    data: np.ndarray, outcome: np.ndarray, weight: np.ndarray, cluster: np.ndarray | None
) -> tuple[list[tuple[DistributionForm, float]], dict[str, float]]:
    """Choose among the forms, on rows that are in random order.

    Returns:
        The best form and the best on a linear scale, each with its mean absolute residual on
        left-out rows over that on training rows; and the held-out loss of every form.
    """
    judge = Transform.normal_scores(outcome, weight)
    selector = Selector(data, judge(winsorise_outliers(outcome)), weight, cluster)
    candidates, losses = {}, {}
    for transform in (Transform.linear(outcome), judge):
        score = transform(outcome)
        regression, index = selector.choose(score, _INDEX_SCALE)
        may_bin = len(outcome) >= _FEWEST_BINNED_ROWS and _predicts(index, score)
        spreads = _spreads(selector, score - index)
        fitted = regression.terms.model(regression.start)(data)
        binned_on = left_out_index(fitted, index, score - index)
        for spread_choice, spread in spreads:
            for binned in (False, True)[: 1 + may_bin]:
                form = DistributionForm(transform, regression, spread_choice, binned)
                loss = _held_out_loss(form, outcome, weight, index, binned_on, spread, judge)
                losses[form.describe()] = loss
                parts = binned + (spread_choice is not None) + (not transform.is_linear)
                candidates[loss * (1 + _PRICE_OF_A_PART * parts)] = form, index
        if len(spreads) == 1 and _is_bell_shaped(score - index):
            break

    def with_optimism(form: DistributionForm, index: np.ndarray) -> tuple[DistributionForm, float]:
        in_sample = form.location.terms.model(form.location.start)(data)
        score = winsorise(form.transform(outcome), in_sample, LOOSE_CUTOFF * form.location.cutoff)
        optimism = np.abs(score - index).mean() / max(np.abs(score - in_sample).mean(), 1e-12)
        return form, float(optimism)

    ranked = [candidates[loss] for loss in sorted(candidates)]
    linear = next(each for each in ranked if each[0].transform.is_linear)
    best = with_optimism(*ranked[0])
    return [best, best if linear is ranked[0] else with_optimism(*linear)], losses


def pinball_loss(
    quantiles: np.ndarray, levels: np.ndarray, outcome: np.ndarray, weight: np.ndarray
) -> float:
    """The weighted mean over rows of ∫ (τ − 1{y < q_τ}) (y − q_τ) dτ, for quantiles (n, levels)."""
    miss = outcome[:, None] - quantiles
    losses = np.maximum(levels * miss, (levels - 1) * miss) @ trapezoid_weights(levels)
    return float(np.average(losses, weights=weight))


def relative_size(residual: np.ndarray) -> np.ndarray:
    """|r| / mean |r|: the target of the spread's regression."""
    size = winsorise_outliers(np.abs(residual))
    return size / max(size.mean(), 1e-12)


def positive(spread: np.ndarray) -> np.ndarray:
    """s above the knee k, and k / (2 − s / k) below it, which joins on with the same slope."""
    return np.maximum(spread, _SPREAD_KNEE / (2 - np.minimum(spread, _SPREAD_KNEE) / _SPREAD_KNEE))


def _held_out_loss(
    form: DistributionForm,
    outcome: np.ndarray,
    weight: np.ndarray,
    index: np.ndarray,
    binned_on: np.ndarray,
    spread: np.ndarray,
    judge: Transform,
) -> float:
    """Pinball loss on the scale of normal scores, where no tail can dominate it."""
    residual = (form.transform(outcome) - index) / spread
    half, total = len(outcome) // 2, 0.0
    halves = np.arange(half), np.arange(half, len(outcome))
    for train, test in (halves, halves[::-1])[: 1 + (half < _JUDGED_ROWS)]:
        n_bins = count_bins(len(train)) if form.binned else 1
        residuals = Residuals.build(binned_on[train], residual[train], weight[train], n_bins)
        test = test[:_JUDGED_ROWS]
        table = residuals.table(index[test], spread[test], form.transform, binned_on[test])
        quantiles = np.interp(table[:, _JUDGED_LEVELS].T, judge.outcomes, judge.scores).T
        truth = np.interp(outcome[test], judge.outcomes, judge.scores)
        total += pinball_loss(quantiles, LEVELS[_JUDGED_LEVELS], truth, weight[test])
    return total / (1 + (half < _JUDGED_ROWS))


def _spreads(
    selector: Selector, residual: np.ndarray
) -> list[tuple[Regression | None, np.ndarray]]:
    """A constant spread, and a modelled one if it varies enough to matter."""
    regression, spread = selector.choose(relative_size(residual), _SPREAD_SCALE)
    spreads: list[tuple[Regression | None, np.ndarray]] = [(None, np.ones(len(residual)))]
    if spread.std() > _LEAST_VARIATION:
        spreads.append((regression, positive(spread)))
    return spreads


def _predicts(index: np.ndarray, score: np.ndarray) -> bool:
    """Whether their correlation passes two standard errors.

    An idle leave-one-out index is little but minus the row's own outcome, which bins would learn.
    """
    covariance = np.mean((index - index.mean()) * (score - score.mean()))
    return bool(covariance > 2 * index.std() * score.std() / np.sqrt(len(score)))


def _is_bell_shaped(residual: np.ndarray) -> bool:
    standard = (residual - residual.mean()) / max(residual.std(), 1e-12)
    squares = standard**2
    skewness, kurtosis = np.mean(squares * standard), np.mean(squares**2) - 3
    return bool(abs(skewness) < _NORMAL_SKEWNESS and abs(kurtosis) < _NORMAL_KURTOSIS)
