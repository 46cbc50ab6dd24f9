"""A small fully connected network of (y0, x), with its gradient by backpropagation."""

from abc import abstractmethod
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from sklearn.base import BaseEstimator

from econml_cqc._inputs.settings import one_of, positive_count
from econml_cqc._numeric.compiled import kernel
from econml_cqc.models.base import Form, Model, Pullback, Setting
from econml_cqc.models.features import in_pieces
from econml_cqc.models.units import Units

_LAST_LAYER, _RIDGE_PER_INPUT = 0.1, 1.2
"""A network starts near a constant shift, under a weight decay. Both are conventional."""


class Network(Model, BaseEstimator):
    """g as a multilayer perceptron of (y0, x).

    Args:
        hidden: The width of each hidden layer.
        activation: "relu" or "tanh".
        standardise: True adds the network to y0 and a linear term, on the standardised scale, and
            starts near a constant shift. False is the paper's model: the bare network, in the
            data's units, from a random start. It suits only data whose values are of order 1.
    """

    def __init__(
        self,
        hidden: Sequence[int] = (20, 20),
        activation: str = "relu",
        *,
        standardise: bool = True,
    ) -> None:
        self.hidden = hidden
        self.activation = activation
        self.standardise = standardise

    def build(self, setting: Setting) -> Form:
        if not isinstance(self.hidden, Sequence | np.ndarray) or len(self.hidden) == 0:
            raise ValueError(
                f"hidden={self.hidden!r} is not valid. Pass the width of each layer, as (20, 20)."
            )
        hidden = [positive_count(width, "a width in hidden") for width in self.hidden]
        layers = _Layers(
            [setting.features.shape[1] + 1, *hidden, 1],
            one_of(self.activation, "activation", ("relu", "tanh")),
        )
        if one_of(self.standardise, "standardise", (True, False)):
            return _ResidualForm(layers, setting)
        return _BareForm(layers, setting)


class _Layers:
    """Each layer is a matrix whose last column is the bias. Points run along the last axis."""

    def __init__(self, widths: list[int], activation: str) -> None:
        self.relu = activation == "relu"
        self.shapes = [(after, before + 1) for before, after in pairwise(widths)]
        ends = np.cumsum([0] + [rows * columns for rows, columns in self.shapes]).tolist()
        self.spans = [slice(*span) for span in pairwise(ends)]
        self.size = ends[-1]
        self.fan_in = np.concatenate([np.full(r * c, c - 1.0) for r, c in self.shapes])

    def forward(self, theta: np.ndarray, inputs: np.ndarray) -> tuple[np.ndarray, Pullback]:
        """`inputs` ends with a row of ones, and sets the precision of the arithmetic."""
        theta = theta.astype(inputs.dtype)
        weights = [theta[at].reshape(s) for at, s in zip(self.spans, self.shapes, strict=True)]
        signals = [inputs]
        for matrix in weights[:-1]:
            signal = _affine(matrix, signals[-1], self.relu)
            if not self.relu:
                # NumPy's tanh is vectorised, and a compiled loop's is not.
                np.tanh(signal[:-1], out=signal[:-1])
            signals.append(signal)

        def pull_back(h: np.ndarray) -> np.ndarray:
            gradient = np.empty(self.size, inputs.dtype)
            error = h.astype(inputs.dtype, order="C").reshape(1, -1)
            for layer in range(len(weights) - 1, 0, -1):
                own = gradient[self.spans[layer]]
                error = _back(weights[layer], signals[layer], error, own, self.relu)
            gradient[self.spans[0]] = np.dot(error, inputs.T).ravel()
            return gradient.astype(float, copy=False)

        return np.dot(weights[-1][0], signals[-1]), pull_back


@kernel
def _affine(matrix: np.ndarray, below: np.ndarray, rectify: bool) -> np.ndarray:
    """The layer's units, and then a row of ones."""
    signal = np.empty((len(matrix) + 1, below.shape[1]), below.dtype)
    signal[-1] = 1
    units = np.dot(matrix, below, signal[:-1]).ravel()
    if rectify:
        for k in range(len(units)):
            units[k] = units[k] * (units[k] > 0)
    return signal


@kernel
def _back(
    matrix: np.ndarray, below: np.ndarray, error: np.ndarray, gradient: np.ndarray, relu: bool
) -> np.ndarray:
    """Fill in this layer's gradient, and return the error of the hidden layer below it."""
    np.dot(error, below.T, gradient.reshape(matrix.shape))
    passed = np.dot(matrix.T, error)[:-1]
    flat, units = passed.ravel(), below.ravel()
    if relu:
        for k in range(len(flat)):
            flat[k] *= units[k] > 0
    else:
        for k in range(len(flat)):
            flat[k] *= 1 - units[k] * units[k]
    return passed


def _stack(rows: np.ndarray, y0: np.ndarray, dtype: type) -> np.ndarray:
    inputs: np.ndarray = np.empty((rows.shape[1] + 2, *y0.shape), dtype)
    inputs[0], inputs[1:-1], inputs[-1] = y0, rows.T[..., None], 1
    return inputs.reshape(len(inputs), y0.size)


class _NetworkForm(Form):
    """Fitted in single precision, which is twice as fast, and asked in double."""

    reads_columns = True

    @abstractmethod
    def _pass(
        self, theta: np.ndarray, rows: np.ndarray, y0: np.ndarray, dtype: type
    ) -> tuple[np.ndarray, Pullback]: ...

    def forward(
        self, theta: np.ndarray, rows: np.ndarray, y0: np.ndarray
    ) -> tuple[np.ndarray, Pullback]:
        return self._pass(theta, rows, y0, np.float32)

    def predict(self, theta: np.ndarray, rows: np.ndarray, y0: np.ndarray) -> np.ndarray:
        return in_pieces(lambda x, y: self._pass(theta, x, y, np.float64)[0], rows, y0)


class _ResidualForm(_NetworkForm):
    """theta is the layers, and then a slope for y0 and for each feature."""

    def __init__(self, layers: _Layers, setting: Setting) -> None:
        self.layers = layers
        self.y0_centre = float(setting.test_points.mean())
        self.y0_scale = float(setting.test_points.std()) or 1.0
        n_inputs = setting.features.shape[1] + 1
        weights = setting.rng.standard_normal(layers.size) / np.sqrt(layers.fan_in)
        weights[layers.spans[-1]] *= _LAST_LAYER
        gap = (setting.plug_in - setting.test_points).mean(axis=1)
        weights[-1] = np.average(gap, weights=setting.weight)
        self.start = np.r_[weights, np.zeros(n_inputs)]
        # More inputs make single rows easier to pick out, so the weights need a tighter prior.
        self.ridge = np.r_[
            np.full(layers.size - 1, _RIDGE_PER_INPUT * n_inputs), 0, np.ones(n_inputs)
        ]

    def _pass(
        self, theta: np.ndarray, rows: np.ndarray, y0: np.ndarray, dtype: type
    ) -> tuple[np.ndarray, Pullback]:
        inputs = _stack(rows, (y0 - self.y0_centre) / self.y0_scale, dtype)
        size = self.layers.size
        output, pull_back = self.layers.forward(theta[:size], inputs)
        g = y0 + (output + theta[size:].astype(dtype) @ inputs[:-1]).reshape(y0.shape)
        return g, lambda h: np.concatenate([pull_back(h), inputs[:-1] @ h.ravel().astype(dtype)])


class _BareForm(_NetworkForm):
    def __init__(self, layers: _Layers, setting: Setting) -> None:
        self.layers, self.units = layers, Units.of(setting)
        self.gradient_scale = self.units.scale
        # The start that deep-learning libraries use by default.
        self.start = setting.rng.uniform(-1, 1, layers.size) / np.sqrt(layers.fan_in)
        self.ridge = np.r_[np.ones(layers.size - 1), 0]

    def encode(self, features: np.ndarray) -> np.ndarray:
        return self.units.feature_centre + self.units.feature_scale * features

    def _pass(
        self, theta: np.ndarray, rows: np.ndarray, y0: np.ndarray, dtype: type
    ) -> tuple[np.ndarray, Pullback]:
        centre, scale = self.units.centre, self.units.scale
        inputs = _stack(rows, centre + scale * y0, dtype)
        output, pull_back = self.layers.forward(theta, inputs)
        g = (output.astype(float).reshape(y0.shape) - centre) / scale
        return g, lambda h: pull_back(h) / scale
