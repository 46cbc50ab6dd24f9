"""EconML's result classes, made to agree with `effect_interval` and `ate_interval`.

`stderr` is the width of the 95% interval over 3.92, and `zstat` the normal score at which the
interval reaches the value. For a symmetric interval these are the usual ones.
"""

import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from econml_cqc._inference.answers import Uncertainty
from econml_cqc._nuisance.econml_private import NormalInferenceResults, PopulationSummaryResults


@dataclass(frozen=True)
class Backing:
    """Answers side by side, as a result class shapes them, after its `scale` and `translate`."""

    answers: tuple[Uncertainty, ...]
    shape: tuple[int, ...]
    factor: Any = 1.0
    offset: Any = 0.0

    def estimate(self) -> Any:
        return self.factor * self._joined([a.estimate() for a in self.answers]) + self.offset

    def stderr(self) -> Any:
        return np.abs(self.factor) * self._joined([a.stderr() for a in self.answers])

    def interval(self, alpha: float) -> tuple[Any, Any]:
        found = zip(*(answer.interval(alpha) for answer in self.answers), strict=True)
        one, other = (self.factor * self._joined(ends) + self.offset for ends in found)
        return np.minimum(one, other), np.maximum(one, other)

    def zscore(self, value: Any) -> Any:
        own = (np.asarray(value) - self.offset) / self.factor + np.zeros(self.shape)
        width = sum(answer.query.values.shape[1] for answer in self.answers)
        values = np.hsplit(own.reshape(-1, width), len(self.answers))
        found = [answer.zscore(v) for answer, v in zip(self.answers, values, strict=True)]
        return np.sign(self.factor) * self._joined(found)

    def averaged(self, shape: tuple[int, ...], row_weight: np.ndarray | None = None) -> "Backing":
        weight = np.ones(len(self.answers[0].query.values)) if row_weight is None else row_weight
        return Backing(tuple(a.averaged(weight) for a in self.answers), shape)

    def _joined(self, parts: Any) -> Any:
        return np.hstack(parts).reshape(self.shape)[()]


class EffectResults(NormalInferenceResults):
    """Effects with their standard errors, intervals and two-sided p-values."""

    def __init__(self, source: Backing, mean_shape: tuple[int, ...] | None, **names: Any) -> None:
        """`mean_shape` is that of the mean over rows; None if the points lie along one row."""
        self._source = source
        self._mean = None if mean_shape is None else source.averaged(mean_shape)
        super().__init__(
            d_t=source.shape[1] if len(source.shape) == 2 else None,
            d_y=1,
            pred=source.estimate(),
            pred_stderr=source.stderr(),
            mean_pred_stderr=self._mean and self._mean.stderr(),
            inf_type="effect",
            **names,
        )

    def conf_int(self, alpha: float = 0.05) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = self._source.interval(alpha)
        return lower + np.zeros_like(self.pred), upper + np.zeros_like(self.pred)

    def zstat(self, value: Any = 0) -> np.ndarray:
        return self._source.zscore(value) + np.zeros_like(self.pred)

    def summary_frame(self, *args: Any, **kwargs: Any) -> pd.DataFrame:
        """EconML's frame, with a last column for the `quantile` or `y0` that was asked."""
        frame = super().summary_frame(*args, **kwargs)
        queries = [answer.query for answer in self._source.answers]
        if queries[0].kind != "mean":
            asked = np.hstack([query.values for query in queries]).reshape(self._source.shape)
            frame[queries[0].kind] = np.broadcast_to(asked, self.pred.shape).ravel()
        return frame

    def population_summary(self, *args: Any, **kwargs: Any) -> PopulationSummaryResults:
        plain = super().population_summary(*args, **kwargs)
        if self._mean is None:
            return plain
        results = MeanResults.__new__(MeanResults)
        results.__dict__.update(vars(plain), _source=self._mean)
        return results

    def translate(self, offset: Any) -> None:
        super().translate(offset)
        self._move(1.0, offset)

    def scale(self, factor: Any) -> None:
        super().scale(factor)
        self._move(factor, 0.0)

    def _move(self, factor: Any, offset: Any) -> None:
        def moved(source: Backing) -> Backing:
            return replace(
                source, factor=source.factor * factor, offset=source.offset * factor + offset
            )

        self._source = moved(self._source)
        # Rows that are moved apart leave only EconML's normal summary of their mean.
        alike = np.ndim(factor) == np.ndim(offset) == 0
        self._mean = moved(self._mean) if self._mean and alike else None

    def repeated(self, times: int) -> "EffectResults":
        """With its one row so many times over."""
        results = copy.copy(self)
        results.pred, results.pred_stderr = (
            np.repeat(values, times, axis=0) for values in (self.pred, self.pred_stderr)
        )
        return results


class MeanResults(PopulationSummaryResults):
    """EconML's summary of a population, which allows for weights on the rows throughout."""

    row_weight: np.ndarray | None = None
    _source: Backing | None = None

    @classmethod
    def of(
        cls, rows: Backing, mean: Backing, row_weight: np.ndarray | None, **names: Any
    ) -> "MeanResults":
        d_t = mean.shape[0] if mean.shape else None
        results = cls(rows.estimate(), rows.stderr(), mean.stderr(), d_t=d_t, d_y=1, **names)
        results.row_weight, results._source = row_weight, mean
        return results

    @property
    def mean_point(self) -> Any:
        return np.average(self.pred, axis=0, weights=self.row_weight)

    @property
    def std_point(self) -> Any:
        return np.sqrt(np.average((self.pred - self.mean_point) ** 2, 0, self.row_weight))

    def zstat(self, *, value: Any = None) -> Any:
        if self._source is None:
            return super().zstat(value=value)
        return self._source.zscore(self.value if value is None else value)

    def conf_int_mean(self, *, alpha: float | None = None) -> tuple[Any, Any]:
        if self._source is None:
            return super().conf_int_mean(alpha=alpha)
        return self._source.interval(self.alpha if alpha is None else alpha)

    def percentile_point(self, *, alpha: float | None = None) -> tuple[Any, Any]:
        if self.row_weight is None or not np.ptp(self.row_weight):
            return super().percentile_point(alpha=alpha)
        return self._mixture_ends(alpha, 0.0)

    def conf_int_point(self, *, alpha: float | None = None, tol: Any = None) -> tuple[Any, Any]:
        lower, upper = self._mixture_ends(alpha, self.pred_stderr)
        return np.array([lower]), np.array([upper])

    def _mixture_ends(self, alpha: float | None, spread: Any) -> tuple[Any, Any]:
        """The central interval of the weighted mixture of the rows' normals, by bisection."""
        tail = (self.alpha if alpha is None else alpha) / 2
        ends = []
        for level in (tail, 1 - tail):
            low, high = (self.pred - 10 * spread).min(axis=0), (self.pred + 10 * spread).max(axis=0)
            for _ in range(50):
                middle = (low + high) / 2
                with np.errstate(over="ignore"):
                    below = ndtr((middle - self.pred) / np.maximum(spread, 1e-300))
                reached = np.average(below, 0, self.row_weight) >= level
                low, high = np.where(reached, low, middle), np.where(reached, middle, high)
            ends.append(high[()])
        return ends[0], ends[1]
