"""What the final stage needs from a way of identifying the two distributions."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any, ClassVar

import numpy as np

from econml_cqc._designs.limits import Limits, Report
from econml_cqc._designs.missing import with_seen_chances
from econml_cqc._designs.options import Options
from econml_cqc._designs.row_models import RowModels
from econml_cqc._designs.sample import Pair, Rows, Sample
from econml_cqc._designs.wording import Wording
from econml_cqc._inputs import Dataset, Schema
from econml_cqc._inputs.cautions import find_cautions
from econml_cqc._inputs.extras import ExtraColumn
from econml_cqc._inputs.refusals import check_estimable
from econml_cqc._inputs.training import read_training_data
from econml_cqc._nuisance.crossfit import CrossFit, covariates_of
from econml_cqc._nuisance.scale import OutcomeScale
from econml_cqc._rows.totals import Totals


@dataclass(frozen=True)
class Comparison:
    untreated: Any
    treated: Any
    """Two `CDFScore`s."""
    mass: np.ndarray
    """Each row's expected weight, given its covariates."""
    n_clipped: int
    floor: float

    @property
    def scores(self) -> tuple[Any, Any]:
        return self.untreated, self.treated

    def scaled(self, factor: float) -> "Comparison":
        untreated, treated = (score.scaled(factor) for score in self.scores)
        return replace(self, untreated=untreated, treated=treated, mass=self.mass * factor)

    def normalised(self) -> "Comparison":
        """Scaled so that `mass` has the mean 1 over these rows, as the surface's solver expects."""
        return self.scaled(1 / self.mass.mean())

    def narrowed(self, scales: tuple[OutcomeScale, OutcomeScale], arm: np.ndarray) -> "Comparison":
        """For a model that cannot see within ties. `arm` is 1 for the treated rows."""
        if not any(len(scale.values) for scale in scales):
            return self
        low, high = (
            np.where(arm, scales[1].narrow(end), scales[0].narrow(end))
            for end in (self.treated.low, self.treated.high)
        )
        untreated, treated = (
            score.narrowed(scale, low, high)
            for score, scale in zip((self.untreated, self.treated), scales, strict=True)
        )
        return replace(self, untreated=untreated, treated=treated)


class Design(ABC):
    """Which nuisances are fitted, which arms are compared, and by which two CDF scores."""

    columns: ClassVar[tuple[ExtraColumn, ...]] = ()
    """What it reads besides Y, the arms in T, X, W, the weights and the groups."""
    fixed_arms: ClassVar[tuple | None] = None
    """The arms' labels, control first, if T is absent or is a dose among `columns`. Then `arm_of`
    places the rows, and `check` must see that there are enough of them."""
    wording: ClassVar[type[Wording]] = Wording
    """What plots and DoWhy's results call things."""
    row_models: ClassVar[type[RowModels]] = RowModels
    """How DoWhy's refuters score and simulate its rows."""
    survival_models = False
    """Whether `model_distribution` is a model of a censored time."""
    settles_on_outcomes = False
    """Whether `settled` reads only the outcomes, arms, labels and weights. It can then be given
    those of every row of a source, finely binned, in place of a sample."""
    empirical_in_cells = False
    """Whether, among rows that share every covariate, the rows' own distributions can stand in for
    the nuisances."""
    checks_overlap = True
    """Whether the arms must overlap. If something else must, the design's report checks that."""
    takes_missing_outcomes = False
    """Whether its scores allow for them, as `missing` describes."""

    def read(
        self,
        given: Mapping[str, Any],
        categories: Any = "auto",
        allow_missing: bool = False,
        missing_outcomes: bool = False,
    ) -> tuple[Dataset, Schema, list[str]]:
        """The arguments of `fit` as checked arrays, a record of their form, and warnings."""
        if missing_outcomes and not self.takes_missing_outcomes:
            raise ValueError(
                "missing_outcomes='at_random' does not work with "
                f"{', '.join(column.argument for column in self.columns)}. Leave it at 'refuse'; "
                "a time that was lost to follow-up is censored, not missing."
            )
        data, schema, cautions = read_training_data(
            given, categories, allow_missing, self.columns, self.fixed_arms, missing_outcomes
        )
        data = replace(data, arm=self.arm_of(data))
        if not data.has_missing:
            return data, schema, cautions + self._checked(data, schema)
        among = f"Among the {data.seen.sum():,} of {len(data.arm):,} rows whose Y is not missing: "
        try:
            of_seen = self._checked(data.take(data.seen), schema)
        except ValueError as error:
            raise ValueError(among + str(error)) from None
        return data, schema, cautions + [among + text for text in of_seen]

    def _checked(self, data: Dataset, schema: Schema) -> list[str]:
        cautions = self.check(data, schema)
        check_estimable(data, schema)
        return cautions + find_cautions(data, schema)

    def read_new(self, given: Mapping[str, Any], schema: Schema) -> Dataset:
        """Any other rows, however few, encoded as the training rows were."""
        data = schema.check_new_data(**given)
        return replace(data, arm=self.arm_of(data))

    def arm_of(self, data: Dataset) -> np.ndarray:
        """(n,): each row's arm, which may depend on that row alone."""
        return data.arm

    def check(self, data: Dataset, schema: Schema) -> list[str]:
        """Refuses training rows from which this design can learn nothing. Returns any warnings."""
        return []

    def settled(self, data: Dataset) -> "Design":
        """With any settings that depend on the training rows, which refits then keep."""
        return self

    @abstractmethod
    def fit_nuisances(self, data: Dataset, options: Options) -> tuple[Sample, CrossFit]:
        """The rows with their out-of-fold nuisances, and the models that gave them.

        It ends in `nuisance_stage.fit_nuisances`, which repeats the split as `mc_iters` asks.
        """

    @abstractmethod
    def compare(
        self, sample: Sample, pair: Pair, options: Options, given_x: np.ndarray | None
    ) -> Comparison:
        """The two scores. `given_x`, (n, arms) or one row, has the propensities given X alone from
        which overlap weights are made; with None the population is left unweighted.

        A row's scores depend only on that row and on `sample.whole`, never on the other rows.
        """

    def pairs(self, n_arms: int) -> list[Pair]:
        return list(combinations(range(n_arms), 2))

    def parts(self, sample: Sample) -> dict[Hashable, bool]:
        """Further contrasts, each on some of the rows, as an event study has for each event time:
        their keys, and whether each has enough rows for effects by x."""
        return {}

    def part_of(self, sample: Sample, part: Any) -> tuple[Sample, Rows]:
        """A part's sample, and its rows in this one. The main contrast's key is None."""
        return sample, slice(None)

    def on_new_rows(self, data: Dataset, models: CrossFit) -> Sample:
        """The sample of any rows that the models were not fitted to. `models` may hold one fold's.

        Anything random about a row follows from `data.kept`, its position in its source.
        """
        propensity, *tables = models.predict(covariates_of(data))
        data = with_seen_chances(data, models)
        first, fold = models.all_models[0], np.zeros(len(data.arm), dtype=int)
        return Sample(data, propensity, tuple(tables), first.scales, fold, whole=first.whole)

    def cell_weights(self, sample: Sample, comparison: Comparison) -> list[np.ndarray]:
        """Weights on the rows, under each of which a model-free cell must hold enough of them."""
        return [comparison.untreated.inverse_weight, comparison.treated.inverse_weight]

    def within_cells(self, sample: Sample, cells: list[np.ndarray], options: Options) -> Sample:
        """With empirical nuisances in each of these sets of rows, which share every covariate."""
        return sample

    def rounding(self, sample: Sample, cells: list[np.ndarray]) -> np.ndarray | None:
        """If `within_cells` rounded untreated outcomes to those of other rows: (2, n), each as it
        is scored and as it would be unrounded."""
        return None

    def limits(
        self, sample: Sample, pair: Pair, comparison: Comparison, rows: Rows, seed: int | None
    ) -> Limits | None:
        """What cannot be answered for these rows. Given a seed, that may vary with X."""
        return None

    def fitted_ranks(self, sample: Sample, pair: Pair, options: Options) -> np.ndarray | None:
        """(n, 2): the untreated ranks between which g is fitted, as a function of X; or all."""
        return None

    def balance_weights(self, sample: Sample, pair: Pair, options: Options) -> tuple:
        """Each row's side in the comparison of covariates, and its weight after weighting."""
        found = self.compare(sample, pair, options, None)
        return sample.data.arm, found.untreated.inverse_weight + found.treated.inverse_weight

    def strata_names(self, schema: Schema) -> list[str]:
        """Of the groups of rows that each have a model of whether the outcome is missing."""
        return [f"{schema.treatment_name} = {arm}" for arm in schema.arms]

    def arm_models(self, models: CrossFit) -> list[Any]:
        """The distribution model that each arm mainly rests on."""
        return models.all_models[0].distributions

    def report(
        self, sample: Sample, models: CrossFit, schema: Schema, options: Options
    ) -> Report | None:
        return None

    def report_sums(
        self, sample: Sample, bucket: np.ndarray, n_buckets: int, options: Options
    ) -> Totals:
        """What `revised_report` needs of one batch. A bucket holds whole clusters."""
        return Totals()

    def revised_report(self, report: Any, sums: Totals, sample: Sample, schema: Schema) -> Report:
        """A report on the sample of a larger source, with the figures that all its rows give."""
        return report
