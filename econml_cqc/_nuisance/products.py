"""Products of two columns, which the additive models take as further columns.

Trees fit a weak interaction only in part. If both the propensity and the outcome's model leave a
part of the same one, the estimate is biased by the product of the two. A term fits it whole.
"""

from collections.abc import Callable, Sequence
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
SMOOTH_SHAPES = (0, 5, 6, 7, 8, 9)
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
        first, second = (shaped(data, self.factors[:, k]) - self.centres[:, k] for k in (0, 1))
        return first * second / self.scales


def find_products(
    data: np.ndarray,
    score: np.ndarray,
    weight: np.ndarray,
    cluster: np.ndarray | None,
    earlier: Sequence[Products] = (),
) -> Products | None:
    """The products that clearly follow a model's `score`: its residuals times their `weight`.

    A scan finds the pairs of columns, and each gets the product of its values. Forward selection
    then adds products of their other shapes, and of those of the pairs in `earlier`.
    """
    if data.shape[1] < 2:
        return None
    ranked, n_clear = ranked_pairs(data, score, weight, cluster)
    known = [tuple(pair) for each in earlier for pair in each.factors[:, :, 0].tolist()]
    pairs = list(dict.fromkeys([*map(tuple, ranked[:n_clear].tolist()), *known]))[:_MOST_PAIRS]
    if not pairs:
        return None
    n_shapes = _count_shapes(data)
    factors = np.array(
        [
            [(j, first), (k, second)]
            for j, k in pairs
            for first, second in product(range(n_shapes[j]), range(n_shapes[k]))
        ]
    )
    distinct, place = np.unique(factors.reshape(-1, 2), axis=0, return_inverse=True)
    singles, place = shaped(data, distinct), place.reshape(-1, 2)
    centres = singles.mean(axis=0)
    singles -= centres
    values = singles[:, place[:, 0]] * singles[:, place[:, 1]]
    plain = np.array([not (f or g or (j, k) in known) for (j, f), (k, g) in factors.tolist()])
    taken = _forward_selection(values, plain, score, weight, cluster)
    if not taken:
        return None
    return Products(factors[taken], centres[place[taken]], values[:, taken].std(axis=0))


def shaped(data: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """(n, factors), where each factor is a column and a shape."""
    values = np.empty((len(factors), len(data)))
    for row, (column, shape) in zip(values, factors, strict=True):
        row[:] = _SHAPES[shape](data[:, column])
    return values.T


def ranked_pairs(
    data: np.ndarray, score: np.ndarray, weight: np.ndarray, cluster: np.ndarray | None
) -> tuple[np.ndarray, int]:
    """(pairs, 2): pairs of columns, by their best product's χ²; and how many of them pass
    Bonferroni's bound."""
    d = data.shape[1]
    scanned = np.minimum(_count_shapes(data), _SCANNED_SHAPES if d <= _MOST_SHAPED_COLUMNS else 1)
    factors = np.array([(column, shape) for column in range(d) for shape in range(scanned[column])])
    values, column = shaped(data, factors), factors[:, 0]
    z = product_scores(values - values.mean(axis=0), score, weight, cluster)
    tried, firsts = column[:, None] < column, np.flatnonzero(factors[:, 1] == 0)
    squares = tried * np.nan_to_num(z) ** 2
    best = np.maximum.reduceat(np.maximum.reduceat(squares, firsts, axis=0), firsts, axis=1)
    pairs = np.argwhere(best > 0)[np.argsort(-best[best > 0], kind="stable")]
    return pairs, int(np.sum(best > clear_evidence(tried.sum())))


def _count_shapes(data: np.ndarray) -> np.ndarray:
    """(columns,): a column with two values has one shape."""
    counts = np.ones(data.shape[1], np.intp)
    counts[many_valued(data)] = len(_SHAPES)
    return counts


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
