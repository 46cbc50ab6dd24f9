"""What the default model of the outcome sees of a dose.

That model is additive, with a curve in each column, and keeps only the terms that the data support.
So it is offered the forms that a dose's effect commonly takes: a polynomial, which is smoother than
its own curves; a jump from a mass at the floor; and products with the covariates. One product is
with the dose's whole curve, for a covariate that only scales the effect (Tukey, 1949).
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial.legendre import legvander

from econml_cqc._nuisance.budget import selection_rows
from econml_cqc._nuisance.dose_bins import DoseBins
from econml_cqc._nuisance.regression import Selector
from econml_cqc._nuisance.scaler import Scaler
from econml_cqc._nuisance.weights import scaled_to_information
from econml_cqc._numeric.arrays import spaced_rows

_DEGREE, _VARYING_DEGREE = 5, 3
"""Of the polynomial, and of its part that may vary with X. Anything finer is left to the model's
own curves and trees."""
_MOST_PRODUCTS = 40
"""With more, they are of X alone; and then only those with the slope and the whole curve."""
_TERM_SCALE = 0.5


@dataclass(frozen=True)
class DoseInputs:
    scaler: Scaler
    """Of the covariates, whose first `n_modifiers` are X."""
    n_modifiers: int
    doses: np.ndarray
    """Increasing. Beyond them the polynomials and the curve are flat."""
    orthonormal: np.ndarray
    """From Legendre's polynomials to those of the doses' own distribution, but for the constant."""
    atom: float | None
    curve: np.ndarray | None = None
    """A first additive fit's curve, at `doses`."""

    @classmethod
    def place(
        cls,
        bins: DoseBins,
        n_modifiers: int,
        covariates: np.ndarray,
        outcome: np.ndarray,
        weight: np.ndarray,
    ) -> "DoseInputs":
        """The last covariate is the dose, here and in a call."""
        rows = spaced_rows(len(outcome), selection_rows(len(outcome)))
        covariates, dose = covariates[rows, :-1], covariates[rows, -1]
        doses, points = np.unique(bins.points), bins.points.ravel()
        powers = _legendre(points, doses, min(_DEGREE, len(doses) - 1))
        mass = np.repeat(bins.shares, bins.points.shape[1]) / bins.points.shape[1]
        orthonormal = np.linalg.pinv(np.linalg.qr(powers * np.sqrt(mass)[:, None])[1])[:, 1:]
        inputs = cls(Scaler.build(covariates), n_modifiers, doses, orthonormal, bins.end_atom)

        data = np.hstack([inputs._of_dose(dose), inputs.scaler(covariates)])
        selector = Selector(data, outcome[rows], scaled_to_information(weight[rows]), None)
        chosen = selector.choose(outcome[rows], _TERM_SCALE)[0]
        of_doses = inputs._of_dose(doses)
        alone = np.pad(of_doses, ((0, 0), (0, data.shape[1] - of_doses.shape[1])))
        curve = chosen.terms.model(chosen.start)(alone)
        return replace(inputs, curve=curve - mass @ np.interp(points, doses, curve))

    def __call__(self, covariates: np.ndarray) -> np.ndarray:
        dose, scaled = covariates[:, -1], self.scaler(covariates[:, :-1])
        terms, width, n_x = self._of_dose(dose), covariates.shape[1] - 1, self.n_modifiers
        of_all = [terms[:, 0], np.interp(dose, self.doses, self.curve)]  # type: ignore[arg-type]
        degree = self.orthonormal.shape[1]
        of_x = [*terms[:, 1 : min(degree, _VARYING_DEGREE)].T, *terms[:, degree:].T]
        if len(of_all) * width + len(of_x) * n_x > _MOST_PRODUCTS:
            width, of_x = n_x, of_x * ((len(of_all) + len(of_x)) * n_x <= _MOST_PRODUCTS)
        products = [term[:, None] * scaled[:, :width] for term in of_all]
        products += [term[:, None] * scaled[:, :n_x] for term in of_x]
        return np.hstack([covariates, terms[:, 1:], *products])

    def _of_dose(self, dose: np.ndarray) -> np.ndarray:
        """The polynomials, from the first degree; then the atom's indicator, if there is one."""
        terms = _legendre(dose, self.doses, len(self.orthonormal) - 1) @ self.orthonormal
        return terms if self.atom is None else np.column_stack([terms, dose == self.atom])


def _legendre(dose: np.ndarray, doses: np.ndarray, degree: int) -> np.ndarray:
    return legvander(np.interp(dose, doses[[0, -1]], [-1.0, 1.0]), degree)
