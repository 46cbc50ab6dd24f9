"""The bounds from ties, for the estimators that rest on changes-in-changes."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from econml_cqc._designs.limits import Listing
from econml_cqc._inference.tie_bounds import tie_bounds, tie_interval
from econml_cqc._queries.asking import Bounds, ask
from econml_cqc._queries.tabulating import grids
from econml_cqc._surface.query import Query


class TieBounds:
    """The part of an estimator that bounds its effect."""

    _fitted: Any

    def tie_bounds(
        self, *, quantile: ArrayLike | None = None, alpha: float | None = None
    ) -> Bounds:
        """(lower, upper) for the whole treated group's effect at `quantile`, or on the mean.

        An earlier outcome that is tied has a range of ranks. The estimates spread such rows evenly
        over it, and these bounds put them all at either end. Without ties they are the estimate.
        Each is a number, or an array as long as `quantile`.

        Args:
            quantile: Levels.
            alpha: None gives the bounds, with no sampling error. A number gives an interval that
                holds both with a chance of at least 1 − alpha.
        """
        fit = self._fitted
        known = (
            fit.answers,
            fit.report,
            ask(fit, None, **grids(quantile=quantile), tabulated=True).query,
        )
        lower, upper = tie_bounds(*known) if alpha is None else tie_interval(*known, alpha)
        if quantile is None or np.ndim(quantile) == 0:
            return float(lower[0]), float(upper[0])
        return lower, upper

    def _listings(self, levels: np.ndarray) -> list[Listing]:
        fit = self._fitted
        if not fit.report.mean_shifts.any():
            return []
        queries = Query.of_everyone().at("quantile", levels), Query.of_everyone()
        bounds = [tie_bounds(fit.answers, fit.report, query) for query in queries]
        names = [*(f"quantile {level:g}" for level in levels), "mean"]
        rows = dict(zip(names, map(tuple, np.hstack(bounds).T), strict=True))
        rows = {"mean": rows["mean"]} if fit.schema.binary_values else rows
        return [Listing("Bounds from ties, for the whole treated group", ("lower", "upper"), rows)]
