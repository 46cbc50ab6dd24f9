"""Words that depend on the design, so that a picture says whom and what it is about."""

from econml_cqc._queries.estimator import BaseCQC
from econml_cqc.did import CQCDiD
from econml_cqc.iv import CQCIV


def arm_name(learner: BaseCQC, arm: int) -> str:
    """In before-and-after data T names a group, and both arms are the treated group's."""
    if isinstance(learner, CQCDiD):
        return ("untreated", "treated")[arm]
    return value_of_t(learner, arm)


def value_of_t(learner: BaseCQC, arm: int) -> str:
    return f"{learner.diagnostics_.treatment_name} = {learner.arms_[arm]}"


def instrument_values(learner: CQCIV) -> tuple[str, ...]:
    """The one that raises the treatment comes last."""
    return tuple(learner._report.sides or ())


def _among(learner: BaseCQC) -> str:
    return ", among compliers" if isinstance(learner, CQCIV) else ""


def distribution_title(learner: BaseCQC, what: str) -> str:
    if isinstance(learner, CQCDiD):
        return f"{what} for the treated ({value_of_t(learner, 1)}), after"
    return f"{what} in each arm{_among(learner)}"


def effect_title(learner: BaseCQC, pair: tuple[int, int]) -> str:
    if isinstance(learner, CQCDiD):
        what = " of withholding treatment" if pair[0] else ""
        return f"Effect{what} on the treated ({value_of_t(learner, 1)}), after"
    base, target = (learner.arms_[k] for k in pair)
    name = learner.diagnostics_.treatment_name
    return f"Effect of {name}: {target} against {base}{_among(learner)}"


def describe_horizon(learner: BaseCQC, dotted: bool, what: str = "the horizon") -> list[str]:
    horizon = learner.diagnostics_.horizon
    if horizon is None:
        return []
    return [f"Dotted: {what}, {horizon:.6g}." if dotted else f"Horizon: {horizon:.6g}."]


def describe_weakness(learner: BaseCQC) -> list[str]:
    """A picture travels without the fit's warnings, and a map has no bands to give this away."""
    if isinstance(learner, CQCIV) and any("instrument is weak" in w for w in learner.warnings_):
        return [f"Weak instrument (F = {learner.first_stage_f_:.1f}): estimates may be far off."]
    return []


def why_unanswered(learner: BaseCQC) -> str:
    if learner.diagnostics_.horizon is None:
        return "outside the controls' range"
    return "beyond the follow-up"
