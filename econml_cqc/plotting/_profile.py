"""The effect against one column of X."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter
from numpy.typing import ArrayLike

from econml_cqc._queries.estimator import BaseCQC
from econml_cqc.plotting import _style
from econml_cqc.plotting._asking import answers, arms
from econml_cqc.plotting._grid import Grid, find_pair
from econml_cqc.plotting._marks import draw_curve, draw_dots
from econml_cqc.plotting._rows import (
    MOST_CURVES,
    describe_held,
    describe_omitted,
    find_column,
    levels_of,
    map_rows,
)
from econml_cqc.plotting._untreated import Untreated

_MOST_LEVELS, _MOST_UPRIGHT = 24, 6
_DOTS_APART = 6.0  # in points


def plot_profile(
    learner: BaseCQC,
    column: str,
    *,
    y0: ArrayLike | None = None,
    quantile: ArrayLike | None = None,
    relative: bool = False,
    T0: Any = None,
    T1: Any = None,
    alpha: float | None = 0.05,
    uniform: bool = False,
    units: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the effect against one column of X, with the others held at their typical values.

    To average over the other columns in place of holding them, give `group_table(column)` to
    `plot_groups`.

    Args:
        learner: A fitted learner.
        column: A column of X. A number runs from its 1st to its 99th percentile; a category, or a
            number with few values, gets dots with bars.
        y0: Untreated outcomes, each of which gets a curve.
        quantile: Levels, likewise. With neither, the curve is the mean's.
        relative: Whether the effect is treated/untreated − 1.
        T0: The base arm, as in `effect`.
        T1: The arm that is compared with it.
        alpha: The bands cover 1 − alpha. `None` draws none, as does a fit without intervals.
        uniform: Whether the bands hold at all the points at once.
        units: The outcome's units, for the label.
        ax: Where to draw. The default is a new figure.

    Returns:
        The axes.
    """
    _style.check_learner(learner)
    learner = learner._between(T0, T1)
    column, pair = find_column(learner, column, "column"), find_pair(learner, T0, T1)
    kind, given = ("quantile", quantile) if y0 is None else ("y0", y0)
    if np.size(given) > MOST_CURVES:  # type: ignore[arg-type]
        raise ValueError(
            f"{kind} has {np.size(given):,} values, and each is one curve. Pass at most "  # type: ignore[arg-type]
            f"{MOST_CURVES}; plot_heatmap shows more."
        )
    rows, dotted = map_rows(learner, column, _MOST_LEVELS), levels_of(learner, column) is not None
    percentiles = learner.diagnostics_.modifier_values[column]
    if not dotted and len(seen := np.unique(percentiles)) <= _MOST_LEVELS:
        # Nobody has the values in between.
        rows = rows.iloc[[0] * len(seen)].assign(**{column: seen}).reset_index(drop=True)
    asked = {"y0": y0, "quantile": quantile, "relative": relative, **arms(learner, pair)}
    asked |= {"alpha": 0.05 if alpha is None else alpha, "uniform": uniform}
    table = answers(learner.effect_table, rows, **asked)
    effects, lower, upper = (
        table[name].to_numpy().reshape(len(rows), -1).T for name in ("effect", "lower", "upper")
    )
    values = np.array([0.5]) if given is None else np.ravel(given).astype(float)
    untreated = Untreated(learner, rows, pair)
    grid = Grid(learner, rows, pair, untreated, kind, values, units, relative=relative)
    supported, banded = grid.supported([column]).T, alpha is not None and not np.isnan(lower).all()

    ax, named = _style.axes_or_new(ax, (7, 4.8)), percentiles.dtype == object
    points, curves = np.arange(len(rows)) if named else rows[column].to_numpy(float), []
    for k, effect in enumerate(np.where(np.isfinite(effects), effects, np.nan)):
        label = "mean" if given is None else f"{kind} {_style.show(values[k])}"
        style = {**_style.line_style(k), "label": label}
        ends = (lower[k], upper[k]) if banded else None
        drawn = points, effect, ends, supported[k] & ~np.isnan(effect)
        if dotted:
            shift = _DOTS_APART * (k - (len(effects) - 1) / 2)
            style["linestyle"] = ""
            curves.append(draw_dots(ax, *drawn, shift, **style))
        else:
            curves.append(draw_curve(ax, *drawn, **style))
    if dotted:
        slant: Any = {"rotation": 40, "ha": "right"} if len(rows) > _MOST_UPRIGHT else {}
        ax.set_xticks(points, [_style.plain(_style.show(v), 16) for v in rows[column]], **slant)
        ax.margins(x=0.5 / len(rows))
    if relative:
        ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.axhline(0, color=_style.INK, linewidth=0.8, zorder=1)
    ax.set(title=grid.title, xlabel=_style.plain(column), ylabel=grid.effect_label())
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(handles=curves, edgecolor="none", fontsize="small", handlelength=3)

    key = describe_omitted(learner, rows, column)
    if alpha is not None:
        band = f"{100 * (1 - alpha):g}%, {'uniform' if uniform else 'pointwise'}."
        band = f"{'Bars' if dotted else 'Bands'}: {band}"
        key.append(band if banded else "This fit has no intervals.")
    if banded and np.isinf([lower, upper])[:, supported].any():
        key.append("Intervals that reach the edge are unbounded.")
    if not supported.all():
        key.append("Faint: few data.")
    if not np.isfinite(effects).all():
        key.append(f"Gaps: no answer, {grid.why_unanswered}.")
    if given is None and learner.diagnostics_.horizon:
        key.append(f"The mean is restricted to {learner.diagnostics_.horizon:.6g}.")
    notes = [" ".join(key)] * bool(key) + learner._wording.doubts()
    notes += describe_held(learner, [column]) + [_style.RANK_NOTE] * (given is not None)
    _style.write_notes(ax, notes)
    return ax
