"""The plain sandwich, for a `model_final` with a fixed set of parameters, in which it is linear.

With H the slope of the loss's gradient and its ridge, a bucket's error in θ is −H⁻¹ times its sum
of the rows' gradients. The untreated distribution's error comes from the projection.
"""

from dataclasses import dataclass

import numpy as np

from econml_cqc._inference.buckets import DRAWS, Batch, drawn, small_sample_factor
from econml_cqc._inference.cdfs import CDFs
from econml_cqc._inference.draws import Compared, Draws, normal_errors
from econml_cqc._inference.projection import Projection
from econml_cqc._nuisance import table as tables
from econml_cqc._numeric.arrays import stable_inverse
from econml_cqc._rows.store import SMALL_SHARD
from econml_cqc._rows.totals import Totals, grouped_sums
from econml_cqc._scores import moments
from econml_cqc._scores.objective import Objective
from econml_cqc._surface.query import Query
from econml_cqc._surface.stage import Curve
from econml_cqc._surface.surface import FLATTEST, SurfaceAt
from econml_cqc.statistics import Distribution

_SLOPE_STEP = 0.05
"""In standard deviations: the least half-width over which a slope is taken."""


def sandwich_sums(curve: Curve, objective: Objective, batch: Batch, n_buckets: int) -> Totals:
    def of_shard(part: Objective, bucket: np.ndarray) -> Totals:
        g = curve.form.forward(curve.theta, part.rows, part.points)[0]
        gradients = curve.form.jacobian(part.rows, part.points, part.derivative(g) / g.shape[1])
        weights = np.c_[part.mass, part.untreated.inverse_weight, part.treated.inverse_weight]
        return Totals(
            gradients=grouped_sums(bucket, n_buckets, gradients.astype(float)),
            weights=grouped_sums(bucket, n_buckets, weights),
        )

    hessian = moments.robust_hessian(objective, curve.form, curve.theta) * len(objective)
    sums = objective.store.total(of_shard, objective, batch.unit % n_buckets, size=SMALL_SHARD)
    return sums + Totals(hessian=hessian, rows=len(objective))


@dataclass(frozen=True)
class Sandwich:
    errors: np.ndarray
    """(parameters, buckets)."""

    @classmethod
    def of(cls, sums: Totals, ridge: np.ndarray, noise: float) -> "Sandwich":
        """`ridge` is on the scale of the mean loss. The factor n/(n − p) is HC1's."""
        mass, inverse = sums["weights"][:, 0], sums["weights"][:, 1:].T
        gradients = sums["gradients"] - np.outer(mass / mass.sum(), sums["gradients"].sum(axis=0))
        bread = stable_inverse(sums["hessian"] + np.diag(ridge) * sums["rows"])
        fitted = sums["rows"] / max(sums["rows"] - len(ridge), 1)
        return cls(-noise * small_sample_factor(inverse) * np.sqrt(fitted) * bread @ gradients.T)

    def draws(self, at: SurfaceAt, projection: Projection, query: Query) -> Compared:
        """Of the query's outcomes, flattened. Their estimates are left to the caller."""
        if query.kind == "y0":
            return self._at_outcomes(at, query)
        both = self._means(at, projection) if query.kind == "mean" else None
        both = both or self._quantiles(at, projection, query.values)
        return Compared(both.second, both.first) if query.reverse else both

    def distributions(self, at: SurfaceAt, untreated: CDFs) -> list[Distribution]:
        """At one row, from the draws of its untreated distribution."""
        first = untreated.distribution(0)
        start, end = untreated.ends[0]
        inner = np.broadcast_to(untreated.values, (DRAWS, untreated.values.shape[1]))
        points = self._on_curve(at, np.column_stack([start, inner, end]))
        moves = drawn(self._errors_at(at, np.median(points, axis=0)[None])).T
        treated = np.sort(at.curve(points.reshape(1, -1)).reshape(points.shape) + moves, axis=1)
        levels = untreated.levels[0].T.astype(float)
        return [first, Distribution(at.surface.scales[1].fold(treated), levels)]

    def _errors_at(self, at: SurfaceAt, untreated: np.ndarray) -> np.ndarray:
        """(n·m, buckets): of g at (n, m) points."""
        form = at.surface.curve.form
        rows = np.repeat(form.encode(at.features), untreated.shape[1], axis=0)
        points = tables.as_points(untreated.reshape(-1, 1), len(rows))
        return form.jacobian(rows, points, np.ones_like(points)) @ self.errors

    def _at_outcomes(self, at: SurfaceAt, query: Query) -> Compared:
        given = at.given(query)
        match = at.inverse(given) if query.reverse else at.curve(given)
        errors = self._errors_at(at, match if query.reverse else given)
        if query.reverse:
            rise = at.curve(match + _SLOPE_STEP) - at.curve(match - _SLOPE_STEP)
            errors /= -np.maximum(rise / (2 * _SLOPE_STEP), FLATTEST).reshape(-1, 1)
        moved = match.reshape(-1, 1) + normal_errors(errors)
        second = Draws(match.ravel(), moved, moved).map(at.surface.scales[not query.reverse].fold)
        return Compared(Draws.exact(query.values.ravel()), second)

    def _quantiles(self, at: SurfaceAt, projection: Projection, levels: np.ndarray) -> Compared:
        moves = normal_errors(self._errors_at(at, at.untreated(levels)))
        drawn_quantiles = [
            part.drawn(0, lean=0).quantile(levels[rows, :, None])
            for rows, part in projection.sites(at).parts()
        ]
        untreated = self._on_curve(at, np.concatenate(drawn_quantiles).reshape(len(levels), -1))
        treated = at.curve(untreated).reshape(-1, DRAWS) + moves
        first, second = at.folded(np.array([untreated.reshape(-1, DRAWS), treated]))
        return Compared(Draws(first[:, 0], first, first), Draws(second[:, 0], second, second))

    def _means(self, at: SurfaceAt, projection: Projection) -> Compared:
        surface, ranks = at.surface, projection.grid.ranks
        untreated, treated = at.quantiles(ranks)
        scale, form = surface.scales[1], surface.curve.form
        step = np.maximum(scale.step_width(treated), _SLOPE_STEP)
        slope = (scale.fold(treated + step) - scale.fold(treated - step)) / (2 * step)
        weights = tables.as_points(slope * tables.trapezoid_weights(ranks), len(untreated))
        of_curve = form.jacobian(form.encode(at.features), untreated, weights) @ self.errors
        # An error in the untreated mean moves the effect by as much as g stretches the outcome.
        widths = np.diff(at.folded(at.quantiles(np.array([0.1, 0.9]))))[..., 0]
        stretch = np.where(widths[0] > 0, widths[1] / np.maximum(widths[0], 1e-300) - 1, 0)
        means, fitted = projection.means_at(at), at.outcomes(Query.of_means(at.modifiers))[..., 0]
        missed, first = means.values[0] - fitted[0], means.errors[0]
        centres = fitted + missed * np.array([np.ones_like(stretch), 1 + stretch])
        effect = of_curve + stretch[:, None] * first
        return Compared.normal(centres, normal_errors(first), normal_errors(effect))

    @staticmethod
    def _on_curve(at: SurfaceAt, unfolded: np.ndarray) -> np.ndarray:
        return unfolded if at.surface.sees_ties else at.surface.unfolded[0].narrow(unfolded)
