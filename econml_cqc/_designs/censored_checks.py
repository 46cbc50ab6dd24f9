"""Censored times, for DoWhy's refuters and the plots: their wording, and simulated follow-up."""

from dataclasses import dataclass, replace

import numpy as np

from econml_cqc._designs.row_models import RowModels, Simulator
from econml_cqc._designs.wording import Wording
from econml_cqc._nuisance import table as tables
from econml_cqc._nuisance.crossfit import covariates_of


class CensoredWording(Wording):
    why_unanswered = "beyond the follow-up"
    rank_note = "censored rows are spread over the later ranks"

    def scope(self) -> list[str]:
        return [
            f"{self.schema.outcome_name} is censored where {self.schema.coding_of('event').name} "
            f"is 0. Nothing beyond the horizon of {self.report.horizon:g} has an answer, and a "
            "mean is the restricted mean up to it."
        ]

    def assumption(self, covariates: str | None) -> str:
        given = self.schema.treatment_name + (f", {covariates}" if covariates else "")
        return (
            f"{super().assumption(covariates)}, and that censoring is independent of "
            f"{self.schema.outcome_name} given {given}"
        )


@dataclass(frozen=True)
class CensoredSimulator(Simulator):
    followed: np.ndarray
    """(n, bins): each row's chance of being followed past the end of each bin, in its own arm."""

    def quantiles(self, arm: int, levels: np.ndarray) -> np.ndarray:
        """They run on past the horizon, along the model's tail."""
        scale = self.sample.scales[arm]
        unbounded = replace(scale, bounds=(scale.bounds[0], np.inf))
        return unbounded.fold(tables.quantile(self.sample.tables[arm], levels))

    def recorded(
        self, outcome: np.ndarray, compared: np.ndarray, rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        if outcome.min() < 0:
            raise ValueError(
                f"planted gives a negative time, {outcome.min():g}. Pass a comparator that keeps "
                "times positive, such as `lambda X, y0: 1.5 * y0`."
            )
        censoring = self._censoring_times(rng)
        return {"Y": np.minimum(outcome, censoring), "event": outcome <= censoring}

    def _censoring_times(self, rng: np.random.Generator) -> np.ndarray:
        """Those who outlast the horizon are censored at it."""
        grid, n = self.sample.grid, len(self.followed)
        passed = (self.followed > rng.random((n, 1))).sum(axis=1)
        place = np.minimum(passed, len(grid.edges) - 2)
        early = np.where(grid.single[place] | (passed > place), 0, rng.random(n))
        return grid.edges[place + 1] - early * np.diff(grid.edges)[place]


class CensoredRowModels(RowModels):
    def simulator(self) -> Simulator:
        data = self.sample.data
        followed = self.models.predict(covariates_of(data), arm=data.arm)[-1]
        return CensoredSimulator(self.sample, followed)
