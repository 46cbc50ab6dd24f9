"""An instrument, for DoWhy's refuters and the plots: its wording, and simulated compliance."""

import numpy as np

from econml_cqc._designs.complier_report import WEAK_F
from econml_cqc._designs.row_models import RowModels, Simulator, Sources, rows_with
from econml_cqc._designs.wording import Wording
from econml_cqc._nuisance import table as tables


class InstrumentWording(Wording):
    whom = "among compliers"
    rank_note = "given the instrument and the arm"

    def balance(self, pair: tuple[int, int]) -> tuple[str, list[str]]:
        base, target = (self.report.sides[k] for k in pair)
        return f"instrument: {target} against {base}", ["Over all rows, not only compliers."]

    def propensity_labels(self) -> tuple[dict[str, str], dict[str, str]]:
        overlap = {"title": "Uptake: not the instrument's overlap"}
        return overlap, {"title": "Uptake: should follow the line"}

    def doubts(self) -> list[str]:
        f = self.report.first_stage**2
        return [f"Weak instrument (F = {f:.1f}): estimates may be far off."] if f < WEAK_F else []

    def assigned(self) -> tuple[str, str]:
        return "instrument", self.schema.coding_of("Z").name

    def scope(self) -> list[str]:
        return [
            f"Every result is about the compliers, the {self.report.share:.0%} whose "
            f"{self.schema.treatment_name} the instrument {self.assigned()[1]} changes "
            f"(first-stage F = {self.report.first_stage**2:,.1f})."
        ]

    def assumption(self, covariates: str | None) -> str:
        given = f" given {covariates}" if covariates else ""
        return (
            f"{self.assigned()[1]} is as good as random{given}, acts on {self.schema.outcome_name} "
            f"only through {self.schema.treatment_name}, and moves nobody the opposite way"
        )


class InstrumentSimulator(Simulator):
    """Draws a new instrument, which the compliers follow.

    The others keep their treatment, so the first stage and the hidden confounding both remain. The
    new instrument depends on the covariates alone, so it is valid whether or not the real one is.
    """

    def placebo(self, rng: np.random.Generator) -> Sources:
        return self.assignment(rng)[0]

    def assignment(self, rng: np.random.Generator) -> tuple[Sources, np.ndarray]:
        sample, arm, uptake = self.sample, self.sample.data.arm, self.sample.uptake
        # P(complier | Z, T, V) is moves/(moves + stays) where T = Z, and 0 elsewhere.
        stays = np.where(arm, uptake[:, 0], 1 - uptake[:, 1])
        moves = np.maximum(uptake[:, 1] - uptake[:, 0], 0)
        complies = (arm == sample.instrument) & (rng.random(len(arm)) * (moves + stays) < moves)
        instrument = (rng.random(len(arm)) < sample.offer).astype(int)
        sources = {
            "Z": rows_with(instrument, sample.instrument),
            "T": rows_with(np.where(complies, instrument, arm), arm),
        }
        return sources, complies

    def recorded(
        self, outcome: np.ndarray, compared: np.ndarray, rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        """The noncompliers draw from their own fitted distributions."""
        levels = rng.random((len(outcome), 1))
        by_arm = [
            scale.fold(tables.quantile(table, levels))[:, 0]
            for scale, table in zip(self.sample.scales, self.sample.noncompliers, strict=True)
        ]
        return {"Y": np.where(compared, outcome, np.choose(self.sample.data.arm, by_arm))}


class InstrumentRowModels(RowModels):
    def assignment_residuals(self, arm: int) -> np.ndarray:
        return self.sample.instrument - self.sample.offer

    def simulator(self) -> Simulator:
        return InstrumentSimulator(self.sample)
