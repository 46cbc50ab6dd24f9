"""What the designs for a continuous treatment share: it is as good as random given X and W.

Their rows' "arms" are the lower and the higher half of the doses. Those only stratify the folds
and give the diagnostics two sides to compare: no estimate uses them.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from econml_cqc._designs import nuisance_stage
from econml_cqc._designs.base import Design
from econml_cqc._designs.options import Options
from econml_cqc._designs.row_models import RowModels, Simulator, Sources
from econml_cqc._designs.sample import Sample
from econml_cqc._designs.unconfounded import propensity_floor
from econml_cqc._designs.wording import Wording
from econml_cqc._inputs import Dataset, Schema
from econml_cqc._inputs.doses import DOSE, DoseSchema, check_doses
from econml_cqc._nuisance import table as tables
from econml_cqc._nuisance.crossfit import CrossFit, covariates_of
from econml_cqc._nuisance.dose_bins import DoseBins
from econml_cqc._nuisance.dose_models import DoseModels
from econml_cqc._nuisance.scale import OutcomeScale, build_scales
from econml_cqc._scores.cdf import AIPWScore
from econml_cqc._scores.moved import MovedScore

HALVES = ("lower doses", "higher doses")


@dataclass(frozen=True, kw_only=True)
class DoseSample(Sample):
    """Its two `tables` are at doses that the design chooses."""

    chance: np.ndarray
    """(n, bins): of each bin of doses, unclipped."""
    own_table: np.ndarray
    other_tables: np.ndarray
    """(n, m, levels): at each of the doses in `data.extras["other_doses"]`."""
    tables_given_covariates = False

    @property
    def has_w(self) -> bool:
        """The dose is averaged over, as a column of W is."""
        return True

    @property
    def dose(self) -> np.ndarray:
        return self.data.extras["T"]

    @cached_property
    def own_mean(self) -> np.ndarray:
        return self.scales[0].mean(self.own_table)

    def rows_seen_in(self, arm: int) -> np.ndarray:
        return np.arange(len(self))

    def ranks(self, arm: int, rows: np.ndarray) -> np.ndarray:
        return Sample.ranks(replace(self, tables=(self.own_table,)), 0, rows)

    def moved_score(self, table: np.ndarray, ratio: np.ndarray, rms: np.ndarray) -> MovedScore:
        weight = self.counted_weight
        known = table, self.own_table, self.own_mean, *self.outcome
        return MovedScore(*known, weight, weight * ratio, weight * rms)

    def residual_score(self, ratio: np.ndarray) -> AIPWScore:
        """w·(1{Y ≤ t} − F(t | A, V)) alone."""
        inverse = self.counted_weight * ratio
        return AIPWScore(self.own_table, *self.outcome, 0 * inverse, inverse, inverse)


class DoseWording(Wording):
    def why_no_row_scores(self) -> str | None:
        if not isinstance(self.schema, DoseSchema):
            return None
        return (
            "It sums each row's scores under two treatments, and a single dose has none. Use "
            "CQCShift, which compares the doses as they are with doses that have moved; or put the "
            "groups in X, and use effect_table."
        )

    def rows_in_arm(self, arm: int) -> str:
        return f"{HALVES[arm]} of {self.schema.treatment_name}"

    def balance(self, pair: tuple[int, int]) -> tuple[str, list[str]]:
        return f"{self.schema.treatment_name}: {HALVES[pair[1]]} against {HALVES[pair[0]]}", []


@dataclass(frozen=True)
class DoseSimulator(Simulator):
    bins: DoseBins | None = None

    def placebo(self, rng: np.random.Generator) -> Sources:
        sample, by_dose = self.sample, np.argsort(self.sample.dose, kind="stable")
        drawn = self.bins.quantile(rng.random((len(sample), 1)), sample.chance)[:, 0]  # type: ignore[union-attr]
        return {
            "T": by_dose[np.searchsorted(sample.dose[by_dose], drawn).clip(max=len(sample) - 1)]
        }

    def quantiles(self, arm: int, levels: np.ndarray) -> np.ndarray:
        """At the row's own dose."""
        return self.sample.scales[0].fold(tables.quantile(self.sample.own_table, levels))


class DoseRowModels(RowModels):
    def simulator(self) -> Simulator:
        return DoseSimulator(self.sample, self.design.bins)


@dataclass(frozen=True)
class DoseDesign(Design):
    bins: Any = None
    """A `DoseBins`, once the training rows are known."""
    dose_name: str = "T"

    columns = (DOSE,)
    fixed_arms = HALVES
    wording = DoseWording
    row_models = DoseRowModels
    checks_overlap = False

    def check(self, data: Dataset, schema: Schema) -> list[str]:
        check_doses(data, schema)
        return []

    def arm_of(self, data: Dataset) -> np.ndarray:
        bins = self.bins or DoseBins.place(data.extras["T"], data.weight)
        if len(bins) == 1:  # which `check` refuses
            return data.arm
        return (bins(data.extras["T"]) >= bins.middle).astype(np.intp)

    def settled(self, data: Dataset) -> Any:
        bins = DoseBins.place(data.extras["T"], data.weight)
        return replace(self, bins=bins, dose_name=data.treatment_name)

    @abstractmethod
    def with_other_doses(self, data: Dataset) -> Dataset:
        """With `other_doses` among its extras, and whatever else a row's scores need."""

    @abstractmethod
    def compared_tables(self, own: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, ...]: ...

    def fit_nuisances(self, data: Dataset, options: Options) -> tuple[Sample, CrossFit]:
        (scale,) = build_scales(data.outcome, np.zeros_like(data.arm), 1)
        unchosen = DoseModels(
            options.propensity,
            options.distribution,
            (scale,),
            options.seed,
            columns=data.columns,
            bins=self.bins,
            dose_name=self.dose_name,
        )

        def assemble(data: Dataset, predictions: list[np.ndarray], fold: np.ndarray) -> Sample:
            return self._assemble(data, predictions, fold, scale, None)

        data = self.with_other_doses(data)
        return nuisance_stage.fit_nuisances(self, unchosen, data, options, assemble)

    def on_new_rows(self, data: Dataset, models: CrossFit) -> Sample:
        data, first = self.with_other_doses(data), models.all_models[0]
        doses = {name: data.extras[name] for name in first.extras}
        predictions, fold = models.predict(covariates_of(data), **doses), np.zeros_like(data.arm)
        return self._assemble(data, predictions, fold, first.scales[0], first.whole)

    def arm_models(self, models: CrossFit) -> list[Any]:
        return models.all_models[0].distributions * 2

    def least_ratio(self, sample: Sample, options: Options) -> float:
        """The floor on the inverse of a weight. It is that on an arm's propensity, relative to an
        even share."""
        floor = options.min_propensity
        return max(2 * (propensity_floor(sample.whole.n_rows) if floor is None else floor), 1e-12)

    def _assemble(
        self,
        data: Dataset,
        predictions: list[np.ndarray],
        fold: np.ndarray,
        scale: OutcomeScale,
        whole: Any,
    ) -> DoseSample:
        chance, own, others = predictions
        others = others.reshape(len(own), -1, own.shape[1])
        higher = chance[:, self.bins.middle :].sum(axis=1)
        return DoseSample(
            data,
            np.column_stack([1 - higher, higher]),
            tuple(map(np.ascontiguousarray, self.compared_tables(own, others))),
            (scale, scale),
            fold,
            whole=whole,
            chance=chance,
            own_table=own,
            other_tables=others,
        )
