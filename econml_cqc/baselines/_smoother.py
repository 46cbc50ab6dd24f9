"""What the two doubly robust baselines share: held-out nuisances, and a smoother over X."""

from collections.abc import Iterable, Iterator
from numbers import Integral
from typing import Any

import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from econml_cqc._inputs import Dataset
from econml_cqc._inputs.settings import is_auto, positive_count, positive_number
from econml_cqc._nuisance.crossfit import covariates_of
from econml_cqc._nuisance.folds import make_folds
from econml_cqc._nuisance.supplied_propensity import SuppliedPropensity
from econml_cqc._nuisance.table import LEVELS
from econml_cqc._numeric.arrays import spaced_rows
from econml_cqc._scores.cdf import AIPWScore
from econml_cqc.baselines._base import (
    Baseline,
    BaselineQuery,
    fit_distribution,
)
from econml_cqc.nuisance._smoothing import Neighbours

_ROWS_ASKED = 1000


class SmoothedBaseline(Baseline):
    bandwidth: float | str
    model_propensity: Any
    model_distribution: Any
    min_propensity: float
    cv: Any

    def _fit(self, data: Dataset, rng: np.random.Generator) -> None:
        floor = positive_number(self.min_propensity, "min_propensity", or_zero=True)
        if floor >= 0.5:
            raise ValueError(f"min_propensity={floor} is not valid. Pass a number below 0.5.")
        if not is_auto(self.bandwidth):
            positive_number(self.bandwidth, "bandwidth", ' or "auto"')
        covariates, seed = covariates_of(data), int(rng.integers(2**31))
        kept = np.zeros(len(covariates), dtype=bool)
        chance = np.empty((len(kept), data.n_arms))
        tables = np.empty((data.n_arms, len(kept), len(LEVELS)), np.float32)
        for train, test in make_folds(self._checked_cv(), data, rng):
            training, kept[test] = data.take(train).rescaled(), True
            propensity = SuppliedPropensity(
                self._classifier(), data.n_arms, seed, data.arms, columns=data.columns
            )
            propensity = propensity.fitted(
                covariates[train], training.arm, training.weight, training.cluster
            )
            chance[test] = propensity.predict_proba(covariates[test])
            for arm in range(data.n_arms):
                model = fit_distribution(self.model_distribution, training, arm, self._scale, seed)
                tables[arm, test] = model.table(covariates[test])

        self._rows = rows = data.take(kept).rescaled()
        own = np.maximum(chance[kept, rows.arm], floor)
        if not (own > 0).all():
            raise ValueError(
                "model_propensity gave a row no chance of its own arm. Raise min_propensity."
            )
        outcome, ones = self._standardise(rows.outcome), np.ones(len(own))
        self._sides = [
            AIPWScore(tables[arm, kept], outcome, outcome, ones, (rows.arm == arm) / own, ones)
            for arm in range(data.n_arms)
        ]
        self._outcomes = [np.sort(data.outcome[data.arm == arm]) for arm in range(data.n_arms)]
        self._neighbours = Neighbours(rows.modifiers, rows.weight)
        if is_auto(self.bandwidth):
            targets = np.hstack([self._search_targets(arm) for arm in range(1, data.n_arms)])
            asked = spaced_rows(len(own), _ROWS_ASKED)
            self.bandwidth_ = self._neighbours.best_bandwidth(rows.modifiers, targets, asked)
        else:
            self.bandwidth_ = float(self.bandwidth)

    def _search_targets(self, arm: int) -> np.ndarray:
        """(n, k): pseudo-outcomes, of this arm against the control, to choose the bandwidth on."""
        raise NotImplementedError

    def _weights(self, query: BaselineQuery, bandwidth: Any) -> Iterator[tuple[slice, np.ndarray]]:
        if bandwidth is None:
            bandwidth = self.bandwidth_
        bandwidth = positive_number(bandwidth, "bandwidth", " or None")
        for at, distances in self._neighbours.distances(query.modifiers):
            yield at, self._neighbours.weights(distances, bandwidth)

    def _checked_cv(self) -> Any:
        cv = self.cv
        if isinstance(cv, Integral):
            return positive_count(cv, "cv")
        if isinstance(cv, Iterable) and not isinstance(cv, str) or hasattr(cv, "get_n_splits"):
            return cv
        if cv not in ("split", "auto"):
            raise ValueError(f'cv={cv!r} is not valid. Pass "split", a number of folds or folds.')
        return cv

    def _classifier(self) -> Any:
        model = self.model_propensity
        if is_auto(model):
            return make_pipeline(StandardScaler(), LogisticRegression(max_iter=1000))
        if not hasattr(model, "predict_proba"):
            raise ValueError(
                f'model_propensity={model!r} has no predict_proba. Pass "auto" or a classifier.'
            )
        return model
