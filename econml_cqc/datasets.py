"""Simulated designs whose true comparator is known.

In each, Y(1) = g(Y(0) | x), and Y(0) given x is a transformed standard normal.

>>> from econml_cqc import datasets
>>> data = datasets.make("kinked", n=500, random_state=0)
>>> X, y0 = data.test_points(100, random_state=1)
>>> data.comparator(X, y0).shape
(100,)
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, ndtri

__all__ = ["DESIGNS", "Simulation", "make"]


@dataclass(frozen=True)
class _Design:
    """Functions of (x, ...), where x[j] is column j, shaped to broadcast with the rest."""

    n_columns: int
    uniform: bool
    propensity: Callable
    untreated: Callable
    comparator: Callable


def _designs(gamma: float, direction: np.ndarray) -> dict[str, _Design]:
    def index(x: np.ndarray) -> np.ndarray:
        return np.tensordot(direction, x, axes=1)

    return {
        "ten_dim": _Design(
            10,
            False,
            lambda x: expit(index(x)),
            lambda x, e: np.sin(np.pi * index(x)) + e,
            lambda x, y: y + gamma * index(x),
        ),
        "one_dim": _Design(
            1,
            False,
            lambda x: expit(x[0]),
            lambda x, e: np.cos(6 * x[0]) + e,
            lambda x, y: 2 * y + gamma * x[0],
        ),
        "doubling": _Design(
            1,
            True,
            lambda x: np.full_like(x[0], 0.5),
            lambda x, e: np.sin(10 * x[0]) + e,
            lambda x, y: 2 * y + 0 * x[0],
        ),
        "lognormal": _Design(
            5,
            True,
            lambda x: expit(3 * (x[0] - 0.5)),
            lambda x, e: np.exp(x[0] + 0.8 * e),
            lambda x, y: y * (1 + x[1]),
        ),
        "kinked": _Design(
            2,
            True,
            lambda x: expit(2 * x[0] - 1),
            lambda x, e: 2 * x[0] + e,
            lambda x, y: y + 2 * np.maximum(y - 1, 0) + 0 * x[0],
        ),
        "curved_in_x": _Design(
            2,
            True,
            lambda x: expit(2 * x[1] - 1),
            lambda x, e: 2 * x[1] + e,
            lambda x, y: y + 2 * np.sin(2 * np.pi * x[0]),
        ),
        "interaction": _Design(
            4,
            True,
            lambda x: expit(2 * x[0] - 1),
            lambda x, e: x[0] + e,
            lambda x, y: y + 2 * ((x[1] > 0.5) & (x[2] > 0.5)),
        ),
    }


DESIGNS = tuple(_designs(0.0, np.zeros(10)))
"""The names that `make` takes."""


@dataclass(frozen=True, repr=False)
class Simulation:
    """A sample `Y`, `T`, `X` from one design, with the truth behind it."""

    name: str
    gamma: float
    direction: np.ndarray
    """The vector v of `ten_dim`."""
    Y: np.ndarray
    T: np.ndarray
    X: np.ndarray

    def __repr__(self) -> str:
        return f"Simulation({self.name!r}, n={len(self.Y)})"

    @property
    def _design(self) -> _Design:
        return _designs(self.gamma, self.direction)[self.name]

    def propensity(self, X: ArrayLike) -> np.ndarray:
        """The true P(T = 1 | X), shape (n,)."""
        return self._design.propensity(np.asarray(X, dtype=float).T)

    def comparator(self, X: ArrayLike, y0: ArrayLike) -> np.ndarray:
        """The true g(y0 | x). `y0` is a scalar, shape (n,), or a grid (1, m) or (n, m)."""
        y0 = np.asarray(y0, dtype=float)
        return self._design.comparator(_columns(X, y0), y0)

    def quantile(self, X: ArrayLike, level: ArrayLike, arm: int = 0) -> np.ndarray:
        """The true quantile of Y(arm) given X. `level` is shaped as `y0` in `comparator`."""
        level = np.asarray(level, dtype=float)
        untreated = self._design.untreated(_columns(X, level), ndtri(level))
        return self.comparator(X, untreated) if arm else untreated

    def test_points(self, n: int, random_state: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Fresh rows X, each with a y0 drawn from Y(0) given X."""
        return _draw(self._design, n, np.random.default_rng(random_state))


def make(
    name: str, n: int = 2000, *, gamma: float = 2.0, random_state: int | None = None
) -> Simulation:
    """Draw `n` rows from a design. e is standard normal and σ the logistic function.

    | name | X | propensity | Y(0) | g(y) |
    |---|---|---|---|---|
    | `ten_dim` | N(0, I₁₀) | σ(v·x), v random, ‖v‖ = √10 | sin(π v·x) + e | y + γ v·x |
    | `one_dim` | N(0, 1) | σ(x) | cos(6x) + e | 2y + γx |
    | `doubling` | U(0,1) | ½ | sin(10x) + e | 2y |
    | `lognormal` | U(0,1)⁵ | σ(3(x₀ − ½)) | exp(x₀ + 0.8e) | y(1 + x₁) |
    | `kinked` | U(0,1)² | σ(2x₀ − 1) | 2x₀ + e | y + 2 max(y − 1, 0) |
    | `curved_in_x` | U(0,1)² | σ(2x₁ − 1) | 2x₁ + e | y + 2 sin(2πx₀) |
    | `interaction` | U(0,1)⁴ | σ(2x₀ − 1) | x₀ + e | y + 2·1{x₁ > ½ and x₂ > ½} |
    """
    if name not in DESIGNS:
        raise ValueError(f"name={name!r} is not a design. Choose one of {', '.join(DESIGNS)}.")
    if not isinstance(n, int | np.integer) or n < 1:
        raise ValueError(f"n={n!r} must be a positive whole number of rows.")
    rng = np.random.default_rng(random_state)
    direction = rng.standard_normal(10)
    direction *= np.sqrt(10) / np.linalg.norm(direction)
    design = _designs(gamma, direction)[name]
    X, untreated = _draw(design, n, rng)
    T = (rng.random(n) < design.propensity(X.T)).astype(int)
    Y = np.where(T == 1, design.comparator(X.T, untreated), untreated)
    return Simulation(name, gamma, direction, Y, T, X)


def _draw(design: _Design, n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    shape = (n, design.n_columns)
    X = rng.random(shape) if design.uniform else rng.standard_normal(shape)
    return X, design.untreated(X.T, rng.standard_normal(n))


def _columns(X: ArrayLike, like: np.ndarray) -> np.ndarray:
    columns = np.asarray(X, dtype=float).T
    return columns[..., None] if like.ndim == 2 else columns
