"""From a frame of rows to their out-of-fold nuisances and their CDF scores."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from econml_cqc._designs.base import Comparison, Design
from econml_cqc._designs.options import Options
from econml_cqc._designs.sample import Pair, Sample
from econml_cqc._distributed.buckets import Dealer
from econml_cqc._distributed.roles import ColumnRoles
from econml_cqc._inputs import Schema
from econml_cqc._nuisance.crossfit import covariates_of
from econml_cqc._nuisance.propensity import AutoPropensity
from econml_cqc._nuisance.selection import NuisanceModels

_WITHOUT_YARDSTICK = slice(1, None)


@dataclass(frozen=True)
class Scorer:
    """All that a worker needs to score rows as if it held them all."""

    roles: ColumnRoles
    schema: Schema
    design: Design
    options: Options
    dealer: Dealer
    fold_of_bucket: np.ndarray
    fold_models: tuple[NuisanceModels, ...]
    given_x: AutoPropensity | None
    """The propensity given X alone, where overlap weights need one."""
    n_rows: int
    mean_weight: float
    arm_shares: np.ndarray

    def __call__(self, frame: pd.DataFrame) -> "ScoredBatch":
        bucket = self.dealer(frame)
        fold = self.fold_of_bucket[bucket]
        order = np.argsort(fold, kind="stable")
        rows = np.r_[order[0], order]
        data = self.schema.check_new_data(*self.roles.variables(frame)).take(rows)
        data = replace(data, weight=np.r_[1, self.roles.weights(frame)[order] / self.mean_weight])
        covariates, fold = covariates_of(data), fold[rows]
        parts = [
            self.fold_models[k].predict(covariates=covariates[fold == k]) for k in np.unique(fold)
        ]
        propensity, *tables = map(np.concatenate, zip(*parts, strict=True))
        propensity[0] = self.arm_shares
        padded = _PartOfAll(
            data, propensity, tuple(tables), self.fold_models[0].scales, fold, scorer=self
        )
        return ScoredBatch(padded, order, frame.index.to_numpy()[order], bucket[order])


@dataclass(frozen=True, kw_only=True)
class _PartOfAll(Sample):
    """Rows that report the size and the arms' shares of the whole, which set the propensity floor.

    A design scales its weights to a mean of 1 over the rows that it is given. To undo that, the
    first row here is a yardstick: its weight and propensities are the same in every batch.
    """

    scorer: Scorer

    def __len__(self) -> int:
        return self.scorer.n_rows

    @cached_property
    def arm_shares(self) -> np.ndarray:
        return self.scorer.arm_shares

    def propensity_given_x(self, seed: int) -> np.ndarray:
        if self.scorer.given_x is None:
            return super().propensity_given_x(seed)
        chances = self.scorer.given_x.predict_proba(self.data.modifiers)
        chances[0] = self.arm_shares
        return chances


@dataclass(frozen=True)
class ScoredBatch:
    """Rows in the order of their folds, with weights on one scale for all batches."""

    _padded: _PartOfAll
    order: np.ndarray
    """Each row's place in the frame."""
    position: np.ndarray
    """Its place in the source."""
    bucket: np.ndarray

    @cached_property
    def sample(self) -> Sample:
        padded, rows = self._padded, _WITHOUT_YARDSTICK
        data = replace(padded.data.take(rows), weight=padded.data.weight[rows])
        tables = tuple(table[rows] for table in padded.tables)
        return Sample(data, padded.propensity[rows], tables, padded.scales, padded.fold[rows])

    def for_curve(self, pair: Pair, mean_mass: float = 1.0) -> Comparison:
        """With any overlap weights; and all weights divided by `mean_mass`."""
        return self._compare(pair, self._padded.scorer.options, self._given_x, mean_mass)

    def for_population(self, pair: Pair, floored: bool = False) -> Comparison:
        """Without them. `floored` overrules a floor of 0, as the model-free estimates do."""
        options = self._padded.scorer.options
        if floored:
            options = replace(options, min_propensity=options.min_propensity or None)
        return self._compare(pair, options, None)

    @cached_property
    def _given_x(self) -> np.ndarray | None:
        options = self._padded.scorer.options
        return self._padded.propensity_given_x(options.seed) if options.overlap_weights else None

    def _compare(
        self, pair: Pair, options: Options, given_x: np.ndarray | None, mean_mass: float = 1.0
    ) -> Comparison:
        found = self._padded.scorer.design.compare(self._padded, pair, options, given_x)
        rows, unit = _WITHOUT_YARDSTICK, found.mass[0] * mean_mass
        untreated, treated = (
            replace(
                score,
                target_weight=score.target_weight / unit,
                inverse_weight=score.inverse_weight / unit,
                rms_weight=score.rms_weight / unit,
            ).take(rows)
            for score in (found.untreated, found.treated)
        )
        return replace(found, untreated=untreated, treated=treated, mass=found.mass[rows] / unit)
