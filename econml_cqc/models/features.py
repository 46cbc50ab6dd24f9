"""Forms that are linear in a feature map of (y0, x)."""

from abc import abstractmethod
from collections.abc import Callable

import numpy as np
from sklearn.base import BaseEstimator

from econml_cqc._numeric.arrays import spaced_rows
from econml_cqc.models.base import Form, Model, Pullback, Setting
from econml_cqc.models.units import Units

_POINTS_AT_ONCE = 16_384
# A prior ten outcome spreads wide: it only settles features that the data cannot tell apart.
LIGHT_RIDGE = 0.01


class BasisForm(Form):
    """g = offset(y0) + basis(y0, x)·theta."""

    linear_in_theta = True

    @abstractmethod
    def basis(self, rows: np.ndarray, y0: np.ndarray) -> np.ndarray:
        """(n, m, p)."""

    @abstractmethod
    def offset(self, y0: np.ndarray) -> np.ndarray | float: ...

    def forward(
        self, theta: np.ndarray, rows: np.ndarray, y0: np.ndarray
    ) -> tuple[np.ndarray, Pullback]:
        basis = self.basis(rows, y0).reshape(y0.size, len(theta))
        return self.offset(y0) + (basis @ theta).reshape(y0.shape), lambda h: h.ravel() @ basis

    def predict(self, theta: np.ndarray, rows: np.ndarray, y0: np.ndarray) -> np.ndarray:
        return in_pieces(lambda *piece: self.forward(theta, *piece)[0], rows, y0)

    def jacobian(self, rows: np.ndarray, y0: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.concatenate(
            [(weights[at, None] @ self.basis(rows[at], y0[at]))[:, 0] for at in _pieces(y0)]
        )

    def curvature(self, rows: np.ndarray, y0: np.ndarray, weights: np.ndarray) -> np.ndarray:
        total = np.zeros((len(self.start),) * 2)
        for at in _pieces(y0):
            basis = self.basis(rows[at], y0[at]).reshape(-1, len(total))
            total += (basis * weights[at].reshape(-1, 1)).T @ basis
        return total


def _pieces(y0: np.ndarray) -> list[slice]:
    size = max(1, _POINTS_AT_ONCE // y0.shape[1])
    return [slice(first, first + size) for first in range(0, len(y0), size)]


def in_pieces(predict: Callable, rows: np.ndarray, y0: np.ndarray) -> np.ndarray:
    """`predict(rows, y0)` in bounded memory, for forms that hold many numbers for each point."""
    g = np.empty(y0.shape)
    for at in _pieces(y0):
        for first in range(0, y0.shape[1], _POINTS_AT_ONCE):
            piece = at, slice(first, first + _POINTS_AT_ONCE)
            g[piece] = predict(rows[at], y0[piece])
    return g


class FeatureMap(Model, BaseEstimator):
    """g(y0 | x) = θ·function(y0, x): the class of models that the paper's Theorem 1 covers.

    Args:
        function: Takes `y0`, shape (n,), and `X`, shape (n, d), in the data's units and after any
            featurizer, and returns shape (n, p). Nothing is added: include a constant and `y0`
            itself if g needs them. To pickle the fit, use a named function rather than a lambda.

    Examples:
        >>> def hinge(y0, X):
        ...     return np.column_stack([np.ones_like(y0), y0, np.maximum(y0 - 1, 0)])
        >>> model = FeatureMap(hinge)
    """

    def __init__(self, function: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> None:
        self.function = function

    def build(self, setting: Setting) -> Form:
        if not callable(self.function):
            raise ValueError(
                f"function={self.function!r} is not callable. Pass a function of (y0, X) that "
                "returns one row of features for each value of y0."
            )
        return _FeatureMapForm(self.function, setting)


class _FeatureMapForm(BasisForm):
    def __init__(self, function: Callable, setting: Setting) -> None:
        self.function = function
        self.units = Units.of(setting)
        self.gradient_scale = self.units.scale

        some = spaced_rows(len(setting.features), 1024)
        y0 = setting.test_points[some]
        basis = self.basis(setting.features[some], y0).reshape(y0.size, -1)
        self.ridge = LIGHT_RIDGE * basis.var(axis=0)
        root = np.sqrt(np.repeat(setting.weight[some], y0.shape[1]))
        wanted = (setting.plug_in[some] - self.offset(y0)).ravel()
        size = np.maximum(np.abs(basis).max(axis=0), 1e-300)
        self.start = np.linalg.lstsq(basis / size * root[:, None], wanted * root, 1e-9)[0] / size

    def offset(self, y0: np.ndarray) -> float:
        return -self.units.centre / self.units.scale

    def basis(self, rows: np.ndarray, y0: np.ndarray) -> np.ndarray:
        values = np.asarray(self.function(*self.units.pairs(rows, y0)), dtype=float)
        if values.ndim != 2 or len(values) != y0.size or values.shape[1] == 0:
            raise ValueError(
                f"FeatureMap's function returned shape {values.shape} for {y0.size} values of y0. "
                f"Return shape ({y0.size}, p), for example with np.column_stack."
            )
        if not np.isfinite(values).all():
            raise ValueError(
                "FeatureMap's function returned NaN or infinity. Make it finite at every y0, "
                "including values a little beyond the observed outcomes."
            )
        return values.reshape(*y0.shape, -1) / self.units.scale
