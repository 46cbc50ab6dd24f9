"""Balance on the part of the outcome that its model has missed.

If the outcome's model is off by b(V), the doubly robust mean is biased by the difference in b
between the weighted arms. So b is estimated by a regression of the out-of-fold residuals on many
curves and products, and its balance is tested (compare Liu, Mukherjee and Robins, 2020).
"""

from dataclasses import dataclass

import numpy as np

from econml_cqc._designs.base import Comparison
from econml_cqc._designs.sample import Pair, Sample
from econml_cqc._nuisance import products
from econml_cqc._nuisance.additive import gram
from econml_cqc._nuisance.budget import selection_rows
from econml_cqc._nuisance.crossfit import covariates_of
from econml_cqc._nuisance.scaler import Scaler
from econml_cqc._nuisance.screening import curved_columns, many_valued
from econml_cqc._nuisance.weights import by_cluster, scaled_to_information
from econml_cqc._numeric.arrays import spaced_rows, winsorise_outliers

_SURFACES, _PLAIN_PRODUCTS = 3, 12
"""The pairs of columns that follow the residuals best get every product of their smooth shapes,
and the next get one. More terms would see more, but each adds noise."""
_Z99, _Z95 = 2.6, 2.0


@dataclass(frozen=True)
class Imbalance:
    bias: float
    stderr: float
    columns: tuple[int, ...]
    """The covariates of the terms that give most of it."""


def outcome_imbalance(
    sample: Sample, pair: Pair, comparison: Comparison, stderr: float
) -> str | None:
    """A warning, if the bias is clear and may exceed `stderr`, that of the average effect."""
    imbalance = measure_imbalance(sample, pair, comparison)
    if imbalance is None:
        return None
    size = abs(imbalance.bias)
    if not (size > _Z99 * imbalance.stderr and size + _Z95 * imbalance.stderr > stderr):
        return None
    names = [name for columns in sample.data.columns for name in columns.feature_names]
    return (
        "Confounding remains: the weighted arms differ in a part of the outcome that its model "
        f"has missed, mainly a function of {' and '.join(names[k] for k in imbalance.columns)}. "
        f"That biases the average effect by about {imbalance.bias:.2g}, against a standard error "
        f"of {stderr:.2g}, and no interval allows for it. Add such a term to W, or use more "
        "flexible nuisance models."
    )


def measure_imbalance(sample: Sample, pair: Pair, comparison: Comparison) -> Imbalance | None:
    """For scores in which a row's own outcome informs its own arm alone."""
    scores, data = (comparison.untreated, comparison.treated), sample.data
    rows = np.flatnonzero(scores[0].inverse_weight + scores[1].inverse_weight)
    rows = rows[spaced_rows(len(rows), selection_rows(len(rows)))]
    contrast, residual = np.zeros((2, len(rows)))
    for sign, arm, score in zip((-1, 1), pair, scores, strict=True):
        in_arm = score.inverse_weight[rows] > 0
        if not in_arm.any():
            return None
        members = rows[in_arm]
        weight, of_arm = score.take(members).mean_parts(
            sample.scales[arm], data.outcome[members], sample.means[arm][members]
        )
        contrast[in_arm] = sign * weight / weight.sum()
        residual[in_arm] = of_arm - np.average(of_arm, weights=data.weight[members])
    covariates = covariates_of(data.take(rows))
    if not (covariates.shape[1] and residual.any()):
        return None

    standardised = Scaler.build(covariates)(covariates)[:, : covariates.shape[1]]
    weight, residual = scaled_to_information(data.weight[rows]), winsorise_outliers(residual)
    groups = _likely_terms(standardised, residual, weight)
    terms = np.hstack(list(groups.values()))
    terms -= weight @ terms / weight.sum()
    precision = gram(terms, weight)
    # A priori the terms together explain as much as the noise does.
    ridge = np.diag(precision) * len(precision) / weight.sum() + 1e-9
    slopes = np.linalg.solve(precision + np.diag(ridge), terms.T @ (weight * residual))
    starts = np.cumsum([0, *(group.shape[1] for group in groups.values())])[:-1]
    by_group = np.add.reduceat(contrast @ terms * slopes, starts)
    cluster = None if data.cluster is None else data.cluster[rows]
    by_unit = by_cluster((contrast * (terms @ slopes))[:, None], cluster)
    bias = float(by_group.sum())
    largest = list(groups)[np.argmax(by_group * np.sign(bias))]
    return Imbalance(bias, float(np.linalg.norm(by_unit)), largest)


def _likely_terms(
    data: np.ndarray, residual: np.ndarray, weight: np.ndarray
) -> dict[tuple[int, ...], np.ndarray]:
    """Terms, by their columns. The arms play no part in the choice, so the test keeps its level."""
    bends, score = set(many_valued(data).tolist()), weight * residual
    cache: dict[tuple[int, bool], np.ndarray] = {}

    def shapes_of(column: int, smooth: bool) -> np.ndarray:
        if (column, smooth) not in cache:
            shapes = products.SMOOTH_SHAPES if smooth and column in bends else (0,)
            values = products.shaped(data, np.array([(column, shape) for shape in shapes]))
            cache[column, smooth] = values - values.mean(axis=0)
        return cache[column, smooth]

    slopes = np.argsort(-np.abs(score @ data), kind="stable")[:_PLAIN_PRODUCTS]
    groups: dict[tuple[int, ...], np.ndarray]
    groups = {(k,): shapes_of(k, False) for k in slopes.tolist()}
    groups |= {(k,): shapes_of(k, True) for k in curved_columns(data, residual).tolist()}
    pairs = products.ranked_pairs(data, score, weight, None)[0][: _SURFACES + _PLAIN_PRODUCTS]
    for rank, columns in enumerate(pairs.tolist()):
        first, second = (shapes_of(column, rank < _SURFACES) for column in columns)
        groups[tuple(columns)] = (first[:, :, None] * second[:, None]).reshape(len(data), -1)
    return groups
