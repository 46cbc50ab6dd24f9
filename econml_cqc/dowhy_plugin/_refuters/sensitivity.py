"""`cqc_sensitivity`: how much hidden confounding it takes to explain the estimate away."""

from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from econml_cqc.dowhy_plugin._analysis import Analysis, figure
from econml_cqc.dowhy_plugin._figures import draw_bounds
from econml_cqc.dowhy_plugin._quiet import quietly
from econml_cqc.dowhy_plugin._refuters.base import Refutation, Refuter
from econml_cqc.dowhy_plugin._refuters.benchmarks import covariate_strengths
from econml_cqc.dowhy_plugin._refuters.cells import levels_in_reach
from econml_cqc.dowhy_plugin._target import in_arm

_LEVELS = np.array([0.1, 0.25, 0.5, 0.75, 0.9])
_LADDER = (2.0, 4.0, 8.0, 20.0)
_ROWS_IN_TAIL = 25


class Sensitivity(Refuter):
    """Bounds the effect when a hidden variable moves the odds of treatment by a given factor.

    The robustness value is the factor at which the bounds on the estimate first reach zero. The
    table has the bounds on the estimate and at five quantiles for `strength`, a number or several.
    By default that is the robustness value, and `num_simulations` more strengths trace the curve.
    """

    name = "cqc_sensitivity"
    default_simulations = 4
    own_options = ("strength",)

    def _refute(self, rng: np.random.Generator) -> Refutation:
        analysis = self.analysis
        _check_applies(analysis)
        asked = _check_strengths(self.options.get("strength"))
        largest = _largest_strength(analysis)
        robustness, reached = quietly(_robustness, analysis, largest)
        benchmarks = covariate_strengths(analysis, rng)
        reported = robustness if asked is None else float(asked.max())
        in_full = [robustness] if asked is None else asked.tolist()
        widest = min(max(robustness**1.5, 1.5), largest)
        curve = np.geomspace(1, widest, self.num_simulations + 1) if asked is None else asked
        strengths = np.unique([1.0, robustness, *curve, *in_full]).tolist()
        tasks = [(strength, strength == 1 or strength in in_full) for strength in strengths]
        table = pd.concat(self._run(_tabulate, analysis, tasks), ignore_index=True)
        # The true bounds are nested, but each strength is fitted by itself.
        by_place = table.groupby("at")
        table["lower"], table["upper"] = by_place["lower"].cummin(), by_place["upper"].cummax()
        bounds = table[table["at"] == "the estimate"]
        lower, upper = bounds[bounds["strength"] == reported].iloc[0][["lower", "upper"]]

        sentences = [_conclusion(analysis, robustness, reached)]
        if reported != robustness:
            sentences.append(
                f"At strength {reported:g} it lies between {figure(lower)} and {figure(upper)}."
            )
        if reported > largest:
            sentences.append(
                f"Above {largest:g} the bounds rest on few rows, and may be too narrow."
            )
        if len(benchmarks):
            sentences.append(
                f"For scale, the strongest observed covariate, {benchmarks.index[0]}, moves the "
                f"odds by a factor of {benchmarks.iloc[0]:.2f}."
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


def _check_applies(analysis: Analysis) -> None:
    role = analysis.wording.assigned()[0]
    if role != "treatment":
        raise ValueError(
            "cqc_sensitivity bounds hidden confounding of the treatment, which this estimate "
            f"already allows at any strength; it rests on the {role} instead. Check that with "
            "cqc_instrument_refuter and cqc_negative_control_refuter."
        )
    if np.isnan(analysis.value):
        raise ValueError(
            f"The {analysis.quantity()} lies beyond the follow-up, so there is no estimate to "
            "bound. Estimate at an earlier y0, quantile or horizon."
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


def _tabulate(analysis: Analysis, task: tuple[float, bool]) -> pd.DataFrame:
    strength, by_quantile = task
    rows = [("the estimate", *_bounds(analysis, strength))]
    if by_quantile:
        levels = levels_in_reach(analysis, _LEVELS, share=1.0)
        lower, upper = analysis.learner.ate_bounds(
            **analysis.averaging, quantile=levels[None, :], strength=strength
        )
        places = zip([f"quantile {level:g}" for level in levels], lower, upper, strict=True)
        rows += [place for place in places if not np.isnan(place[1])]
    columns = ["strength", "at", "lower", "upper"]
    return pd.DataFrame([(strength, *row) for row in rows], columns=columns)


def _largest_strength(analysis: Analysis) -> float:
    """A bound at strength s rests on the outermost 1 / (1 + s) of each arm's outcomes."""
    data, roles, selected = analysis.data, analysis.roles, analysis.target.selected
    counted = (roles.weights(data) > 0) & (True if selected is None else selected)
    if analysis.has_horizon:  # a row that is lost before the horizon may lie in neither tail
        followed = data[roles.outcome].to_numpy(dtype=float) >= analysis.horizon
        counted &= in_arm(data[roles.event], 1) | followed
    fewest = min((counted & in_arm(data[roles.treatment], a)).sum() for a in analysis.arms.values())
    return float(np.clip(fewest // _ROWS_IN_TAIL - 1, 2, _LADDER[-1]))


def _robustness(analysis: Analysis, largest: float) -> tuple[float, bool]:
    """The strength at which the bounds reach zero, or else `largest`, and which it is."""
    if analysis.value == 0:
        return 1.0, True

    @cache
    def margin(log_strength: float) -> float:
        lower, upper = _bounds(analysis, float(np.exp(log_strength)))
        nearer = lower if analysis.value > 0 else -upper
        # At a tie the bound may settle on zero; the search must find where it first gets there.
        # A bound that the horizon leaves open is infinite, which the search cannot take.
        return float(np.nan_to_num(nearer / abs(analysis.value), neginf=-1.0)) - 1e-3

    start = 0.0
    for end in np.log([*(step for step in _LADDER if step < largest), largest]):
        if margin(end) <= 0:
            return float(np.exp(brentq(margin, start, end, xtol=5e-3))), True
        start = end
    return largest, False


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
