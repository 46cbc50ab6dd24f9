"""Notes on a picture that any design may need. Its other words are in `learner._wording`."""

from econml_cqc._queries.estimator import BaseCQC


def describe_horizon(learner: BaseCQC, dotted: bool, what: str = "the horizon") -> list[str]:
    horizon = learner.diagnostics_.horizon
    if horizon is None:
        return []
    return [f"Dotted: {what}, {horizon:.6g}." if dotted else f"Horizon: {horizon:.6g}."]
