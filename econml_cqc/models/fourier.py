"""Random Fourier features of (y0, x), on top of a shift and scale."""

import numpy as np
from sklearn.base import BaseEstimator

from econml_cqc._inputs.settings import is_auto, positive_count, positive_number
from econml_cqc.models.base import Form, Model, Setting
from econml_cqc.models.features import BasisForm

_AMPLITUDE, _FREQUENCIES, _SINGLE_FREQUENCY = 1.2, (0.7, 2.0), 1.5
"""For standardised inputs: waves of about one period over the data. Conventional."""


class Fourier(Model, BaseEstimator):
    """g = y0 + (a linear function of y0 and x) + Σ θ_k cos(ω_k·(y0, x) + b_k).

    The random waves approximate a Gaussian process on the standardised (y0, x).

    Args:
        n_features: The number of waves.
        bandwidth: The length scale of an RBF kernel, in standard deviations. "auto" mixes length
            scales, and lets half of the waves vary along one input only, which suits many columns.
        amplitude: The prior size of the waves' sum, in standard deviations of the outcome. It sets
            how strongly `penalty="auto"` shrinks them. "auto" falls with the number of columns, as
            each gives the waves more noise to fit.
    """

    def __init__(
        self,
        n_features: int = 128,
        *,
        bandwidth: float | str = "auto",
        amplitude: float | str = "auto",
    ) -> None:
        self.n_features = n_features
        self.bandwidth = bandwidth
        self.amplitude = amplitude

    def build(self, setting: Setting) -> Form:
        n_waves = positive_count(self.n_features, "n_features")
        n_inputs, rng = setting.features.shape[1] + 1, setting.rng
        if is_auto(self.amplitude):
            amplitude = _AMPLITUDE / np.sqrt(n_inputs)
        else:
            amplitude = positive_number(self.amplitude, "amplitude", ' or "auto"')
        frequencies = rng.standard_normal((n_inputs, n_waves))
        if is_auto(self.bandwidth):
            frequencies *= rng.uniform(*_FREQUENCIES, n_waves) / np.sqrt(n_inputs)
            single = np.arange(n_waves // 2)
            frequencies[:, single] = 0
            frequencies[single % n_inputs, single] = _SINGLE_FREQUENCY * rng.standard_normal(
                len(single)
            )
        else:
            frequencies /= positive_number(self.bandwidth, "bandwidth", ' or "auto"')
        # Untreated outcomes may spread far less than the outcomes of both arms together.
        frequencies[0] /= setting.test_points.std() or 1.0
        form = _FourierForm(frequencies, rng.uniform(0, 2 * np.pi, n_waves), amplitude)
        gap = (setting.plug_in - setting.test_points).mean(axis=1)
        form.start[0] = np.average(gap, weights=setting.weight)
        return form


class _FourierForm(BasisForm):
    """theta holds the intercept, the slopes in y0 and x, and then the waves."""

    def __init__(self, frequencies: np.ndarray, phases: np.ndarray, amplitude: float) -> None:
        self.frequencies, self.phases = frequencies, phases
        n_inputs, n_waves = frequencies.shape
        self.start = np.zeros(1 + n_inputs + n_waves)
        # A cosine's mean square is ½.
        self.ridge = np.r_[0, np.ones(n_inputs), np.full(n_waves, n_waves / 2 / amplitude**2)]

    def offset(self, y0: np.ndarray) -> np.ndarray:
        return y0

    def basis(self, rows: np.ndarray, y0: np.ndarray) -> np.ndarray:
        first_wave = 2 + rows.shape[1]
        basis = np.empty((*y0.shape, len(self.start)))
        basis[..., 0], basis[..., 1], basis[..., 2:first_wave] = 1, y0, rows[:, None]
        # Single precision makes the cosines several times faster; g stays exactly linear in theta.
        angles = y0.astype(np.float32)[..., None] * self.frequencies[0].astype(np.float32)
        angles += (rows @ self.frequencies[1:] + self.phases).astype(np.float32)[:, None]
        basis[..., first_wave:] = np.cos(angles, out=angles)
        return basis
