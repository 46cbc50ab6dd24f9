"""Columns that matter only together, which greedy trees may never split on.

Each scan takes the score test of a product of two or three columns against an additive model's
residuals, and allows for the number of products by Bonferroni's bound.
"""

from dataclasses import dataclass
from math import comb

import numpy as np

from econml_cqc._numeric.products import product_scores

_CLEAR_PRODUCT = 10.0
"""In χ² beyond twice the logarithm of the number of products. Chance gives it in 1 scan in 700."""
_TRIPLE_WORK = 1e9
"""Rows times columns cubed. Beyond it, a triple has one of the columns with the strongest pairs."""
_MOST_PAIRS = 6
"""That become columns of their own, each of which slows the trees. Conventional."""


@dataclass(frozen=True)
class Interactions:
    columns: np.ndarray
    """Those in any product that was found."""
    products: list[np.ndarray]
    """The columns of each of the clearest."""
    centre: np.ndarray

    def __call__(self, features: np.ndarray) -> np.ndarray:
        """(n, products): their values, on which one split does the work of many."""
        values = [np.prod(features[:, own] - self.centre[own], axis=1) for own in self.products]
        return np.column_stack(values).astype(features.dtype)


def find_interactions(
    features: np.ndarray, score: np.ndarray, weight: np.ndarray
) -> Interactions | None:
    """The products of columns of `features`, (n, d), that clearly follow the `score`, (n,)."""
    centre = features.mean(axis=0, dtype=float)
    factors = features - centre
    # Signs find a pattern that turns back in the tails, such as a wave.
    signs = (factors > 0) - np.mean(factors > 0, axis=0)
    z = [product_scores(own, score, weight, None) for own in (factors, signs)]
    squares = np.triu(np.nan_to_num(np.square(z)).max(axis=0), 1)
    clear = squares > clear_evidence(2 * comb(len(squares), 2))
    pairs = list(np.argwhere(clear)[np.argsort(-squares[clear], kind="stable")])
    strongest = np.argsort(-np.maximum(squares, squares.T).max(axis=0), kind="stable")
    triples = _best_triple(signs, score, strongest)
    if not (pairs or triples):
        return None
    columns = np.unique(np.concatenate(pairs + triples))
    return Interactions(columns, pairs[:_MOST_PAIRS] + triples, centre)


def _best_triple(signs: np.ndarray, score: np.ndarray, strongest: np.ndarray) -> list[np.ndarray]:
    """Its columns, in a list that is empty if it is within chance."""
    (n, d), best, columns = signs.shape, 0.0, np.zeros(0, np.intp)
    leading = strongest[: max(1, int(_TRIPLE_WORK / (n * d**2)))]
    by_column = np.ascontiguousarray(signs.T, np.float32)
    squared = by_column**2
    for k in leading:
        own = by_column[k] * score.astype(np.float32)
        variance = (squared * own**2) @ squared.T
        squares = np.triu(((by_column * own) @ by_column.T) ** 2 / np.maximum(variance, 1e-30), 1)
        squares[k] = squares[:, k] = 0
        if squares.max() > best:
            best, columns = squares.max(), np.r_[k, divmod(int(squares.argmax()), d)]
    return [columns] if best > clear_evidence(comb(d, 3)) else []


def clear_evidence(n_tried: int) -> float:
    """The χ² that the best of so many idle products seldom reaches."""
    return 2 * np.log(max(n_tried, 1)) + _CLEAR_PRODUCT
