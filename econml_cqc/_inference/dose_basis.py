"""b(a, x), the basis that a dose's scores are projected on."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from econml_cqc._inference.basis import (
    Basis,
    ChosenTerms,
    ColumnSpline,
    choose_basis,
    terms_per_column,
)
from econml_cqc._rows.totals import grouped_sums
from econml_cqc._surface.features import Features

_TRIED_SIZES = (1, 2, 3, 4, 5, 6, 8, 11, 15, 20)
_PATIENCE = 3
"""Sizes in a row that must fail to lower Mallows's Cp before larger ones are given up."""
_ROWS_PER_PRODUCT, _MOST_PRODUCTS = 20, 240
"""Beyond these, only the dose's smoothest terms vary with X."""


@dataclass(frozen=True)
class DoseTerms:
    """A natural spline in the dose, and an indicator of a mass at its floor or ceiling."""

    spline: ColumnSpline
    atom: float | None

    def __call__(self, dose: np.ndarray) -> np.ndarray:
        terms = self.spline(dose[:, None], False)
        return terms if self.atom is None else np.column_stack([terms, dose == self.atom])


@dataclass(frozen=True)
class DoseBasis:
    """A basis in X, the dose's terms, and the products of two such sets. With no X, it has only the
    constant and the dose's terms."""

    of_dose: DoseTerms
    features: Features | None = None
    of_x: Basis | None = None
    factors: tuple[DoseTerms, Basis] | None = None

    @classmethod
    def choose(
        cls,
        setting: Any,
        dose: np.ndarray,
        atom: float | None,
        features: Features | None,
        modifiers: np.ndarray,
        pseudo_outcome: np.ndarray,
        cluster: np.ndarray | None,
        n_effective: float,
    ) -> "DoseBasis":
        """From the user's `interval_basis`, and some rows of the population.

        A column has the terms that any would, and as many more as its curve in the doubly robust
        `pseudo_outcome` takes. So the curve's bias is small beside its standard error.
        """
        is_free, unit = dose != atom, np.arange(len(dose)) if cluster is None else cluster
        spline, n_terms = ColumnSpline.place(0, dose[is_free], 1), terms_per_column(n_effective, 1)
        standardised = np.empty((len(dose), 0)) if features is None else features(modifiers)
        left = _residuals(np.column_stack([standardised, ~is_free]), pseudo_outcome)
        n_terms += _terms_in_curve(spline, dose[is_free], left[is_free], unit[is_free]) - 1
        n_terms = int(setting) if isinstance(setting, int | np.integer) else n_terms
        of_dose = DoseTerms(spline.with_terms(n_terms, False), atom)
        if features is None:
            return cls(of_dose)

        def in_x(curves: dict[int, float], rows: float) -> Basis:
            chosen, weight = ChosenTerms(curves, ()), np.ones(len(dose))
            return choose_basis(setting, standardised, standardised.shape[1], chosen, weight, rows)

        coarse, left = in_x({}, n_effective / (1 + n_terms)), _residuals(of_dose(dose), left)
        curves = {
            each.column: _terms_in_curve(each, standardised[:, each.column], left, unit) - 1.0
            for each in coarse.splines
        }
        width = max(coarse(modifiers[:1], standardised[:1]).shape[1] - 1, 1)
        affordable = int(min(n_effective / _ROWS_PER_PRODUCT, _MOST_PRODUCTS) // width)
        varying = DoseTerms(spline.with_terms(int(np.clip(affordable, 1, n_terms)), False), atom)
        return cls(of_dose, features, in_x(curves, n_effective), (varying, coarse))

    def __call__(self, modifiers: np.ndarray, doses: np.ndarray) -> np.ndarray:
        """(n, m, terms), at m doses for each row of X."""
        shape = (*doses.shape, -1)
        of_dose = self.of_dose(doses.ravel()).reshape(shape)
        if self.features is None or self.of_x is None or self.factors is None:
            return np.concatenate([np.ones((*doses.shape, 1)), of_dose], axis=2)
        features, (varying, coarse) = self.features(modifiers), self.factors
        of_x, factor = (basis(modifiers, features, True)[:, None] for basis in (self.of_x, coarse))
        products = varying(doses.ravel()).reshape(shape)[..., None] * factor[:, :, None, 1:]
        of_x = np.repeat(of_x, doses.shape[1], axis=1)
        return np.concatenate([of_x, of_dose, products.reshape(shape)], axis=2)


def _residuals(terms: np.ndarray, outcome: np.ndarray) -> np.ndarray:
    terms = np.column_stack([np.ones(len(outcome)), terms])
    return outcome - terms @ np.linalg.lstsq(terms, outcome)[0]


def _terms_in_curve(
    spline: ColumnSpline, values: np.ndarray, outcome: np.ndarray, unit: np.ndarray
) -> int:
    """The size of spline with the least Mallows's Cp. Its penalty is a sandwich over the units, as
    the weights make some rows much noisier than others."""
    columns = np.broadcast_to(values[:, None], (len(values), spline.column + 1))
    risks: list[float] = []
    for size in _TRIED_SIZES:
        terms = np.column_stack(
            [np.ones(len(values)), spline.with_terms(size, False)(columns, False)]
        )
        directions = np.linalg.qr(terms)[0]
        residuals = outcome - directions @ (outcome @ directions)
        errors = grouped_sums(unit, unit.max() + 1, directions * residuals[:, None])
        risks.append(residuals @ residuals + 2 * np.sum(errors**2))
        if len(risks) - np.argmin(risks) > _PATIENCE:
            break
    return _TRIED_SIZES[int(np.argmin(risks))]
