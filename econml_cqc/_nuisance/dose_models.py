"""The two nuisances of a dose: its classifier, and one model of the outcome at every dose."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from econml_cqc._inputs.doses import dose_column
from econml_cqc._nuisance.distribution import AutoDistribution, pinball_loss
from econml_cqc._nuisance.dose_bins import DoseBins
from econml_cqc._nuisance.dose_classifier import choose_dose_classifier
from econml_cqc._nuisance.dose_inputs import DoseInputs
from econml_cqc._nuisance.folds import Fold
from econml_cqc._nuisance.selection import (
    SCORED_ROWS,
    NuisanceModels,
    best_of,
    fitted_on,
    log_loss,
    trial_rows,
)
from econml_cqc._nuisance.supplied import supplied_distribution
from econml_cqc._nuisance.table import LEVELS
from econml_cqc._numeric.arrays import spaced_rows
from econml_cqc._rows.store import SHARD


@dataclass(frozen=True, repr=False)
class DoseDistribution:
    """A model of the outcome, whose last covariate is the dose."""

    distribution: Any
    inputs: DoseInputs | None = None
    """None for the user's own model, which gets the columns as they are."""

    @classmethod
    def select(
        cls,
        bins: DoseBins,
        n_modifiers: int,
        covariates: np.ndarray,
        outcome: np.ndarray,
        weight: np.ndarray,
        seed: int,
        cluster: np.ndarray | None,
    ) -> "DoseDistribution":
        """The default model. The first `n_modifiers` covariates are X."""
        inputs = DoseInputs.place(bins, n_modifiers, covariates, outcome, weight)
        return cls(
            AutoDistribution.select(inputs(covariates), outcome, weight, seed, cluster), inputs
        )

    @property
    def model(self) -> Any:
        inner = self.distribution
        return getattr(inner, "models", None) or getattr(inner, "model", inner)

    @property
    def losses(self) -> dict[str, float]:
        return getattr(self.distribution, "losses", {})

    def fitted(
        self, covariates: np.ndarray, outcome: np.ndarray, weight: np.ndarray, cluster: Any = None
    ) -> "DoseDistribution":
        known = self._seen(covariates), outcome, weight, cluster
        return DoseDistribution(fitted_on(self.distribution, slice(None), *known), self.inputs)

    def table(self, covariates: np.ndarray) -> np.ndarray:
        starts = range(0, len(covariates), SHARD)
        parts = [self.distribution.table(self._seen(covariates[k : k + SHARD])) for k in starts]
        return np.concatenate(parts, dtype=np.float32)

    def _seen(self, covariates: np.ndarray) -> np.ndarray:
        return covariates if self.inputs is None else self.inputs(covariates)

    def __repr__(self) -> str:
        return repr(self.distribution)


@dataclass(kw_only=True)
class DoseModels(NuisanceModels):
    """The outcome comes in the data's units. `other_doses`, (n, m), are those besides its own at
    which each row's distribution is wanted."""

    bins: DoseBins
    dose_name: str
    extras: ClassVar[tuple[str, ...]] = ("T", "other_doses")
    gives_tables: ClassVar[bool] = False

    def train(  # type: ignore[override]
        self,
        is_selecting: bool,
        folds: list[Fold] | None,
        *,
        covariates: np.ndarray,
        T: np.ndarray,
        outcome: np.ndarray,
        weight: np.ndarray,
        cluster: np.ndarray | None = None,
        **_: np.ndarray,
    ) -> "DoseModels":
        unfolded = self.scales[0].unfold(outcome, np.random.default_rng(self.seed))
        of_dose = covariates, T, weight, cluster
        of_outcome = np.column_stack([covariates, T]), unfolded, weight, cluster
        if is_selecting and folds:
            setting = self.propensity, self.bins, self.columns, self.seed, folds
            self.propensity = choose_dose_classifier(*setting, *of_dose)
            self.distributions = [self._choose_outcome_model(folds[0], *of_outcome)]
            return self
        self.propensity = self.propensity.fitted(*of_dose)
        self.distributions = [self.distributions[0].fitted(*of_outcome)]
        return self

    def predict(  # type: ignore[override]
        self, *, covariates: np.ndarray, T: np.ndarray, other_doses: np.ndarray, **_: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """The bins' chances; the table at the row's own dose; those at the others, side by side."""
        (model,), n_others = self.distributions, other_doses.shape[1]
        copies = np.column_stack([np.repeat(covariates, n_others, axis=0), other_doses.ravel()])
        return (
            self.propensity.predict_proba(covariates),
            model.table(np.column_stack([covariates, T])),
            model.table(copies).reshape(len(T), -1),
        )

    def score(self, **data: np.ndarray) -> tuple[float, float]:
        rows, (scale,) = spaced_rows(len(data["T"]), SCORED_ROWS), self.scales
        covariates, dose, outcome, weight = (
            data[name][rows] for name in ("covariates", "T", "outcome", "weight")
        )
        table = scale.fold(self.distributions[0].table(np.column_stack([covariates, dose])))
        return (
            -log_loss(self.propensity, covariates, self.bins(dose), weight),
            -pinball_loss(table, LEVELS, outcome, weight),
        )

    def _choose_outcome_model(
        self,
        fold: Fold,
        covariates: np.ndarray,
        outcome: np.ndarray,
        weight: np.ndarray,
        cluster: np.ndarray | None,
    ) -> DoseDistribution:
        def prepare(model: Any) -> DoseDistribution:
            if not isinstance(model, str):
                columns = (*self.columns, dose_column(self.dose_name))
                return DoseDistribution(
                    supplied_distribution(model, 0, self.scales[0], self.seed, columns)
                )
            known = covariates, outcome, weight, self.seed, cluster
            return DoseDistribution.select(self.bins, len(self.columns[0].source), *known)

        def held_out_loss(model: DoseDistribution) -> float:
            train, test = trial_rows(fold)
            fitted = fitted_on(model, train, covariates, outcome, weight, cluster)
            return pinball_loss(fitted.table(covariates[test]), LEVELS, outcome[test], weight[test])

        return best_of(self.distributions, prepare, held_out_loss)
