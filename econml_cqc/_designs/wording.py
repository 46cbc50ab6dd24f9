"""How plots and DoWhy's results say whom and what a fit is about."""

from dataclasses import dataclass
from typing import Any, ClassVar

from econml_cqc._inputs import Schema

OVERLAP = "the overlap population"


@dataclass(frozen=True)
class Wording:
    """The words for a comparison of arms. A design overrides those that would mislead."""

    schema: Schema
    report: Any
    """The design's own `Report` of this fit, or None."""

    why_unanswered: ClassVar[str] = "beyond what the data show"
    rank_note: ClassVar[str] = ""
    """What else to know of an outcome's rank in its predicted distribution."""

    @property
    def whom(self) -> str:
        """Follows the name of a result, if that is not about everyone: "among compliers"."""
        estimated = self.report is not None and self.report.population == OVERLAP
        return f"in {OVERLAP}" if estimated else ""

    def why_no_row_scores(self) -> str | None:
        """Why groups and rules cannot be summed from the rows' scores, and what to use instead."""
        return None

    def arm(self, arm: int) -> str:
        """The distribution at that position."""
        return self.value_of_treatment(arm)

    def rows_in_arm(self, arm: int) -> str:
        """The rows whose propensity is at that position."""
        return self.value_of_treatment(arm)

    def value_of_treatment(self, arm: int) -> str:
        return f"{self.schema.treatment_name} = {self.schema.arms[arm]}"

    def distributions(self) -> str:
        """Follows "Distribution of Y"."""
        return "in each arm" + (self.whom and f", {self.whom}")

    def effect_title(self, pair: tuple[int, int]) -> str:
        return f"Effect of {self._contrast(pair)}" + (self.whom and f", {self.whom}")

    def balance(self, pair: tuple[int, int]) -> tuple[str, list[str]]:
        """What the weights make alike, and notes on the rows and the weights."""
        return self._contrast(pair), []

    def propensity_labels(self) -> tuple[dict[str, str], dict[str, str]]:
        """Titles and axis labels that replace the usual: for the overlap, and the calibration."""
        return {}, {}

    def doubts(self) -> list[str]:
        """Brief warnings for a picture, which travels without the fit's own."""
        return []

    def assigned(self) -> tuple[str, str]:
        """What is taken to be as good as random given the covariates: its role, and its name."""
        return "treatment", self.schema.treatment_name

    def scope(self) -> list[str]:
        """Sentences on what every result is limited to."""
        return []

    def assumption(self, covariates: str | None) -> str:
        """What makes the effect causal. `covariates` lists those that are adjusted for."""
        if covariates:
            return f"adjusting for {covariates} removes all confounding"
        return f"nothing confounds {self.schema.treatment_name} and {self.schema.outcome_name}"

    def _contrast(self, pair: tuple[int, int]) -> str:
        base, target = (self.schema.arms[k] for k in pair)
        return f"{self.schema.treatment_name}: {target} against {base}"
