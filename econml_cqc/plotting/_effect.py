"""The effect as curves with bands."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from econml_cqc._queries.estimator import BaseCQC
from econml_cqc.plotting import _limits, _style, _wording
from econml_cqc.plotting._grid import Grid, make_grid
from econml_cqc.plotting._marks import draw_curve, draw_dots, draw_steps
from econml_cqc.plotting._risks import draw_risks
from econml_cqc.plotting._rows import (
    columns_of,
    curve_rows,
    describe_held,
    describe_omitted,
    describe_row,
)

_MOST_DOTS = 60
_MOST_SQUARES = 9
_DOTS_APART = 4.0  # in points


def plot_effect(
    learner: BaseCQC,
    X: Any = None,
    *,
    y0: ArrayLike | None = None,
    quantile: ArrayLike | None = None,
    T0: Any = None,
    T1: Any = None,
    alpha: float | None = 0.05,
    uniform: bool = False,
    model_free: bool = False,
    relative: bool = False,
    units: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the effect against the untreated outcome or the quantile, a curve for each row of X.

    The effect compares distributions: it is one person's only if treatment keeps ranks. A curve
    fades, and its band stops, where there are few data. Dots mark tied outcomes. Where there is no
    answer nothing is drawn, and an unbounded interval runs to the edge of the axes.

    Counts and heaped scores are drawn as dots with bars. Their quantile effect jumps at every heap,
    so more than ten levels are drawn as steps: averages over ranges of quantiles.

    For a binary outcome it draws each arm's risk, along the column that X names or at its rows.

    Args:
        learner: A fitted learner.
        X: A column's name, for its 10th, 50th and 90th percentiles or up to six of its levels; a
            dict or DataFrame of values for some columns; or an array of whole rows. Other columns
            are held at their median or commonest level. The default is the first column.
        y0: The untreated outcomes to draw along. The default spans the bulk of them.
        quantile: Levels to draw along, in place of `y0`.
        T0: The base arm, as in `effect`.
        T1: The arm that is compared with it.
        alpha: The bands cover 1 − alpha. `None` draws none, as does a fit without intervals.
        uniform: Whether the bands hold at all the points at once.
        model_free: Whether to add the model-free estimates as squares with pointwise bars: for each
            row if X is discrete, or else for the whole population.
        relative: Whether to draw the lift, treated/untreated − 1, in percent.
        units: The outcome's units, for the labels.
        ax: Where to draw. The default is a new figure.

    Returns:
        The axes.
    """
    _style.check_learner(learner)
    if learner._binary_values and y0 is None and quantile is None:
        column = next(iter(columns_of(learner)), None) if X is None else X
        return draw_risks(
            learner._between(T0, T1), column, {"T0": T0, "T1": T1}, alpha, uniform, ax, relative
        )
    rows, chosen = curve_rows(learner, X)
    grid = make_grid(learner, rows, y0, quantile, T0, T1, units, relative)
    effects, supported, tied = grid.effects(), grid.supported(chosen), grid.tied()
    answered = ~np.isnan(effects)
    few = answered & ~supported
    supported, tied = supported & answered, tied & answered.any(axis=0)
    bands = None if alpha is None else grid.bands(alpha, uniform)

    ax = _style.axes_or_new(ax, (7, 4.8))
    curves = []
    dotted = grid.untreated.heaped and grid.edges is None and len(grid.points) <= _MOST_DOTS
    for k, (effect, inside) in enumerate(zip(effects, supported, strict=True)):
        label = "effect" if rows is None else _style.plain(describe_row(rows, k, chosen), 40)
        style = {**_style.line_style(k), "label": label}
        drawn = effect, None if bands is None else (bands[0][k], bands[1][k]), inside
        if grid.edges is not None:
            curves.append(draw_steps(ax, grid.edges, *drawn, **style))
        elif dotted:
            shift = _DOTS_APART * (k - (len(effects) - 1) / 2)
            curves.append(draw_dots(ax, grid.points, *drawn, shift, **style))
        else:
            if tied.any():
                style.update(marker="o", markersize=4, markevery=list(tied))
            curves.append(draw_curve(ax, grid.points, *drawn, **style))
    overlay, squares_open = _draw_model_free(ax, grid, alpha) if model_free else ([], False)
    ax.axhline(0, color=_style.INK, linewidth=0.8, zorder=1)
    limits = _draw_limits(ax, grid, answered)
    ax.set(title=grid.title, xlabel=grid.axis_label(), ylabel=grid.effect_label())
    if grid.effect_format:
        ax.yaxis.set_major_formatter(grid.effect_format)
    ax.locator_params(axis="x", nbins=6, integer=dotted and grid.kind == "y0")
    ax.spines[["top", "right"]].set_visible(False)
    if rows is not None:
        columns = 1 + (len(curves) > 6)
        look: dict[str, Any] = {
            "edgecolor": "none",
            "framealpha": 0.9,
            "fontsize": "small",
            "handlelength": 3,
        }
        ax.legend(handles=curves, ncols=columns, **look)

    key = grid.describe_averaging()
    if alpha is not None:
        band = f"{100 * (1 - alpha):g}%, {'uniform' if uniform else 'pointwise'}"
        band += "" if grid.edges is None else ", averaged"
        if dotted and bands is not None and np.isclose(*bands, rtol=1e-9, atol=0)[supported].any():
            band += "; none if the interval is one value"
        band = f"{'Bars' if dotted else 'Bands'}: {band}."
        key.append("This fit has no intervals." if bands is None else band)
    if squares_open or bands is not None and np.isinf(bands)[:, supported].any():
        key.append("Intervals that reach the edge are unbounded.")
    if few.any():
        key.append("Faint: few data.")
    key += overlay + limits
    if tied.any():
        key.append("Dots: ties, read at their top rank.")
    if len(chosen) == 1:
        key += describe_omitted(learner, rows, chosen[0])
    notes = ([" ".join(key)] if key else []) + learner._wording.doubts()
    _style.write_notes(ax, [*notes, *describe_held(learner, chosen), _style.RANK_NOTE])
    return ax


def _draw_limits(ax: Axes, grid: Grid, answered: np.ndarray) -> list[str]:
    """Marks where the answers stop, and gives the notes that say why."""
    learner, notes, some = grid.learner, [], np.asarray(answered.any(axis=0))
    why = grid.why_unanswered
    if not some.all():
        spans = (grid.points,) * 2 if grid.edges is None else (grid.edges[:-1], grid.edges[1:])
        _limits.hatch_gaps(ax, spans[0], spans[1], some)
    if not answered.all():
        marks = "Hatched" if (answered == some).all() else "Hatched, or past a curve's end"
        marks = "Past a curve's end" if some.all() else marks
        notes.append(f"{marks}: no answer, {why}.")
    horizon, seen = learner.diagnostics_.horizon, False
    if horizon is not None and grid.kind == "y0" and not grid.relative:
        seen = _limits.draw_horizon_of_effects(ax, horizon)
    return notes + _wording.describe_horizon(learner, seen, "where a time reaches the horizon")


def _draw_model_free(ax: Axes, grid: Grid, alpha: float | None) -> tuple[list[str], bool]:
    """Draws them. Gives the note that explains them, and whether any bar is open."""
    table, by_row = grid.model_free(0.05 if alpha is None else alpha, _MOST_SQUARES)
    count = len(grid.rows) if by_row and grid.rows is not None else 1
    columns = ["quantile" if grid.kind == "quantile" else "untreated", "effect", "lower", "upper"]
    for k, own in enumerate(np.split(table[columns].to_numpy(), count)):
        at, effect, *ends = own[np.isfinite(own[:, 1])].T
        colour = _style.line_style(k)["color"] if by_row else _style.INK
        barred = alpha is not None and not np.isnan(ends).all()
        with _limits.drawable(ax, at, effect, ends if barred else [effect] * 2) as (lower, upper):
            bars = [effect - lower, upper - effect] if barred else None
            ax.errorbar(at, effect, bars, fmt="s", color=colour, mfc="white", ms=5, lw=1, zorder=4)
    everyone = grid.rows is not None and not by_row
    is_open = alpha is not None and np.isinf(table.dropna(subset="effect")[columns]).any(axis=None)
    return [f"Squares: model-free{', for the whole population' if everyone else ''}."], is_open
