"""The sample loss of g, and its derivatives, at a set of test points."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from econml_cqc._numeric.arrays import take_rows
from econml_cqc._rows.store import LARGE_SHARD, SMALL_SHARD, InMemory, RowStore
from econml_cqc._scores.cdf import CDFScore, Rows

Result = TypeVar("Result")
# Given the positions of rows in the whole sample, draws that many test points for each.
Sampler = Callable[[np.ndarray, int, np.random.Generator], np.ndarray]

_POINTS_IN_A_CHUNK = 65_536
_FEWEST_ROWS, _FEWEST_CHUNKS, _ENOUGH_CHUNKS = 256, 8, 32
_PLUG_IN_TAIL = 0.02
"""Nuisance tables are least reliable beyond this rank, so the plug-in g stops there."""


@dataclass(frozen=True)
class Objective:
    """The mean over rows and test points of ℓ, whose derivative in g is

        h = (the treated score's CDF at g) − (the untreated score's CDF at y0).

    Wherever a method takes a `form`, that is a `models.base.Form`.
    """

    untreated: CDFScore
    treated: CDFScore
    rows: np.ndarray
    """(n, d): the features of x, or their encoding by a form."""
    mass: np.ndarray
    """(n,): each row's expected weight, given its covariates."""
    points: np.ndarray
    """(n, m): the test points y0."""
    target: np.ndarray
    """(n, m): the untreated score's CDF at them."""
    positions: np.ndarray
    """(n,): where these rows stand in the whole sample."""
    sampler: Sampler
    barrier: tuple[float, float] | None = None
    """A range round the treated outcomes. Beyond it and the row's table, ℓ gains a square."""
    cluster: np.ndarray | None = None
    repeat: np.ndarray | None = None
    """(n,): in an unequal subsample, how much each row stands for, with mean about 1."""
    narrowest_window: float = 1e-3
    store: RowStore = InMemory()

    def __len__(self) -> int:
        return len(self.points)

    @property
    def n_rows(self) -> int:
        """Those that the gradient is a mean of. A subclass may hold fewer."""
        return len(self)

    def take(self, rows: Rows) -> "Objective":
        names = ("rows", "mass", "points", "target", "positions", "cluster", "repeat")
        arrays = {n: take_rows(a, rows) for n in names if (a := getattr(self, n)) is not None}
        return replace(
            self, untreated=self.untreated.take(rows), treated=self.treated.take(rows), **arrays
        )

    def among(self, rows: np.ndarray) -> "Objective":
        """`take`, for increasing positions; with no copy if they are all the rows."""
        return self if len(rows) == len(self) else self.take(rows)

    def redraw(self, n_points: int, rng: np.random.Generator) -> "Objective":
        """The same rows, with fresh test points."""
        points = self.sampler(self.positions, n_points, rng)
        return replace(self, points=points, target=self.untreated.cdf(points))

    def subsample(self, size: int, rng: np.random.Generator) -> "Objective":
        """About `size` rows, favouring large weights and unusual x, reweighted to stand for all."""
        if len(self) <= size:
            return self
        chosen, chance = self.store.poisson_sample(self._importance, size, rng)
        repeat = len(chosen) / len(self) / chance
        repeat = repeat if self.repeat is None else repeat * self.repeat[chosen]
        return replace(self.take(chosen), repeat=repeat, cluster=None)

    @cached_property
    def _importance(self) -> np.ndarray:
        leverage = 1 + np.einsum("ij,ij->i", self.rows, self.rows)
        spread = self.treated.rms_weight + self.untreated.rms_weight
        importance = leverage * (self.mass / self.mass.mean() + spread / spread.mean())
        return importance if self.repeat is None else importance * self.repeat

    def map(
        self, function: Callable[..., Result], *columns: np.ndarray, most: int = LARGE_SHARD
    ) -> list[Result]:
        """`function` on each shard of this objective, and of any further columns."""
        return self.store.map(function, self, *columns, size=self.shard_rows(most))

    def shard_rows(self, most: int) -> int:
        # Threads that swap often wait on each other, but each needs several shards to share well.
        shared = min(most, max(len(self) // _FEWEST_CHUNKS, SMALL_SHARD))
        by_points = _POINTS_IN_A_CHUNK // self.points.shape[1]
        return min(max(_FEWEST_ROWS, by_points, len(self) // _ENOUGH_CHUNKS), shared)

    def mean(self, function: Callable[["Objective"], Any], most: int = LARGE_SHARD) -> Any:
        """The mean over rows and points, of a function that sums over those of a shard."""
        return self.store.total(function, self, size=self.shard_rows(most)) / self.points.size

    def weigh(self, values: np.ndarray) -> np.ndarray:
        """Scale (n, m) values by how much each row stands for."""
        return values if self.repeat is None else values * self.repeat[:, None]

    def derivative(self, g: np.ndarray) -> np.ndarray:
        """h at each point: (n, m)."""
        h = self.treated.cdf(g)
        h -= self.target
        if self.barrier is not None:
            h += self.mass[:, None] * self._excess(g)
        return h

    def row_losses(self, g: np.ndarray, anchor: np.ndarray | None = None) -> np.ndarray:
        """Each row's mean ℓ: (n,). ℓ is 0 at the anchor, which by default is the outcome."""
        losses = self.treated.integral(
            self.target, self.treated.high if anchor is None else anchor, g
        )
        if self.barrier is not None:
            losses += self.mass * (self._excess(g) ** 2).mean(axis=1) / 2
        return losses

    def gradient(self, form: Any, theta: np.ndarray) -> np.ndarray:
        def total(part: Objective) -> np.ndarray:
            g, pull_back = form.forward(theta, part.rows, part.points)
            return pull_back(part.weigh(part.derivative(g)))

        return self.mean(total)

    def loss_and_gradient(self, form: Any, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """The loss, up to a constant that does not depend on theta, and its gradient."""

        def total(part: Objective) -> np.ndarray:
            g, pull_back = form.forward(theta, part.rows, part.points)
            # Anchored at the centre, a wild outcome cannot swamp the sum's precision.
            losses = part.weigh(part.row_losses(g, np.zeros(len(part)))[:, None])
            gradient = pull_back(part.weigh(part.derivative(g)))
            return np.append(gradient, losses.sum() * g.shape[1])

        both = self.mean(total)
        return float(both[-1]), both[:-1]

    def plug_in(self) -> np.ndarray:
        """A rough g at the test points, from the two tables alone."""
        edge = _PLUG_IN_TAIL / self.treated.odds
        level = np.clip(self.untreated.model_cdf(self.points), edge, 1 - edge)
        gap = self.treated.model_quantile(level) - self.untreated.model_quantile(level)
        return self.points + gap

    def _excess(self, g: np.ndarray) -> np.ndarray:
        low, high = self.barrier or (-np.inf, np.inf)
        if g.min() >= low and g.max() <= high:
            return np.zeros((len(g), 1))
        table = self.treated.table
        return g - np.clip(g, np.minimum(table[:, :1], low), np.maximum(table[:, -1:], high))
