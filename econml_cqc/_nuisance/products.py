"""Products of two columns, which the additive models take as further columns.

Trees fit a weak interaction only in part. If both the propensity and the outcome's model leave a
part of the same one, the estimate is biased by the product of the two. A term fits it whole.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.special import ndtr

from econml_cqc._nuisance.interactions import clear_evidence
from econml_cqc._nuisance.screening import many_valued
from econml_cqc._nuisance.weights import by_cluster
from econml_cqc._numeric.arrays import RANK_DECIMALS
from econml_cqc._numeric.products import product_scores

_FAR, _QUARTILE = 3.0, 0.674
"""In standard deviations. Values stop at the first, or two long tails' product would be one row."""
_SHAPES: tuple[Callable[[np.ndarray], np.ndarray], ...] = (
    lambda z: np.clip(z, -_FAR, _FAR),
    lambda z: z > 0,
    lambda z: np.abs(z) > _QUARTILE,
    lambda z: z > _QUARTILE,
    lambda z: z > -_QUARTILE,
    *(lambda z, k=k: np.cos(k * np.pi * ndtr(z)) for k in range(1, 6)),
)
"""Of a standardised column. Stored fits hold their positions, so add only at the end."""
_SCANNED_SHAPES, _MOST_SHAPED_COLUMNS = 3, 64
"""The scan's time grows as the square of its factors, so with more columns it tries one shape."""
_MOST_PAIRS, _MOST_PRODUCTS = 6, 14
"""These bound the time. Trees fit what is left."""


@dataclass(frozen=True)
class Products:
    """Each is (f(z_j) − centre)·(g(z_k) − centre) / scale, for two of the shapes."""

    factors: np.ndarray
    """(products, 2, 2): the column and the shape of each factor."""
    centres: np.ndarray
    scales: np.ndarray

    def __call__(self, data: np.ndarray) -> np.ndarray:
        """(n, products), from standardised columns."""
        first, second = (_shaped(data, self.factors[:, k]) - self.centres[:, k] for k in (0, 1))
        return first * second / self.scales


def find_products(
    data: np.ndarray, score: np.ndarray, weight: np.ndarray, cluster: np.ndarray | None
) -> Products | None:
    """The products that clearly follow a model's `score`: its residuals times their `weight`.

    A scan finds the pairs of columns, and each gets the product of its values. Forward selection
    then adds products of their other shapes.
    """
    if data.shape[1] < 2:
        return None
    n_shapes = np.ones(data.shape[1], np.intp)
    n_shapes[many_valued(data)] = len(_SHAPES)
    factors = np.array(
        [
            [(j, first), (k, second)]
            for j, k in _clear_pairs(data, n_shapes, score, weight, cluster)
            for first, second in product(range(n_shapes[j]), range(n_shapes[k]))
        ]
    )
    if not len(factors):
        return None
    distinct, place = np.unique(factors.reshape(-1, 2), axis=0, return_inverse=True)
    shaped, place = _shaped(data, distinct), place.reshape(-1, 2)
    centres = shaped.mean(axis=0)
    shaped -= centres
    values = shaped[:, place[:, 0]] * shaped[:, place[:, 1]]
    plain = ~factors[:, :, 1].any(axis=1)
    taken = _forward_selection(values, plain, score, weight, cluster)
    if not taken:
        return None
    return Products(factors[taken], centres[place[taken]], values[:, taken].std(axis=0))


def _shaped(data: np.ndarray, factors: np.ndarray) -> np.ndarray:
    values = np.empty((len(factors), len(data)))
    for row, (column, shape) in zip(values, factors, strict=True):
        row[:] = _SHAPES[shape](data[:, column])
    return values.T


def _clear_pairs(
    data: np.ndarray,
    n_shapes: np.ndarray,
    score: np.ndarray,
    weight: np.ndarray,
    cluster: np.ndarray | None,
) -> np.ndarray:
    """(pairs, 2): the columns of those whose best product passes Bonferroni's bound."""
    d = len(n_shapes)
    scanned = np.minimum(n_shapes, _SCANNED_SHAPES if d <= _MOST_SHAPED_COLUMNS else 1)
    factors = np.array([(column, shape) for column in range(d) for shape in range(scanned[column])])
    shaped, column = _shaped(data, factors), factors[:, 0]
    z = product_scores(shaped - shaped.mean(axis=0), score, weight, cluster)
    tried, firsts = column[:, None] < column, np.flatnonzero(factors[:, 1] == 0)
    squares = tried * np.nan_to_num(z) ** 2
    best = np.maximum.reduceat(np.maximum.reduceat(squares, firsts, axis=0), firsts, axis=1)
    clear = best > clear_evidence(tried.sum())
    return np.argwhere(clear)[np.argsort(-best[clear], kind="stable")[:_MOST_PAIRS]]


def _forward_selection(
    values: np.ndarray,
    first: np.ndarray,
    score: np.ndarray,
    weight: np.ndarray,
    cluster: np.ndarray | None,
) -> list[int]:
    """After the `first` columns, each step takes the best that passes a robust score test."""
    values = values - weight @ values / weight.sum()
    size = weight @ values**2
    taken: list[int] = []
    while len(taken) < _MOST_PRODUCTS:
        terms, left = by_cluster(values * score[:, None], cluster), weight @ values**2
        squares, is_new = terms.sum(axis=0) ** 2, left > 1e-6 * size
        offered = is_new & first
        if not offered.any():
            offered = is_new & (squares > clear_evidence(1) * np.einsum("ij,ij->j", terms, terms))
        if not offered.any():
            break
        gains = np.where(offered, squares / np.maximum(left, 1e-300), -1)
        best = int(gains.round(RANK_DECIMALS).argmax())
        taken.append(best)
        unit = values[:, best] / np.sqrt(left[best])
        score = score - weight * unit * (unit @ score)
        values -= np.outer(unit, (weight * unit) @ values)
    return taken
