"""The effect as curves with bands."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from econml_cqc.learner import CQCLearner
from econml_cqc.plotting import _style
from econml_cqc.plotting._grid import make_grid
from econml_cqc.plotting._rows import curve_rows, describe_held, describe_omitted, describe_row


def plot_effect(
    learner: CQCLearner,
    X: Any = None,
    *,
    y0: ArrayLike | None = None,
    quantile: ArrayLike | None = None,
    T0: Any = None,
    T1: Any = None,
    alpha: float | None = 0.05,
    uniform: bool = False,
    units: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the effect against the untreated outcome or the quantile, a curve for each row of X.

    The effect compares distributions: it is one person's only if treatment keeps ranks. A curve
    fades, and its band stops, where there are few data. Dots mark tied outcomes.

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
        units: The outcome's units, for the labels.
        ax: Where to draw. The default is a new figure.

    Returns:
        The axes.
    """
    _style.check_learner(learner)
    rows, chosen = curve_rows(learner, X)
    grid = make_grid(learner, rows, y0, quantile, T0, T1, units)
    effects, supported, tied = grid.effects(), grid.supported(chosen), grid.tied()
    bands = None if alpha is None else grid.bands(alpha, uniform)

    ax = _style.axes_or_new(ax, (7, 4.8))
    curves = []
    for k, (effect, inside) in enumerate(zip(effects, supported, strict=True)):
        style = _style.line_style(k)
        if not inside.all():
            ax.plot(grid.points, effect, linewidth=1, alpha=0.3, **style)
        label = "effect" if rows is None else _style.plain(describe_row(rows, k, chosen), 40)
        if tied.any():
            style.update(marker="o", markersize=4, markevery=list(tied))
        solid = np.where(inside, effect, np.nan)
        curves += ax.plot(grid.points, solid, linewidth=2, label=label, **style)
        if bands is not None:
            ends = bands[0][k], bands[1][k]
            ax.fill_between(
                grid.points, *ends, where=inside, color=style["color"], alpha=0.15, linewidth=0
            )
    ax.axhline(0, color=_style.INK, linewidth=0.8, zorder=1)
    ax.set(title=grid.title, xlabel=grid.axis_label(), ylabel=grid.effect_label())
    ax.locator_params(axis="x", nbins=6)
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

    key = []
    if alpha is not None:
        band = f"Bands: {100 * (1 - alpha):g}%, {'uniform' if uniform else 'pointwise'}."
        key.append("This fit has no intervals." if bands is None else band)
    if not supported.all():
        key.append("Faint: few data.")
    if tied.any():
        key.append("Dots: ties, read at their top rank.")
    if len(chosen) == 1:
        key += describe_omitted(learner, rows, chosen[0])
    notes = [" ".join(key)] if key else []
    _style.write_notes(ax, [*notes, *describe_held(learner, chosen), _style.RANK_NOTE])
    return ax
