"""A user's own differentiable model of g."""

from typing import Any, Protocol, runtime_checkable

import numpy as np

from econml_cqc._numeric.arrays import spaced_rows
from econml_cqc.models.base import Form, Model, Pullback, Setting
from econml_cqc.models.units import Units


@runtime_checkable
class DifferentiableModel(Protocol):
    """What `model_final` needs from a model of your own. It need not inherit from this class.

    `y0` has shape (n,) and `X` shape (n, d), in the data's units and after any featurizer. The
    methods may be called from several threads at once, so they must not change the object. The
    parameters are never penalised.

    Examples:
        >>> class Proportional:
        ...     '''g = y0·exp(θ₀ + θ·x).'''
        ...
        ...     def initial_parameters(self, n_features, rng):
        ...         return np.zeros(1 + n_features)
        ...
        ...     def value(self, theta, y0, X):
        ...         return y0 * np.exp(theta[0] + X @ theta[1:])
        ...
        ...     def gradient(self, theta, y0, X):
        ...         return self.value(theta, y0, X)[:, None] * np.c_[np.ones(len(X)), X]
        >>> isinstance(Proportional(), DifferentiableModel)
        True
    """

    def initial_parameters(self, n_features: int, rng: np.random.Generator) -> np.ndarray:
        """Where the solver starts: shape (p,)."""

    def value(self, theta: np.ndarray, y0: np.ndarray, X: np.ndarray) -> np.ndarray:
        """g(y0 | x): shape (n,)."""

    def gradient(self, theta: np.ndarray, y0: np.ndarray, X: np.ndarray) -> np.ndarray:
        """The derivative of each value in theta: shape (n, p)."""


_METHODS = ("initial_parameters", "value", "gradient")


def as_model(obj: Any) -> Model:
    """`obj` itself if it is a `Model`, or one that wraps a `DifferentiableModel`."""
    if isinstance(obj, Model):
        return obj
    if isinstance(obj, type):
        raise ValueError(f"model_final is the class {obj.__name__}. Pass {obj.__name__}() instead.")
    missing = [name for name in _METHODS if not callable(getattr(obj, name, None))]
    if missing:
        raise ValueError(
            f"model_final={obj!r} is not a model of the comparator: it lacks {', '.join(missing)}. "
            "Pass a model from econml_cqc.models, FeatureMap(function) for a feature map, or an "
            "object that follows econml_cqc.models.DifferentiableModel."
        )
    return _Custom(obj)


class _Custom(Model):
    def __init__(self, model: DifferentiableModel) -> None:
        self.model = model

    def __repr__(self) -> str:
        return repr(self.model)

    def build(self, setting: Setting) -> Form:
        return _CustomForm(self.model, setting)


class _CustomForm(Form):
    def __init__(self, model: DifferentiableModel, setting: Setting) -> None:
        self.model, self.units = model, Units.of(setting)
        self.gradient_scale = self.units.scale
        start = model.initial_parameters(setting.features.shape[1], setting.rng)
        self.start = self._checked(start, "initial_parameters", (max(np.size(start), 1),)).copy()
        self.ridge = np.zeros(len(self.start))

        some = spaced_rows(len(setting.features), 64)
        y0, X = self.units.pairs(setting.features[some], setting.test_points[some])
        at_start = [self.start, self._value(self.start, y0, X), self._gradient(self.start, y0, X)]
        for name, values in zip(_METHODS, at_start, strict=True):
            if not np.isfinite(values).all():
                raise ValueError(
                    f"model_final's {name} returned NaN or infinity at the start. Make it finite "
                    "at every y0, including values a little beyond the observed outcomes."
                )

    def forward(
        self, theta: np.ndarray, rows: np.ndarray, y0: np.ndarray
    ) -> tuple[np.ndarray, Pullback]:
        pairs, scale = self.units.pairs(rows, y0), self.units.scale
        g = (self._value(theta, *pairs).reshape(y0.shape) - self.units.centre) / scale
        return g, lambda h: h.ravel() @ self._gradient(theta, *pairs) / scale

    def _value(self, theta: np.ndarray, y0: np.ndarray, X: np.ndarray) -> np.ndarray:
        return self._checked(self.model.value(theta, y0, X), "value", y0.shape)

    def _gradient(self, theta: np.ndarray, y0: np.ndarray, X: np.ndarray) -> np.ndarray:
        return self._checked(self.model.gradient(theta, y0, X), "gradient", (len(y0), len(theta)))

    @staticmethod
    def _checked(values: Any, method: str, shape: tuple[int, ...]) -> np.ndarray:
        values = np.asarray(values, dtype=float)
        if values.shape != shape:
            raise ValueError(
                f"model_final's {method} returned shape {values.shape}. Return shape {shape}."
            )
        return values
