"""Both arms' doubly robust CDFs and means at some values of X, and their draws.

A cell and a projection both end here. At a site x with basis b(x), an arm's CDF at its k-th
threshold is

    F̃_k = offset_k + N_k/D,    and a draw of it    offset_k + (N_k + c·δN_k)/(D + c·δD),

where δN = Σ_buckets multiplier·b(x)ᵀ·error, and c is the small-sample factor. D is 1, with no
error, unless the population's size is itself estimated from signed weights, as compliers' is. Then
drawing it too inverts the test of F(y) = τ (Anderson and Rubin, 1949; Fieller, 1954), and a draw
whose denominator is not positive has no bounds.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from econml_cqc._inference.buckets import DRAWS, drawn, multipliers
from econml_cqc._inference.cdfs import CDFs, drawn_levels
from econml_cqc._inference.draws import Compared, Draws, as_normal
from econml_cqc._nuisance.scale import OutcomeScale
from econml_cqc._surface.query import Query

_SITES_AT_ONCE = 16
_LEAST_DENOMINATOR = 1e-6


@dataclass(frozen=True, eq=False)
class BucketErrors:
    sums: np.ndarray
    """(basis terms, thresholds, buckets), in single precision."""

    def moves(self, basis: np.ndarray) -> np.ndarray:
        """δN: (sites, thresholds, DRAWS)."""
        return np.tensordot(basis.astype(np.float32), _drawn_terms(self), 1)


@lru_cache(maxsize=2)
def _drawn_terms(errors: BucketErrors) -> np.ndarray:
    return drawn(errors.sums)


@dataclass(frozen=True)
class ArmAtSites:
    thresholds: np.ndarray
    offset: np.ndarray
    numerator: np.ndarray
    """(sites, k) each. The thresholds need not be in order."""
    errors: BucketErrors | None
    rows: np.ndarray
    """(sites,): the effective rows that the CDF rests on."""
    scale: OutcomeScale | None
    """On which the thresholds are unfolded; None if they are in the data's units."""
    bounds: tuple[float, float]
    last_rank: float | None = None
    """Where the thresholds are a surface's quantiles: the share that it puts past each end."""
    least_variance: np.ndarray | None = None
    """(sites, k): errors with less are scaled up to this."""

    def take(self, sites: slice) -> "ArmAtSites":
        names = ("thresholds", "offset", "numerator", "rows", "least_variance")
        arrays = {name: array for name in names if (array := getattr(self, name)) is not None}
        return replace(self, **{name: array[sites] for name, array in arrays.items()})

    def raising(self, variance: np.ndarray) -> np.ndarray:
        """(sites, k): the factor that brings errors of this variance up to the least."""
        least = 0.0 if self.least_variance is None else self.least_variance
        return np.sqrt(np.maximum(least / np.maximum(variance, 1e-30), 1))

    @property
    def bucket_errors(self) -> BucketErrors:
        if self.errors is None:
            raise ValueError("This fit has no intervals. Refit with inference='auto'.")
        return self.errors

    def last_outcomes(self, rows: np.ndarray) -> np.ndarray:
        """(sites, 2): where a sample of so many rows would end on each side."""
        thresholds = self.in_order(self.thresholds)
        if self.last_rank is None:
            return thresholds[:, [0, -1]]
        ranks = np.abs([0, 1] - np.minimum(1 / rows[:, None], 0.5))
        return CDFs.of(thresholds, self.offset, None).quantile(ranks[..., None])[..., 0]

    def tails(self, estimate: CDFs) -> tuple[np.ndarray, np.ndarray]:
        """Where a draw's half rows beyond the outcomes lie: the share of each that is below every
        threshold, (sites, 2, k); and the mean distance past each end, (sites, 2, 1), over which any
        weight that is left there is spread.

        In a cell the last threshold is the last outcome, and that distance is its own from the
        median. Along a surface, ν rows would end at about the rank 1/ν, and the surface's tail goes
        on from there. The distance is then the length of that tail, unless rows are seen, or
        expected, to pass its end.
        """
        n_sites, rows = len(self.rows), self.rows[:, None]
        from_median = estimate.ends - estimate.quantile(np.full((n_sites, 1, 1), 0.5))
        if self.last_rank is None:
            return np.broadcast_to([[1.0], [0.0]], (n_sites, 2, self.offset.shape[1])), from_median
        ranks = np.sort(self.offset, axis=1)
        spread = np.stack([rows * ranks, 1 - rows * (1 - ranks)], axis=1).clip(0, 1)
        passing = np.maximum(np.abs(estimate.levels[:, [1, -2], 0] - [0, 1]), self.last_rank)
        tail = estimate.ends - self.last_outcomes(self.rows)[..., None]
        seen = from_median * np.minimum(rows * passing, 1)[..., None]
        return spread, np.where(np.abs(seen) > np.abs(tail), seen, tail)

    @cached_property
    def order(self) -> np.ndarray:
        return np.argsort(self.thresholds, axis=1, kind="stable")

    def in_order(self, columns: np.ndarray) -> np.ndarray:
        return np.take_along_axis(columns, self.order, axis=1)


@dataclass(frozen=True)
class Denominator:
    value: np.ndarray
    """(sites,): D."""
    errors: np.ndarray | None = None
    """(sites, buckets); None if D is known."""
    stderr: np.ndarray | None = None

    def take(self, sites: slice) -> "Denominator":
        parts = self.errors, self.stderr
        return Denominator(self.value[sites], *(p if p is None else p[sites] for p in parts))

    @property
    def positive(self) -> np.ndarray:
        return np.maximum(self.value, _LEAST_DENOMINATOR)

    @cached_property
    def draws(self) -> np.ndarray:
        """(sites, DRAWS), raised to be positive."""
        if self.errors is None or self.stderr is None:
            return np.ones((len(self.value), DRAWS))
        moves = as_normal(drawn(self.errors), self.stderr)
        return np.maximum(self.value[:, None] + moves, _LEAST_DENOMINATOR)

    @property
    def vanishes(self) -> np.ndarray:
        """(sites, DRAWS): the draws that have no bounds."""
        return self.draws <= _LEAST_DENOMINATOR

    def opened(self, compared: Compared, exact_first: bool = False) -> Compared:
        """For draws with equally many points at each site."""
        if self.errors is None:
            return compared
        unbounded = np.repeat(self.vanishes, len(compared.first) // len(self.value), axis=0)
        first, second = (arm.opened(unbounded, unbounded) for arm in compared)
        return Compared(compared.first if exact_first else first, second)


@dataclass(frozen=True)
class MeansAtSites:
    """The earlier arm's mean, and the effect on it."""

    values: np.ndarray
    """(2, sites)."""
    errors: np.ndarray
    """(2, sites, buckets)."""
    stderr: np.ndarray
    """(2, sites), with their small-sample factors."""
    denominator: Denominator

    def draws(self, reverse: bool) -> Compared:
        """Normal, but for the denominator."""
        relative = self.denominator.positive[:, None] / self.denominator.draws
        first, effect = (
            as_normal(drawn(errors), stderr) * relative
            for errors, stderr in zip(self.errors, self.stderr, strict=True)
        )
        both = self.denominator.opened(Compared.normal(self.values.cumsum(axis=0), first, effect))
        return Compared(both.second, both.first) if reverse else both


@dataclass(frozen=True)
class Sites:
    arms: tuple[ArmAtSites, ArmAtSites]
    """The earlier, then the later."""
    basis: np.ndarray
    """(sites, terms); or (sites, 2, terms), where the arms are two doses with a basis each."""
    inflation: np.ndarray
    """(sites,): c."""
    denominator: Denominator
    swapped: bool
    """Whether the arms exchange their draws of the tails' extents. It is set by a rule that does
    not depend on the arms' labels, so that no interval does."""

    def __len__(self) -> int:
        return len(self.basis)

    def _basis_of(self, arm: int) -> np.ndarray:
        return self.basis if self.basis.ndim == 2 else self.basis[:, arm]

    def parts(self) -> Iterator[tuple[slice, "Sites"]]:
        """A few sites at a time, as each site's draws take about a megabyte."""
        for start in range(0, len(self), _SITES_AT_ONCE):
            rows = slice(start, start + _SITES_AT_ONCE)
            arms = self.arms[0].take(rows), self.arms[1].take(rows)
            known = self.basis[rows], self.inflation[rows], self.denominator.take(rows)
            yield rows, Sites(arms, *known, self.swapped)

    @property
    def leans(self) -> tuple[int, ...]:
        """The ways in which a draw is made increasing: −1 for each arm's least quantiles, 1 for its
        greatest, and 0 by sorting.

        A ratio of signed sums stays noisy where it should be flat, as over the outcomes of
        always-takers. Sorting would drag the quantiles there, in the estimate and again in a draw.
        """
        return (0,) if self.denominator.errors is None else (-1, 1)

    def levels(self, arm: int) -> np.ndarray:
        """F̃, (sites, k), before it is made increasing."""
        return self.arms[arm].offset + self.arms[arm].numerator / self.denominator.positive[:, None]

    def estimate(self, arm: int) -> CDFs:
        own = self.arms[arm]
        return CDFs.of(own.in_order(own.thresholds), self.levels(arm), own.scale)

    def drawn(self, arm: int, lean: int, tails: bool = True) -> CDFs:
        """With `tails`, each draw has weight beyond the last thresholds."""
        own, centre, random = self.arms[arm], self.estimate(arm), multipliers()
        sides = tails * np.array([[lean <= 0], [lean >= 0]])
        beyond = sides * random.beyond / own.rows[:, None, None]
        spread, distance = own.tails(centre)
        moves = own.bucket_errors.moves(self._basis_of(arm))
        factors = self.inflation[:, None] * own.raising(np.vecdot(moves, moves) / DRAWS)
        known = own.offset, own.numerator, moves, factors
        levels = drawn_levels(*known, self.denominator.draws, own.order, beyond, spread, lean)
        ends = centre.ends + tails * distance * random.extent[arm ^ self.swapped]
        ends = np.clip(ends, *own.bounds) if own.scale is None else ends
        return CDFs(centre.values, ends, levels, own.scale)

    def distributions(self, tails: bool) -> tuple[list, np.ndarray]:
        """At the first site: for each lean, both arms' drawn distributions; and the draws that have
        no bounds."""
        leaning = [
            [self.drawn(arm, lean, tails).distribution(0) for arm in (0, 1)] for lean in self.leans
        ]
        return leaning, self.denominator.vanishes

    @property
    def n_buckets(self) -> int:
        return self.arms[0].bucket_errors.sums.shape[2]

    def linear_cdf(
        self, arm: int, outcomes: np.ndarray, strict: bool = False, with_errors: bool = True
    ) -> np.ndarray:
        """F̃ before it is made increasing, then its errors, at (sites, m) outcomes in the data's
        units: (sites, m, 1 + buckets). If `strict`, it is P(Y < y)."""
        own, site = self.arms[arm], np.arange(len(self))[:, None]
        thresholds = own.in_order(own.thresholds)
        values = outcomes if own.scale is None else own.scale.interval(outcomes)[not strict]
        is_passed = np.less if strict else np.less_equal
        above = is_passed(thresholds[:, None], values[..., None]).sum(axis=2)
        above = np.clip(above, 1, thresholds.shape[1] - 1)
        start, end = thresholds[site, above - 1], thresholds[site, above]
        width = np.maximum(end - start, 1e-300)
        along = np.clip(values - start, 0, width) / width
        along = np.where(is_passed(end, values), 1.0, along)[..., None]
        both = self.levels(arm)[..., None]
        if with_errors:
            both = np.concatenate([both, self._linear_errors(arm)], axis=2)
        lower, upper = (both[site, own.order[site, k]] for k in (above - 1, above))
        return lower + along * (upper - lower)

    def _linear_errors(self, arm: int) -> np.ndarray:
        """(sites, k, buckets): of `levels`, to first order in D."""
        own, positive = self.arms[arm], self.denominator.positive[:, None, None]
        errors = np.tensordot(self._basis_of(arm).astype(np.float32), own.bucket_errors.sums, 1)
        errors *= own.raising(np.vecdot(errors, errors))[..., None]
        if self.denominator.errors is not None:
            errors = errors - own.numerator[..., None] / positive * self.denominator.errors[:, None]
        return errors * (self.inflation[:, None, None] / positive)

    def outcomes(self, query: Query) -> np.ndarray:
        """(2, sites, m): from F̃, at a query with a row for each site. It asks for means only
        if the outcome is binary."""
        first, second = self.estimate(int(query.reverse)), self.estimate(int(not query.reverse))
        both = self._read(query, first, second, first.values[:, [0, -1]], 1.0)
        return np.array([end[..., 0] for end in both])

    def draws(self, query: Query) -> Compared:
        """Of `outcomes`, flattened."""
        joined = Compared.joined([part._draws(query.rows(rows)) for rows, part in self.parts()])
        return joined.about(self.outcomes(query))

    def _draws(self, query: Query) -> Compared:
        first, second = int(query.reverse), int(not query.reverse)
        slope = np.maximum(1 + multipliers().buckets[0], 0)
        known = self.arms[first].last_outcomes(np.minimum(*(arm.rows for arm in self.arms)))
        # The lean that lowers the first arm's quantile raises its CDF, and so the match of a y0.
        turned = -1 if query.kind == "y0" else 1
        by_lean = [
            self._read(
                query, self.drawn(first, turned * lean), self.drawn(second, lean), known, slope
            )
            for lean in self.leans
        ]
        flat = [[end.reshape(-1, DRAWS) for end in ends] for ends in zip(*by_lean, strict=True)]
        arms = [Draws.between(ends[0][:, 0], ends) for ends in flat]
        return self.denominator.opened(Compared(*arms), exact_first=query.kind == "y0")

    def _read(
        self, query: Query, first: CDFs, second: CDFs, known: np.ndarray, slope: np.ndarray | float
    ) -> tuple[np.ndarray, np.ndarray]:
        """(sites, m, draws) each, in the data's units. A y0 is matched by its rank between the two
        `known` values."""
        asked = query.values[..., None]
        if query.kind == "quantile":
            return first.folded(first.quantile(asked)), second.folded(second.quantile(asked))
        if query.kind == "mean":
            low, high = self.arms[0].bounds
            at = np.full(query.values.shape, low)
            one, other = (high - (high - low) * F.cdf(F.unfolded(at)) for F in (first, second))
            return one, other
        given = first.unfolded(query.values)
        # Beyond them no rows tell ranks apart. The effect carries on, at a slope that is a guess.
        inside = np.clip(given, known[:, :1], known[:, 1:])
        excess = given - inside
        if first.scale is not None:  # a surface has a guess: its slope over the whole range
            widths = [np.ptp(cdfs.values, axis=1, keepdims=True) for cdfs in (first, second)]
            excess = excess * widths[1] / np.maximum(widths[0], 1e-300)
        # A cell's draws have tails of their own.
        rank = first.cdf(given if first.scale is None else inside)
        match = second.folded(second.quantile(rank) + slope * excess[..., None])
        match = np.clip(match, *self.arms[not query.reverse].bounds)
        return np.broadcast_to(asked, match.shape), match
