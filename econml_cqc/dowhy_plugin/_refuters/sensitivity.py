"""`cqc_sensitivity`: how much hidden confounding it takes to explain the estimate away."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from econml_cqc.dowhy_plugin._analysis import Analysis, figure
from econml_cqc.dowhy_plugin._figures import draw_bounds
from econml_cqc.dowhy_plugin._refuters.base import Refutation, Refuter, quietly
from econml_cqc.dowhy_plugin._refuters.benchmarks import covariate_strengths

_LEVELS = np.array([0.1, 0.25, 0.5, 0.75, 0.9])
_LADDER = (1.5, 2.5, 5.0, 12.0, 50.0)


class Sensitivity(Refuter):
    """Bounds the effect when a hidden variable moves the odds of treatment by a given factor.

    The robustness value is the factor at which the bounds on the estimate first reach zero. The
    table has the bounds at `strength`, a number or several; by default at `num_simulations`
    strengths on either side of the robustness value.
    """

    name = "cqc_sensitivity"
    default_simulations = 4
    own_options = ("strength",)

    def _refute(self, rng: np.random.Generator) -> Refutation:
        analysis = self.analysis
        asked = _check_strengths(self.options.get("strength"))
        robustness, reached = quietly(_robustness, analysis)
        benchmarks = covariate_strengths(analysis, rng)
        reported = robustness if asked is None else float(asked.max())
        if asked is None:
            widest = min(max(robustness**1.5, 1.5), _LADDER[-1])
            asked = np.geomspace(1, widest, self.num_simulations + 1)
        strengths = np.unique([1.0, robustness, *asked]).tolist()
        table = pd.concat(self._run(_tabulate, analysis, strengths), ignore_index=True)
        bounds = table[table["at"] == "the estimate"]
        lower, upper = bounds[bounds["strength"] == reported].iloc[0][["lower", "upper"]]

        sentences = [_conclusion(analysis, robustness, reached)]
        if reported != robustness:
            sentences.append(
                f"At strength {reported:g} it lies between {figure(lower)} and {figure(upper)}."
            )
        if len(benchmarks):
            sentences.append(
                f"For scale, the strongest observed covariate, {benchmarks.index[0]}, moves them "
                f"by {benchmarks.iloc[0]:.2f}, and {(benchmarks >= robustness).sum()} of the "
                f"{len(benchmarks)} reach {robustness:.2f}."
            )
        sentences.append(_sampling_error(analysis, 1 - self.significance_level))
        return Refutation(
            self.estimate.value,
            (float(lower), float(upper)),
            "Sensitivity: Bound the effect under hidden confounding",
            result={
                "robustness_value": robustness,
                "reaches_zero": reached,
                "covariate_strengths": benchmarks.to_dict(),
            },
            verdict=" ".join(sentences),
            table=table,
            draw=partial(
                draw_bounds,
                bounds=bounds,
                robustness=robustness if reached else None,
                benchmarks=benchmarks,
                title=f"Sensitivity of the {analysis.quantity()}",
                ylabel=f"Effect on {analysis.roles.outcome}",
            ),
        )


def _check_strengths(strength: Any) -> np.ndarray | None:
    if strength is None:
        return None
    values = np.ravel(strength)
    numeric = values.size > 0 and values.dtype.kind in "iuf"
    if not numeric or not (np.isfinite(values) & (values >= 1)).all():
        raise ValueError(f"strength={strength!r} must be an odds ratio of 1 or more, or several.")
    return values.astype(float)


def _bounds(analysis: Analysis, strength: float) -> tuple[float, float]:
    lower, upper = analysis.learner.ate_bounds(
        **analysis.averaging, **analysis.query, strength=strength
    )
    return float(np.asarray(lower).item()), float(np.asarray(upper).item())


def _tabulate(analysis: Analysis, strength: float) -> pd.DataFrame:
    lower, upper = _bounds(analysis, strength)
    lowers, uppers = analysis.learner.ate_bounds(
        **analysis.averaging, quantile=_LEVELS[None, :], strength=strength
    )
    return pd.DataFrame(
        {
            "strength": strength,
            "at": ["the estimate", *(f"quantile {level:g}" for level in _LEVELS)],
            "lower": [lower, *lowers],
            "upper": [upper, *uppers],
        }
    )


def _robustness(analysis: Analysis) -> tuple[float, bool]:
    """The strength at which the bounds reach zero, or the largest tried, and which it is."""
    if analysis.value == 0:
        return 1.0, True

    @cache
    def margin(log_strength: float) -> float:
        lower, upper = _bounds(analysis, float(np.exp(log_strength)))
        nearer = lower if analysis.value > 0 else -upper
        # At a tie the bound may settle on zero; the search must find where it first gets there.
        return nearer / abs(analysis.value) - 1e-3

    return _first_crossing(margin)


def _first_crossing(margin: Callable[[float], float]) -> tuple[float, bool]:
    if margin(0.0) <= 0:
        return 1.0, True
    start = 0.0
    for end in np.log(_LADDER):
        if margin(end) <= 0:
            return float(np.exp(brentq(margin, start, end, xtol=2e-3))), True
        start = end
    return _LADDER[-1], False


def _conclusion(analysis: Analysis, robustness: float, reached: bool) -> str:
    subject = f"The {analysis.quantity()}, {figure(analysis.value)},"
    cause = f"a hidden confounder moves the odds of {analysis.roles.treatment} by a factor of"
    if reached:
        return f"{subject} could be zero if {cause} {robustness:.2f} or more."
    return f"{subject} keeps its sign even if {cause} {robustness:g}, the largest tried."


def _sampling_error(analysis: Analysis, level: float) -> str:
    interval = analysis.interval_if_any(level)
    if interval is not None and interval[0] <= 0 <= interval[1]:
        return (
            f"The bounds leave out sampling error: the {100 * level:g}% interval, "
            f"{figure(interval[0])} to {figure(interval[1])}, holds zero with no hidden "
            "confounding at all."
        )
    return "The bounds leave out sampling error, so significance is lost at a smaller factor."
