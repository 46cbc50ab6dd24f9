"""Where g is fitted. No sampler sees W: test points that did would change the estimand."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.tree import DecisionTreeRegressor

from econml_cqc._designs.sample import Sample
from econml_cqc._nuisance.table import tail_dense
from econml_cqc._numeric.arrays import spaced_rows
from econml_cqc._scores.objective import Sampler

# Points in all, then the fewest and the most for a row. A row informs g only at its own points, so
# a long tail, where few outcomes lie, needs more of them.
_ORDINARY, _LONG_TAILED, _NO_X = (60_000, 4, 16), (300_000, 12, 32), (300_000, 4, 64)
_LAST_OUTCOMES, _WIDEST_TAIL = 3, 0.02
"""A tail with no test points: by the rule of three, an empty tail may hold 3/n of the ranks."""
_UNIFORM_RANKS = (0.05, 0.95)
"""The ranks between which `y0_sampler="uniform"` draws."""
_TREE_ROWS, _TREE_LEAVES = 20_000, 64


@dataclass(frozen=True)
class PointLayout:
    """How many test points a row gets, and between which untreated ranks."""

    count: int
    tail: float
    ranks: np.ndarray | None
    """(n, 2): the design's `fitted_ranks`."""
    ranks_given_x: DecisionTreeRegressor | None = None

    @classmethod
    def of(cls, sample: Sample, flexible: bool, ranks: np.ndarray | None) -> "PointLayout":
        return cls(count_points(sample, flexible), unfitted_tail(sample), ranks)

    def for_any_rows(self, modifiers: np.ndarray) -> "PointLayout":
        """With the ranks of these rows as a step function of X. Rough ones cost no bias."""
        if self.ranks is None:
            return self
        rows = spaced_rows(len(modifiers), _TREE_ROWS)
        tree = DecisionTreeRegressor(max_leaf_nodes=_TREE_LEAVES, random_state=0)
        tree.fit(_with_constant(modifiers[rows]), self.ranks[rows])
        return replace(self, ranks=None, ranks_given_x=tree)

    def at(self, modifiers: np.ndarray) -> "PointLayout":
        if self.ranks_given_x is None:
            return self
        return replace(self, ranks=self.ranks_given_x.predict(_with_constant(modifiers)))


def _with_constant(modifiers: np.ndarray) -> np.ndarray:
    """As a tree needs a column, and values that single precision can hold."""
    return np.c_[np.arcsinh(modifiers), np.ones(len(modifiers))]


def count_points(sample: Sample, flexible: bool, n_rows: int | None = None) -> int:
    """Many rows need few points each, unless a flexible curve has long tails to follow."""
    budget, fewest, most = _ORDINARY
    if flexible and (sample.long_tailed or not sample.has_x):
        budget, fewest, most = _LONG_TAILED if sample.has_x else _NO_X
    return int(np.clip(budget // (n_rows or len(sample)), fewest, most))


def stratified(n_rows: int, n_points: int, rng: np.random.Generator) -> np.ndarray:
    """For each row, one uniform draw in each of `n_points` equal parts of (0, 1)."""
    return (np.arange(n_points) + rng.random((n_rows, 1))) / n_points


def unfitted_tail(sample: Sample) -> float:
    """Beyond the ranks of the last three outcomes, the equations for g hold nothing but noise."""
    return float(min(_LAST_OUTCOMES / np.bincount(sample.data.arm).min(), _WIDEST_TAIL))


def towards_tails(even: np.ndarray, tail: float) -> np.ndarray:
    """From even positions in (0, 1) to ranks in (tail, 1 − tail) that crowd towards both ends."""
    edge = np.arccos(1 - 2 * tail) / np.pi
    # In single precision the cosine is ten times faster, and as good for a random draw.
    return tail_dense((edge + (1 - 2 * edge) * even).astype(np.float32))


def squeezed(levels: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """From ranks in (0, 1), (n, m), to those between each row's two ends, (n, 2)."""
    return ends[:, :1] + np.diff(ends) * levels


def make_sampler(
    choice: Any,
    sample: Sample,
    arm: int,
    reference_quantile: Callable[[np.ndarray, np.ndarray], np.ndarray],
    sees_ties: bool,
    tail: float,
) -> Sampler:
    scale = sample.scales[arm]
    if choice in ("unconditional", "uniform"):
        outcomes = np.sort(sample.data.outcome[sample.data.arm == arm])
        low, high = np.quantile(outcomes, _UNIFORM_RANKS)

    def draw(rows: np.ndarray, m: int, rng: np.random.Generator) -> np.ndarray:
        if callable(choice):
            return scale.unfold(_from_user(choice, sample.data.modifiers[rows], m, rng), rng)
        levels = stratified(len(rows), m, rng)
        if choice == "unconditional":
            return scale.unfold(outcomes[(levels * len(outcomes)).astype(int)], rng)
        if choice == "uniform":
            return scale.unfold(low + levels * (high - low), rng)
        # The flexible models weigh ranks for themselves, and need points in the tails to do so.
        if choice == "auto" and sees_ties:
            levels = towards_tails(levels, tail)
        elif choice == "auto":
            levels = tail + (1 - 2 * tail) * levels
        return reference_quantile(rows, levels)

    return draw if sees_ties else lambda rows, m, rng: scale.narrow(draw(rows, m, rng))


def _from_user(sampler: Any, X: np.ndarray, m: int, rng: np.random.Generator) -> np.ndarray:
    points = np.asarray(sampler(X, m, rng), dtype=float)
    if points.shape != (len(X), m) or not np.isfinite(points).all():
        raise ValueError(
            f"y0_sampler(X, n_points, rng) must return finite values of shape {(len(X), m)}, "
            f"one row for each row of X; it returned shape {points.shape}."
        )
    return points
