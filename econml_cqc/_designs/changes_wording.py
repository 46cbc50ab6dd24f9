"""In before-and-after data T names a group, and both distributions are the treated group's."""

from econml_cqc._designs.wording import Wording


class ChangesWording(Wording):
    why_unanswered = "outside the controls' range"
    rank_note = "given the group and the period"

    def arm(self, arm: int) -> str:
        return ("untreated", "treated")[arm]

    def rows_in_arm(self, arm: int) -> str:
        return ("all other rows", f"{self.value_of_treatment(1)}, after")[arm]

    def distributions(self) -> str:
        return f"for the treated ({self.value_of_treatment(1)}), after"

    def effect_title(self, pair: tuple[int, int]) -> str:
        what = " of withholding treatment" if pair[0] else ""
        return f"Effect{what} on the treated ({self.value_of_treatment(1)}), after"

    def balance(self, pair: tuple[int, int]) -> tuple[str, list[str]]:
        base, target = map(self.value_of_treatment, pair)
        note = "Over both periods. Weighted to resemble the treated group, after."
        return f"group: {target} against {base}", [note]

    def propensity_labels(self) -> tuple[dict[str, str], dict[str, str]]:
        overlap = {"title": "Overlap: should avoid 1", "xlabel": f"Chance of {self.rows_in_arm(1)}"}
        return overlap, {"ylabel": "Share in that group and period"}

    def assumption(self, covariates: str | None) -> str:
        given = f" given {covariates}" if covariates else ""
        return (
            f"time acts on the untreated {self.schema.outcome_name} by one increasing map in both "
            f"groups{given}, and each group's make-up stays as it was"
        )


class StaggeredWording(ChangesWording):
    """There is no T: a cohort is the treated group of each of its comparisons."""

    rank_note = "given the cohort and the period"

    def rows_in_arm(self, arm: int) -> str:
        return ("a comparison's other rows", "the cohort in the period compared")[arm]

    def distributions(self) -> str:
        return "for the treated, over their treated periods"

    def effect_title(self, pair: tuple[int, int]) -> str:
        return f"Overall effect{' of withholding treatment' if pair[0] else ''} on the treated"

    def balance(self, pair: tuple[int, int]) -> tuple[str, list[str]]:
        note = "Over every comparison. Weighted to resemble the treated, once treated."
        return ("cohorts against their controls", "controls against their cohorts")[pair[0]], [note]

    def doubts(self) -> list[str]:
        return [f"With {self.report.settings}."]
