"""Solving for the surface over all the rows, when only a sample of them is in memory.

The solvers take slopes and covariances from a subsample in any case, and only the gradient from
every row. So they run unchanged on an objective whose gradient is a pass over the source.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, cast

import numpy as np

from econml_cqc._designs.options import Stream
from econml_cqc._fitting.scored_rows import ScoredRows
from econml_cqc._inference.buckets import Batch
from econml_cqc._rows.store import WIDE_SHARD
from econml_cqc._rows.totals import Totals, grouped_sums
from econml_cqc._scores.cdf import Rows
from econml_cqc._scores.objective import Objective
from econml_cqc._surface import stage
from econml_cqc._surface.pair import SurfaceFit, SurfaceStage
from econml_cqc._surface.scoring import SurfaceScorer
from econml_cqc._surface.test_points import PointLayout, count_points

_PILOT_ROWS = 100_000
"""Ordinary rows behind a Hessian. Its error slows the steps, and does not move their limit."""
_BUCKETS = 4096
"""Clusters are merged into so many, which gives a variance to 2%."""


def refine(fit: SurfaceFit, surfaces: SurfaceStage, rows: ScoredRows) -> SurfaceFit:
    """The curve, solved afresh on the features and the untreated distribution of the sample's."""
    surface, pair, options, sample = fit.surface, fit.scorer.pair, surfaces.options, rows.sample
    layout = PointLayout.of(sample, surface.sees_ties, surfaces.fitted_ranks(pair))
    layout = replace(layout, count=count_points(sample, surface.sees_ties, rows.n_rows))
    scorer = replace(fit.scorer, layout=layout.for_any_rows(sample.data.modifiers))
    rng = options.rng(Stream.SOLVER, *pair)
    objective = AllRows.of(rows, scorer, rng)
    solved = stage.solve(objective, options, surface.features, surface.scales[0], rng)
    surface = replace(surface, curve=solved.pruned_curve)
    return replace(
        fit,
        rows=replace(fit.rows, surface=surface, objective=None),
        solved=solved,
        scorer=replace(scorer, surface=surface),
    )


@dataclass(frozen=True, kw_only=True)
class AllRows(Objective):
    """It holds some rows, which stand for all through `repeat`. Its gradient has every row."""

    source: ScoredRows
    scorer: SurfaceScorer

    @classmethod
    def of(cls, rows: ScoredRows, scorer: SurfaceScorer, rng: np.random.Generator) -> "AllRows":
        # Rows of rare levels stand for few others, and are all kept.
        chance = np.minimum(_PILOT_ROWS / len(rows.sample) / rows.repeat, 1)
        kept = np.flatnonzero(rng.random(len(chance)) < chance)
        sample, repeat = rows.sample.take(kept), rows.repeat[kept]
        sample = replace(sample, data=replace(sample.data, weight=sample.data.weight / repeat))
        at = scorer(sample, with_objective=True)
        # The solver's own form is yet to be laid out, and will encode the features.
        objective, repeat = (
            replace(cast(Objective, at.objective), rows=at.features),
            repeat / chance[kept],
        )
        held = {field.name: getattr(objective, field.name) for field in fields(Objective)}
        return cls(**held | {"repeat": repeat / repeat.mean()}, source=rows, scorer=scorer)

    @property
    def n_rows(self) -> int:
        return self.source.n_rows

    def take(self, rows: Rows) -> Objective:
        return self._held().take(rows)

    def subsample(self, size: int, rng: np.random.Generator) -> Objective:
        return replace(self._held(), cluster=None).subsample(size, rng)

    def gradient(self, form: Any, theta: np.ndarray) -> np.ndarray:
        return self._total(form, lambda part, _: part.gradient(form, theta) * len(part))

    def loss_and_gradient(self, form: Any, theta: np.ndarray) -> tuple[float, np.ndarray]:
        both = self._total(
            form, lambda part, _: np.hstack(part.loss_and_gradient(form, theta)) * len(part)
        )
        return float(both[0]), both[1:]

    def cluster_covariance(self, form: Any, scores: Callable) -> np.ndarray:
        """The sample cuts clusters, so their sums need a pass."""

        def by_bucket(part: Objective, unit: np.ndarray) -> np.ndarray:
            def of_shard(shard: Objective, bucket: np.ndarray) -> np.ndarray:
                return grouped_sums(bucket, _BUCKETS, np.c_[scores(shard), shard.mass])

            return part.store.total(of_shard, part, unit % _BUCKETS, size=4 * WIDE_SHARD)

        sums = self._total(form, by_bucket, "Clusters")
        totals, share = sums[:, :-1], sums[:, -1] / sums[:, -1].sum()
        centred = totals - np.outer(share, totals.sum(axis=0))
        return centred.T @ centred * self.n_rows / max(1 - share @ share, 0.5)

    def _held(self) -> Objective:
        return Objective(**{field.name: getattr(self, field.name) for field in fields(Objective)})

    def _total(self, form: Any, function: Callable, label: str = "Newton step") -> np.ndarray:
        """The sum over batches of `function(objective, units)`, divided by the count of rows."""
        operation = partial(_of_batch, self.scorer, form, self.barrier, function)
        return self.source.total(operation, label)["sum"] / self.n_rows


def _of_batch(
    scorer: SurfaceScorer, form: Any, barrier: Any, function: Callable, batch: Batch
) -> Totals:
    objective = cast(Objective, scorer(batch.sample, True, form).objective)
    return Totals(sum=function(replace(objective, barrier=barrier), batch.unit))
