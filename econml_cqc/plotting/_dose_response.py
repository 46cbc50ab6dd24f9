"""The dose-response curve, over the doses that were seen."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from econml_cqc.dose import CQCDose
from econml_cqc.exceptions import CQCWarning
from econml_cqc.plotting import _style
from econml_cqc.plotting._marks import draw_curve, draw_dots
from econml_cqc.plotting._rows import curve_rows, describe_held, describe_row

_POINTS, _DRAWN_SHARES = 60, (0.01, 0.99)
_DENSITY_HEIGHT, _DENSITY_BINS = 0.14, 30
"""The first is a share of the axes' height."""


def plot_dose_response(
    learner: CQCDose,
    X: Any = None,
    *,
    quantile: ArrayLike | None = None,
    doses: ArrayLike | None = None,
    alpha: float | None = 0.05,
    uniform: bool = False,
    units: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the outcome against the dose, a curve for each quantile, above the doses' density.

    A curve fades, and its band stops, at doses that have few rows or are implausible for some.
    A mass at the least or the greatest dose is drawn apart, as the outcome may jump from it.

    Args:
        learner: A fitted `CQCDose`.
        X: Values for some columns of one row, as in `plot_effect`. The default is everyone.
        quantile: Levels of the outcome. The default is the mean.
        doses: Where to draw. The default spans the middle 98% of the doses seen.
        alpha: The bands cover 1 − alpha. `None` draws none, as does a fit without intervals.
        uniform: Whether the bands hold at all the points at once.
        units: The outcome's units, for the label.
        ax: Where to draw. The default is a new figure.

    Returns:
        The axes.
    """
    if not isinstance(learner, CQCDose):
        raise ValueError(
            f"learner is of type {type(learner).__name__}. Pass a fitted CQCDose; for any other "
            "estimator, use plot_effect."
        )
    report: Any = learner._fitted.report
    info, atom = learner.diagnostics_, report.bins.end_atom
    rows, chosen = (None, []) if X is None else curve_rows(learner, X)
    if rows is not None and len(rows) > 1:
        raise ValueError(
            f"X gives {len(rows)} rows, but a plot shows one. Draw each on its own ax."
        )
    doses = _default_doses(report.bins) if doses is None else np.unique(np.asarray(doses, float))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*CQCShift", CQCWarning)  # the picture shows it
        table = learner.dose_table(
            doses, rows, quantile=quantile, uniform=uniform, alpha=alpha or 0.05
        )
    modifiers = (
        np.empty((1, 0)) if rows is None else learner._fitted.schema.modifiers.transform(rows)
    )
    supported = np.array([report.doubt(np.array([[dose]]), modifiers) is None for dose in doses])
    banded = alpha is not None and table["lower"].notna().any()

    ax, curves = _style.axes_or_new(ax, (7, 4.8)), []
    by_level = [(None, table)] if quantile is None else list(table.groupby("quantile"))
    for k, (level, curve) in enumerate(by_level):
        style = {
            **_style.line_style(k),
            "label": "mean" if level is None else f"quantile {level:g}",
        }
        curves.append(draw_curve(ax, *_drawn(curve, supported, banded, doses != atom), **style))
        if atom in doses:
            style["label"] = "_atom"
            draw_dots(ax, *_drawn(curve, supported, banded, doses == atom), 0.0, **style)
    _draw_density(ax, report.bins, doses[[0, -1]])
    where = "" if rows is None else f", at {describe_row(rows, 0, chosen)}"
    ax.set(
        title=_style.plain(f"Response of {info.outcome_name} to {info.treatment_name}{where}"),
        xlabel=_style.plain(info.treatment_name),
        ylabel=_style.plain(info.outcome_name + (f" ({units})" if units else ""), 38),
    )
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(
        handles=curves[::-1], edgecolor="none", framealpha=0.9, fontsize="small", handlelength=3
    )
    key = ["Grey: the doses seen."]
    if alpha is not None and banded:
        key.append(f"Bands: {100 * (1 - alpha):g}%, {'uniform' if uniform else 'pointwise'}.")
    if not supported.all():
        key.append("Faint: rare or implausible.")
    _style.write_notes(ax, [" ".join(key), *(describe_held(learner, chosen) if chosen else [])])
    return ax


def _default_doses(bins: Any) -> np.ndarray:
    least, most = bins.quantile(np.array([_DRAWN_SHARES]))[0]
    if bins.end_atom is None:
        return np.linspace(least, most, _POINTS)
    others = bins.points[bins.points != bins.end_atom]
    least, most = np.clip([least, most], others[0], others[-1])
    return np.union1d(np.linspace(least, most, _POINTS), bins.end_atom)


def _drawn(
    curve: pd.DataFrame, supported: np.ndarray, banded: bool, part: np.ndarray
) -> tuple[Any, Any, Any, Any]:
    dose, value, *ends = curve[["dose", "value", "lower", "upper"]].to_numpy()[part].T
    return dose, value, tuple(ends) if banded else None, supported[part]


def _draw_density(ax: Axes, bins: Any, span: np.ndarray) -> None:
    """A histogram along the foot of the axes, in room that is made for it."""
    weights = np.broadcast_to(bins.shares[:, None], bins.points.shape)
    size = min(_DENSITY_BINS, len(np.unique(bins.points)))
    heights, edges = np.histogram(bins.points, size, tuple(span), weights=weights)
    bottom, top = ax.get_ylim()
    ax.set_ylim(bottom - (top - bottom) * _DENSITY_HEIGHT / (1 - _DENSITY_HEIGHT), top)
    heights *= _DENSITY_HEIGHT / max(heights.max(), 1e-300)
    ax.stairs(heights, edges, fill=True, color=_style.GREY, transform=ax.get_xaxis_transform())
