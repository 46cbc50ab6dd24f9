"""A binary outcome: each arm's risk, or the lift in it."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from econml_cqc._queries.estimator import BaseCQC
from econml_cqc.plotting import _style
from econml_cqc.plotting._asking import answers
from econml_cqc.plotting._marks import draw_curve, draw_dots
from econml_cqc.plotting._rows import (
    columns_of,
    curve_rows,
    describe_held,
    describe_row,
    levels_of,
    map_rows,
)

_DOTS_APART = 10.0  # in points


def draw_risks(
    learner: BaseCQC,
    X: Any,
    arms: dict[str, Any],
    alpha: float | None,
    uniform: bool,
    ax: Axes | None,
    relative: bool = False,
) -> Axes:
    """Along the column that X names, if it is continuous; at X's rows; or with no X for all."""
    rows, chosen = (None, []) if X is None else curve_rows(learner, X)
    along = isinstance(X, str) and X in columns_of(learner) and levels_of(learner, X) is None
    rows = map_rows(learner, X, 0) if along else rows
    points = np.zeros(1) if rows is None else rows[X].to_numpy() if along else np.arange(len(rows))
    asked = {"alpha": 0.05 if alpha is None else alpha, "uniform": uniform, **arms}
    if relative:
        lifts = answers(learner.effect_table, rows, relative=True, **asked)
        series = {"lift": lifts[["effect", "lower", "upper"]].to_numpy().T}
    else:
        series = {
            learner._wording.arm(learner.arms_.index(arm)): part.drop(columns="arm").to_numpy().T
            for arm, part in learner._arm_risks(rows, **asked).groupby("arm", sort=False)
        }

    ax, lines = _style.axes_or_new(ax, (7, 4.8)), []
    for k, (label, (value, lower, upper)) in enumerate(series.items()):
        ends = None if alpha is None or np.isnan(lower).all() else (lower, upper)
        drawn = points, value, ends, np.isfinite(value)
        style: dict[str, Any] = {**_style.line_style(k), "label": _style.plain(label, 40)}
        if along:
            lines.append(draw_curve(ax, *drawn, **style))
        else:
            shift = _DOTS_APART * (k - (len(series) - 1) / 2)
            style["linestyle"] = ""
            lines.append(draw_dots(ax, *drawn, shift, **style))
    if along:
        ax.set_xlabel(_style.plain(X))
    else:
        names = (
            ["everyone"] if rows is None else [describe_row(rows, int(k), chosen) for k in points]
        )
        ax.set_xticks(points, [_style.plain(name, 20) for name in names], fontsize="small")
        ax.set_xlim(-0.5, len(points) - 0.5)
    name = learner._risk_name
    ax.axhline(0, color=_style.INK, linewidth=0.8, zorder=1)
    ax.set(
        title=_style.plain(f"{name} {learner._wording.distributions()}"),
        ylabel=_style.plain(f"Lift in {learner.diagnostics_.outcome_name}" if relative else name),
    )
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(handles=lines, frameon=False, fontsize="small")
    notes = [] if rows is None else describe_held(learner, chosen)
    if alpha is not None:
        band = f"Intervals: {100 * (1 - alpha):g}%, {'uniform' if uniform else 'pointwise'}."
        notes.insert(0, band if ends else "This fit has no intervals.")
    _style.write_notes(ax, notes + learner._wording.doubts())
    return ax
