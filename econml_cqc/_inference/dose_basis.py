"""b(a, x), the basis that a dose's scores are projected on."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial.legendre import legvander

from econml_cqc._inference.basis import (
    Basis,
    ChosenTerms,
    ColumnSpline,
    choose_basis,
    terms_per_column,
)
from econml_cqc._inference.projection_sums import pseudo_inverse
from econml_cqc._rows.totals import grouped_sums
from econml_cqc._surface.features import Features

_TRIED_SIZES = (1, 2, 3, 4, 5, 6, 8, 11, 15, 20)
_PATIENCE = 3
"""Sizes in a row that must fail to lower the risk before larger ones are given up."""
_TAILS = (0.0005, 0.01)
"""Shares of the doses at each end. The spline is flat past the first, so that no one extreme row
places its knots. Doses past the second, whose errors are large, have no say in its size."""
_ROWS_PER_PRODUCT, _MOST_PRODUCTS = 20, 240
"""Beyond these, only the dose's smoothest terms vary with X."""
_BLOCK_STARTS, _LAST_DEGREE = (2, 4), 7
"""Degrees in the dose. Each block of polynomials is as large as all those before it."""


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
        parts: np.ndarray,
        cluster: np.ndarray | None,
        n_effective: float,
        repeats: float,
    ) -> "DoseBasis":
        """From the user's `interval_basis`, and some rows of the population.

        A column has the terms that any would, and as many more as its curve takes, so that the
        curve's bias is small beside its standard error. `parts`, (n, 2), add up to a doubly robust
        pseudo-outcome: they are the surface and the weighted residuals.
        """
        is_free, unit = dose != atom, np.arange(len(dose)) if cluster is None else cluster
        ends, middle = (np.quantile(dose[is_free], [u, 1 - u], method="nearest") for u in _TAILS)
        spline = ColumnSpline.place(
            0, np.clip(dose[is_free], *ends) if np.ptp(ends) else dose[is_free], 1
        )
        sizing = is_free & (dose == np.clip(dose, *middle))
        standardised = np.empty((len(dose), 0)) if features is None else features(modifiers)
        left = _residuals(np.column_stack([standardised, ~is_free]), parts)
        n_terms = _terms_in_curve(spline, dose[sizing], left[sizing], unit[sizing], repeats)
        n_terms += terms_per_column(n_effective, 1) - 1
        n_terms = int(setting) if isinstance(setting, int | np.integer) else n_terms
        of_dose = DoseTerms(spline.with_terms(n_terms, False), atom)
        if features is None:
            return cls(of_dose)

        def in_x(curves: dict[int, float], rows: float) -> Basis:
            chosen, weight = ChosenTerms(curves, ()), np.ones(len(dose))
            return choose_basis(setting, standardised, standardised.shape[1], chosen, weight, rows)

        coarse, left = in_x({}, n_effective / (1 + n_terms)), _residuals(of_dose(dose), left)
        curves = {
            each.column: _terms_in_curve(each, standardised[:, each.column], left, unit, repeats)
            - 1.0
            for each in coarse.splines
        }
        width = max(coarse(modifiers[:1], standardised[:1]).shape[1] - 1, 1)
        affordable = int(min(n_effective / _ROWS_PER_PRODUCT, _MOST_PRODUCTS) // width)
        varying = DoseTerms(spline.with_terms(int(np.clip(affordable, 1, n_terms)), False), atom)
        return cls(of_dose, features, in_x(curves, n_effective), (varying, coarse))

    def __call__(self, modifiers: np.ndarray, doses: np.ndarray) -> np.ndarray:
        """(n, m, terms), at m doses for each row of X."""
        return self._joined(modifiers, lambda terms: terms(doses.ravel()).reshape(*doses.shape, -1))

    def expected(self, modifiers: np.ndarray, points: np.ndarray, chance: np.ndarray) -> np.ndarray:
        """(n, 1, terms): the mean over doses, if each bin has its `chance`, (n, bins), and that is
        spread evenly over its `points`, (bins, k)."""

        def mean_of(terms: DoseTerms) -> np.ndarray:
            return (chance @ terms(points.ravel()).reshape(*points.shape, -1).mean(axis=1))[:, None]

        return self._joined(modifiers, mean_of)

    def smooth_blocks(self, modifiers: np.ndarray, dose: np.ndarray) -> list[np.ndarray]:
        """The coefficients, (terms, k), of ever rougher functions: polynomials in the dose, alone
        and then times the features of X. They are fitted at these rows."""
        position = self.of_dose.spline.with_terms(1, False)(dose[:, None], False)[:, 0]
        blocks = np.split(legvander(2 * position - 1, _LAST_DEGREE), _BLOCK_STARTS, axis=1)
        if self.of_dose.atom is not None:
            blocks[0] = np.column_stack([blocks[0], dose == self.of_dose.atom])
        if self.features is not None:
            features = self.features(modifiers)[:, None]
            blocks += [(block[..., None] * features).reshape(len(dose), -1) for block in blocks]
        terms = self(modifiers, dose[:, None])[:, 0]
        inverse_gram = pseudo_inverse(terms.T @ terms)
        return [inverse_gram @ (terms.T @ block) for block in blocks]

    def _joined(
        self, modifiers: np.ndarray, evaluate: Callable[[DoseTerms], np.ndarray]
    ) -> np.ndarray:
        """From the dose's terms, (n, m, k), to the whole basis, which is linear in them."""
        of_dose = evaluate(self.of_dose)
        n, m, _ = of_dose.shape
        if self.features is None or self.of_x is None or self.factors is None:
            return np.concatenate([np.ones((n, m, 1)), of_dose], axis=2)
        features, (varying, coarse) = self.features(modifiers), self.factors
        of_x, factor = (basis(modifiers, features, True)[:, None] for basis in (self.of_x, coarse))
        products = (evaluate(varying)[..., None] * factor[:, :, None, 1:]).reshape(n, m, -1)
        return np.concatenate([np.repeat(of_x, m, axis=1), of_dose, products], axis=2)


def _residuals(terms: np.ndarray, outcome: np.ndarray) -> np.ndarray:
    terms = np.column_stack([np.ones(len(outcome)), terms])
    return outcome - terms @ np.linalg.lstsq(terms, outcome)[0]


def _terms_in_curve(
    spline: ColumnSpline, values: np.ndarray, parts: np.ndarray, unit: np.ndarray, repeats: float
) -> int:
    """The size of spline that the surface takes, or that its residuals take, whichever is larger.

    The surface's has the least squared bias plus variance, in `repeats` times these rows. It is
    kept apart from the residuals, whose noise would make the size a matter of chance. Theirs has
    the least Mallows's Cp, once Schwarz's criterion shows that they curve at all. Variances are
    sandwiches over the units, as the weights make some rows much noisier than others.
    """
    columns = np.broadcast_to(values[:, None], (len(values), spline.column + 1))
    n_units, risks = len(np.unique(unit)), []
    for size in _TRIED_SIZES:
        terms = np.column_stack(
            [np.ones(len(values)), spline.with_terms(size, False)(columns, False)]
        )
        directions = np.linalg.qr(terms)[0]
        left = parts - directions @ (directions.T @ parts)
        misfit, squares = np.sum(left**2, axis=0)
        scatter, variance = (
            np.sum(grouped_sums(unit, unit.max() + 1, directions * part[:, None]) ** 2)
            for part in left.T
        )
        of_surface = repeats * (misfit + 2 * scatter) + variance
        risks.append([of_surface, squares + 2 * variance, squares + np.log(n_units) * variance])
        surface, mallows, schwarz = np.argmin(risks, axis=0)
        if len(risks) - max(surface, mallows) > _PATIENCE:
            break
    return _TRIED_SIZES[max(surface, mallows if schwarz else 0)]
