"""b(x), the basis that the scores are projected on."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtr

from econml_cqc._inference.cells import FEWEST_ROWS
from econml_cqc._numeric.arrays import interpolate_within, spaced_rows
from econml_cqc._surface.features import Features
from econml_cqc._surface.surface import SurfaceAt
from econml_cqc._surface.terms import bounded
from econml_cqc.solvers.base import Selection

_NODES, _PLACING_ROWS = 129, 50_000
_MOST_WAVES = 40


def terms_per_column(n_effective: float, n_continuous: int) -> int:
    """The one rule for the basis's size. n^(1/5) is the rate at which a curve's squared bias and
    its variance balance; a spline's bias falls faster, so it vanishes beside the standard error.
    An interval needs less bias still, so the columns share one more term, if an arm then has as
    many rows for each term as a cell needs."""
    columns = max(n_continuous, 1)
    balanced = (n_effective / columns) ** 0.2 / 1.5
    more = round(balanced + 1 / columns)
    has_rows = n_effective / 2 >= FEWEST_ROWS * (1 + columns * more)
    return max(more if has_rows else round(balanced), 1)


@dataclass(frozen=True)
class ColumnSpline:
    """A natural cubic spline in a column's position: the mean of its rank and of its share of the
    way from the least value to the greatest.

    Ranks give every stretch of the data equal resolution, and bound the weight of a row far out in
    a long tail. The second half lets an interval widen there.
    """

    column: int
    nodes: np.ndarray
    ranks: np.ndarray
    """Values of the column, and their ranks from 0 to 1."""
    knots: np.ndarray
    """Positions, from 0 to 1: one more than there are terms."""

    @classmethod
    def place(cls, column: int, values: np.ndarray, n_terms: int) -> "ColumnSpline":
        ordered = np.sort(values)
        nodes = np.unique(ordered[spaced_rows(len(ordered), _NODES)])
        ranks = np.searchsorted(ordered, nodes) + np.searchsorted(ordered, nodes, "right")
        return cls(column, nodes, _to_unit(ranks), np.zeros(0)).with_terms(n_terms)

    @property
    def positions(self) -> np.ndarray:
        return (self.ranks + _to_unit(self.nodes)) / 2

    def with_terms(self, n_terms: int, even_ranks: bool = True) -> "ColumnSpline":
        if len(self.nodes) <= n_terms + 1:
            return replace(self, knots=self.positions)
        even = np.linspace(0, 1, n_terms + 1)
        return replace(
            self, knots=np.interp(even, self.ranks, self.positions) if even_ranks else even
        )

    def __call__(self, features: np.ndarray, extrapolate: bool) -> np.ndarray:
        """(n, terms). Each term is 1 at one knot after the first, and 0 at the others."""
        values, (least, most) = features[:, self.column].copy(), self.nodes[[0, -1]]
        position = interpolate_within(values, self.nodes, self.positions)
        if extrapolate:
            position += (values - np.clip(values, least, most)) / (most - least) / 2
        return (np.linalg.inv(self._powers(self.knots[1:])) @ self._powers(position)).T

    def _powers(self, position: np.ndarray) -> np.ndarray:
        """(terms, n): Hastie, Tibshirani and Friedman's (2009) equation 5.4, less the constant."""
        knots = self.knots[:, None]
        past = np.maximum(position - knots, 0)
        cubes = past * past * past
        bends = (cubes[:-1] - cubes[-1]) * (1 / (1 - knots[:-1]))
        return np.vstack([position, bends[:-1] - bends[-1]])


def _to_unit(values: np.ndarray) -> np.ndarray:
    return (values - values[0]) / (values[-1] - values[0])


@dataclass(frozen=True)
class Basis:
    """A constant, some of the surface's features as they are, splines in others, and products."""

    plain: np.ndarray
    splines: tuple[ColumnSpline, ...] = ()
    pairs: tuple[tuple[int, int], ...] = ()
    supplied: Features | None = None
    """The user's own terms."""
    finer: tuple[ColumnSpline, ...] | None = ()
    """The last terms, for the error of the untreated distribution; None until they are chosen."""

    def __call__(
        self, modifiers: np.ndarray, features: np.ndarray, extrapolate: bool = False
    ) -> np.ndarray:
        """(n, terms). Past the range of a column a spline is flat, unless it is to extrapolate."""
        blocks = [
            np.ones(len(features)),
            features[:, self.plain],
            *(spline(features, extrapolate) for spline in self.splines),
            *(bounded(features[:, pair]).prod(axis=1) for pair in self.pairs),
            *([] if self.supplied is None else [self.supplied(modifiers)]),
            *(spline(features, extrapolate) for spline in self.finer or ()),
        ]
        # Each term stays contiguous, which the sums over rows are faster for.
        return np.vstack([block.T for block in blocks]).T

    def refined_for(self, at: SurfaceAt, terms: np.ndarray, n_untreated: float) -> "Basis":
        """With finer splines in the columns along which q̂₀ curves more than `terms` can, as its
        error then does too. Their size is the number of cosines that Mallows's Cp would fit to the
        untreated median, and as many again as any column has."""
        if self.finer is not None:
            return self
        low, median, high = at.untreated(ndtr(np.array([-1.0, 0.0, 1.0]))).T
        left = median - terms @ np.linalg.lstsq(terms, median)[0]
        left *= np.sqrt(n_untreated / max(np.mean((high - low) ** 2) / 4, 1e-300))
        n, waves = len(left), np.arange(1, _MOST_WAVES + 1)
        cosines = np.sqrt(2) * np.cos(np.pi * np.outer(waves, np.arange(n) + 0.5) / n) / n
        least, finer = terms_per_column(2 * n_untreated, len(self.splines)), []
        for spline in self.splines:
            values = at.features[:, spline.column]
            # These rows are a sample of X, so what is left in other columns is noise here.
            gains = (cosines @ left[np.argsort(values, kind="stable")]) ** 2 - 2 * (
                1 + left.var() / n
            )
            size = int(np.argmax(np.r_[0, gains.cumsum()]))
            if size and len(spline.nodes) > len(spline.knots) and np.ptp(values):
                finer.append(
                    spline.with_terms(max(size + least, len(spline.knots)), even_ranks=False)
                )
        return replace(self, finer=tuple(finer))


@dataclass(frozen=True)
class ChosenTerms:
    """What the surface chose to add to its slopes in x."""

    curves: dict[int, float]
    """The degrees of freedom that it spent on each column's curve."""
    pairs: tuple[tuple[int, int], ...]


def chosen_terms(selection: Selection | None) -> ChosenTerms:
    """A product counts as chosen if it is more in the model than out of it."""
    if selection is None or (expansion := selection.form.expansion) is None:
        return ChosenTerms({}, ())
    by_term = selection.form.by_term(selection.effective_dfs)
    shapes = zip(expansion.splines.columns.tolist(), expansion.places, strict=True)
    in_use = by_term[expansion.width - len(expansion.pairs) :] > 0.5
    return ChosenTerms(
        {column: float(by_term[places[places >= 0]].sum()) for column, places in shapes},
        tuple(map(tuple, expansion.pairs[in_use].tolist())),
    )


def choose_basis(
    setting: Any,
    features: np.ndarray,
    n_given: int,
    chosen: ChosenTerms,
    weight: np.ndarray,
    n_effective: float,
) -> Basis:
    """From the user's `interval_basis`. Features past the first `n_given` are levels of categories
    and terms that the surface found. `weight` is positive for the rows of the population."""
    if isinstance(setting, Features):
        return Basis(np.arange(0), supplied=setting)
    if setting == "linear":
        return Basis(np.arange(n_given))
    population = np.flatnonzero(weight > 0)
    rows = features[population[spaced_rows(len(population), _PLACING_ROWS)], :n_given]
    nodes = np.sort(rows, axis=0)[spaced_rows(len(rows), _NODES)]
    curved = np.flatnonzero(np.count_nonzero(np.diff(nodes, axis=0), axis=0) > 1)
    counts = dict.fromkeys(curved.tolist(), setting)
    if setting == "auto":
        least = terms_per_column(n_effective, len(curved))
        counts = {j: round(least + chosen.curves.get(j, 0.0)) for j in counts}
    splines = tuple(ColumnSpline.place(j, rows[:, j], count) for j, count in counts.items())
    return Basis(
        np.setdiff1d(np.arange(features.shape[1]), curved),
        splines,
        chosen.pairs,
        finer=None if setting == "auto" else (),
    )
