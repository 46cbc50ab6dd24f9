"""The effect against event time."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter
from numpy.typing import ArrayLike

from econml_cqc.event_study import CQCEventStudy
from econml_cqc.plotting import _style
from econml_cqc.plotting._asking import answers
from econml_cqc.plotting._marks import draw_dots
from econml_cqc.plotting._rows import curve_rows, describe_held, describe_row

_MOST_LINES = 6
_LINES_APART = 5.0  # in points


def plot_event_study(
    learner: CQCEventStudy,
    X: Any = None,
    *,
    y0: ArrayLike | None = None,
    quantile: ArrayLike | None = None,
    statistic: Callable | None = None,
    alpha: float | None = 0.05,
    uniform: bool = False,
    relative: bool = False,
    units: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the effect at each event time, with a line for each quantile or y0; or for the mean.

    The placebo periods are shaded. Event times that rest on few clusters are faint, with no bar.

    Args:
        learner: A fitted event study.
        X: One row, as a dict or DataFrame of some columns; the others are held at their median or
            commonest level. The default is all the treated.
        y0: Up to six untreated outcomes.
        quantile: Up to six levels, in place of `y0`.
        statistic: As in `statistic_effect`, in place of either.
        alpha: The bars cover 1 − alpha. `None` draws none, as does a fit without intervals.
        uniform: Whether the bars hold at all the times and on all the lines at once.
        relative: Whether to draw the lift, treated/untreated − 1, in percent.
        units: The outcome's units, for the label.
        ax: Where to draw. The default is a new figure.

    Returns:
        The axes.
    """
    if not isinstance(learner, CQCEventStudy):
        raise ValueError(
            f"learner is of type {type(learner).__name__}. Pass a fitted CQCEventStudy; for other "
            "fits, use plot_effect."
        )
    fit: Any = learner._fitted
    rows, chosen = (None, []) if X is None else curve_rows(learner, X)
    if rows is not None and len(rows) > 1:
        raise ValueError(
            f"X gives {len(rows)} rows, but a plot shows one. Draw each on its own ax."
        )
    labels = _labels(y0, quantile, statistic)
    question = {"y0": y0, "quantile": quantile, "statistic": statistic, "relative": relative}
    level = 0.05 if alpha is None else alpha
    table = answers(learner.event_table, rows, **question, uniform=uniform, alpha=level)
    times, clusters = table[["event_time", "clusters"]].to_numpy()[:: len(labels)].T
    by_line = table[["effect", "lower", "upper"]].to_numpy().reshape(len(times), -1, 3).T
    has_bars, is_firm = (
        alpha is not None and fit.answers.has_intervals,
        clusters >= fit.report.fewest_clusters,
    )
    is_firm = is_firm if is_firm.any() else ~is_firm

    ax = _style.axes_or_new(ax, (7, 4.8))
    ax.axhline(0, color=_style.INK, linewidth=0.8)
    base, lines = -1 - fit.design.anticipation, []
    # A gap at every missing time, so that no line passes through the base period.
    every = np.arange(min(times[0], base), times[-1] + 1)
    place = np.searchsorted(every, times)
    inside = np.full(len(every), True)
    inside[place] = is_firm
    for k, label in enumerate(labels):
        effect, lower, upper = spread = np.full((3, len(every)), np.nan)
        spread[:, place] = by_line[:, k]
        spread[:, np.isnan(effect)] = np.nan  # a bar with no bounds would swamp the answers
        ends, shift = (
            (lower, upper) if has_bars else None,
            _LINES_APART * (k - (len(labels) - 1) / 2),
        )
        style = _style.line_style(k) | {"label": _style.plain(label, 30)}
        lines.append(draw_dots(ax, every, effect, ends, inside, shift, **style))
    notes = _mark_periods(ax, every, base, fit.design.varying_base)
    if has_bars:
        notes.append(f"Bars: {100 * (1 - level):g}%, {'uniform' if uniform else 'pointwise'}.")
    if not is_firm.all():
        notes.append(f"Faint: fewer than {fit.report.fewest_clusters} treated clusters.")
    if table["effect"].isna().any():
        notes.append("Missing dots have no answer.")

    name = fit.schema.outcome_name
    where = "" if rows is None else f", at {describe_row(rows, 0, chosen)}"
    ax.set(
        title=_style.plain(f"Effect on the treated, by event time{where}"),
        xlabel="Periods since treatment began",
        ylabel=_style.plain(
            f"Lift in {name}"
            if relative
            else f"Effect on {name}" + (f" ({units})" if units else "")
        ),
    )
    if relative:
        ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.xaxis.set_major_locator(MaxNLocator(nbins=16, integer=True))
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(handles=lines, edgecolor="none", framealpha=0.9, fontsize="small", handlelength=3)
    held = describe_held(learner, chosen) if chosen else []
    _style.write_notes(ax, [" ".join(notes), *learner._wording.doubts(), *held, _style.RANK_NOTE])
    return ax


def _labels(y0: Any, quantile: Any, statistic: Any) -> list[str]:
    name, values = ("y0 =", y0) if quantile is None else ("quantile", quantile)
    if values is None:
        return ["mean" if statistic is None else getattr(statistic, "__name__", repr(statistic))]
    if np.size(values) > _MOST_LINES:
        raise ValueError(
            f"{name.removesuffix(' =')} has {np.size(values)} values, and each gets a line. Pass "
            f"at most {_MOST_LINES}, or use event_table."
        )
    return [f"{name} {_style.show(value)}" for value in np.ravel(values).tolist()]


def _mark_periods(ax: Axes, times: np.ndarray, base: int, is_varying: bool) -> list[str]:
    """Shades the placebos, and marks the start and a universal base. Gives the notes on those."""
    ax.set_xlim(times[0] - 0.5, times[-1] + 0.5)
    ax.axvspan(times[0] - 0.5, base + 0.5, color=_style.GREY, alpha=0.2, lw=0, gid="placebos")
    ax.axvline(-0.5, color=_style.INK, linewidth=0.8, linestyle=(0, (1, 2)))
    notes = ["Shaded: placebo periods."]
    if not is_varying:
        ax.plot(base, 0, marker="o", markersize=5, color=_style.INK, markerfacecolor="white")
        notes.append("Hollow: the base period.")
    return notes
