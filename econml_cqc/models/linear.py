"""The two models with coefficients that can be read: a shift, and a shift and a scale."""

from dataclasses import dataclass

import numpy as np

from econml_cqc.models.base import Model, Setting
from econml_cqc.models.curves import CurveForm

_RIDGE = 0.25
"""A prior standard deviation of 2, for a standardised term: light, but enough to hold collinear or
unsupported ones."""


@dataclass(frozen=True)
class Shift(Model):
    """g = y0 + shift(x), with the shift linear in the features of x."""

    straight = True

    def build(self, setting: Setting) -> CurveForm:
        return _straight_form(setting, n_curves=1)


@dataclass(frozen=True)
class Linear(Model):
    """g = shift(x) + scale(x)·y0, with both parts linear in the features of x."""

    terms_per_feature = 2
    straight = True

    def build(self, setting: Setting) -> CurveForm:
        return _straight_form(setting, n_curves=2)


def _straight_form(setting: Setting, n_curves: int) -> CurveForm:
    d = setting.features.shape[1]
    curves = np.array([[1.0, 0.0], [1.0, 1.0]])[:, :n_curves]
    return CurveForm(
        knots=np.array([0.0, 1.0]),
        common=curves,
        varying=curves,
        widths=np.full(n_curves, d, dtype=np.intp),
        ridge=np.r_[0.0, np.full(n_curves * (1 + d) - 1, _RIDGE)],
    )
