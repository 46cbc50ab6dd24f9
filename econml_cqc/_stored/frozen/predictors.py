"""Parts of old fits' models that no new fit has."""

from dataclasses import dataclass
from typing import Any

import lightgbm
import numpy as np

from econml_cqc._nuisance.additive import Additive
from econml_cqc.models.curve_kernels import locate
from econml_cqc.models.curves import CurveForm


@dataclass
class OldCurveForm(CurveForm):
    """With what the sandwich's intervals and tests read of it."""

    families: dict[str, dict[str, np.ndarray]] | None = None
    """For each hypothesis, the sets of parameters that it sets to 0, with their natural sizes."""
    within_ties: np.ndarray | None = None
    """(p, k): directions of theta that bend g only inside a tie of y0."""
    vanishing: dict[str, np.ndarray] | None = None
    """For each hypothesis, all that it sets to 0. The outcomes helped to pick some of those terms,
    which cannot be tested on them, and so are in no family."""

    def tested_by(self, hypothesis: str) -> list[np.ndarray]:
        return list(self.families[hypothesis].values()) if self.families else []

    def free_under(self, hypothesis: str) -> np.ndarray:
        """(p, k): the directions in which theta may move while the hypothesis holds."""
        tested = np.any(self.tested_by(hypothesis), axis=0)
        tested = tested if self.vanishing is None else self.vanishing[hypothesis]
        free = np.eye(len(tested))[:, ~tested]
        if hypothesis == "pure_shift" and self.within_ties is not None:
            # A tie has one y0, so g may do as it likes inside it.
            return np.hstack([free, self.within_ties])
        return free

    def interpolation_error(self, theta: np.ndarray, y0: np.ndarray) -> np.ndarray:
        """How far g may lie from the straight line between two knots, at each point.

        A change of slope Δ inside a cell of width h is missed by at most Δ·h·λ(1 − λ), a share λ
        along it. The fit shows that change at the cell's two ends.
        """
        widths = np.diff(self.knots)
        slopes = np.diff(self.common @ theta[: self.common.shape[1]]) / widths
        changes = np.abs(np.diff(slopes, prepend=slopes[0], append=slopes[-1]))
        cell, along = locate(self.knots, y0)
        return ((changes[1:] + changes[:-1]) * widths)[cell] * np.maximum(along * (1 - along), 0)


@dataclass(frozen=True)
class AdditiveWithTrees(Additive):
    """In format 1, trees were one more term of an additive model."""

    trees: lightgbm.Booster

    def __call__(self, data: np.ndarray) -> np.ndarray:
        return super().__call__(data) + self.trees.predict(data, raw_score=True, num_threads=1)


@dataclass(frozen=True)
class Subdivision:
    """Cuts each step of a quantile table into equal parts, in a fit from `fit_dataset`."""

    parts: int

    def __call__(self, features: Any, table: np.ndarray) -> np.ndarray:
        finer = np.empty((len(table), self.parts * (table.shape[1] - 1) + 1), table.dtype)
        finer[:, :: self.parts] = table
        for part in range(1, self.parts):
            finer[:, part :: self.parts] = table[:, :-1] + part / self.parts * np.diff(table)
        return finer
