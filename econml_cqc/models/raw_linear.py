"""The paper's shift-and-scale model exactly as printed: in the data's units, starting at zero."""

import numpy as np
from sklearn.base import BaseEstimator

from econml_cqc._numeric.compiled import kernel
from econml_cqc.models.base import Form, Model, Pullback, Setting
from econml_cqc.models.features import LIGHT_RIDGE, BasisForm
from econml_cqc.models.units import Units


class RawLinear(Model, BaseEstimator):
    """g = (θ_shift·(1, x)) + (θ_scale·(1, x))·y0, with nothing standardised.

    It spans the same functions as `model_final="linear"`. The parameters differ, and so does the
    path of a solver with a fixed learning rate.
    """

    straight = True

    def build(self, setting: Setting) -> Form:
        return _RawLinearForm(setting)


class _RawLinearForm(BasisForm):
    """theta is the shift's intercept and slopes, and then the scale's."""

    reads_columns = True

    def __init__(self, setting: Setting) -> None:
        units = Units.of(setting)
        self.centre, self.gradient_scale = units.centre / units.scale, units.scale
        self.feature_centre, self.feature_scale = units.feature_centre, units.feature_scale
        spread = np.r_[0, units.feature_scale] ** 2
        self.ridge = LIGHT_RIDGE * np.r_[spread / units.scale**2, spread]
        self.start = np.zeros(len(self.ridge))

    def encode(self, features: np.ndarray) -> np.ndarray:
        return np.c_[np.ones(len(features)), self.feature_centre + self.feature_scale * features]

    def offset(self, y0: np.ndarray) -> float:
        return -self.centre

    def basis(self, rows: np.ndarray, y0: np.ndarray) -> np.ndarray:
        scaled = (y0 + self.centre)[..., None] * rows[:, None]
        shifts = np.broadcast_to(rows[:, None] / self.gradient_scale, scaled.shape)
        return np.concatenate([shifts, scaled], axis=2)

    def forward(
        self, theta: np.ndarray, rows: np.ndarray, y0: np.ndarray
    ) -> tuple[np.ndarray, Pullback]:
        # A first-order solver calls this a thousand times, so it never builds the basis.
        centre, scale = self.centre, self.gradient_scale
        g = _forward(theta, rows, y0, centre, scale)
        return g, lambda h: _pull_back(h, rows, y0, centre, scale)


@kernel
def _forward(
    theta: np.ndarray, rows: np.ndarray, y0: np.ndarray, centre: float, scale: float
) -> np.ndarray:
    width, parts = rows.shape[1], np.zeros((2, len(rows)))
    for j in range(width):
        shift, slope = theta[j], theta[width + j]
        for i in range(len(rows)):
            parts[0, i] += shift * rows[i, j]
            parts[1, i] += slope * rows[i, j]
    g = np.empty(y0.shape)
    for m in range(y0.shape[1]):
        for i in range(y0.shape[0]):
            g[i, m] = parts[0, i] * (1 / scale) + parts[1, i] * (y0[i, m] + centre) - centre
    return g


@kernel
def _pull_back(
    h: np.ndarray, rows: np.ndarray, y0: np.ndarray, centre: float, scale: float
) -> np.ndarray:
    sums = np.zeros((2, len(rows)))
    for m in range(y0.shape[1]):
        for i in range(y0.shape[0]):
            sums[0, i] += h[i, m] * (1 / scale)
            sums[1, i] += h[i, m] * (y0[i, m] + centre)
    gradient = np.empty((2, rows.shape[1]))
    for j in range(rows.shape[1]):
        shift = slope = 0.0
        for i in range(len(rows)):
            shift += sums[0, i] * rows[i, j]
            slope += sums[1, i] * rows[i, j]
        gradient[0, j], gradient[1, j] = shift, slope
    return gradient.ravel()
