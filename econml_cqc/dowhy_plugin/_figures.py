"""The small figures of `interpret` and of the refutations."""

import textwrap
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BLUE, _ORANGE, _GREY = "#0072B2", "#D55E00", "#999999"
_MOST_BENCHMARKS = 3


def draw_profile(
    ax: "Axes | None",
    *,
    levels: np.ndarray,
    curves: dict[str, np.ndarray],
    band: tuple[str, np.ndarray, np.ndarray] | None,
    title: str,
    xlabel: str,
    ylabel: str,
    marked: str | None = None,
) -> "Axes":
    """Curves against the quantile: the first in bold, `marked` in colour, the rest in grey."""
    ax = _axes(ax)
    (first, main), *others = curves.items()
    ax.plot(levels, main, "o-", color=_BLUE, markersize=4, zorder=3, label=_plain(first, 40))
    if band is not None:
        ax.fill_between(levels, *band[1:], color=_BLUE, alpha=0.15, linewidth=0, label=band[0])
    label = "other groups" if marked in dict(others) else "groups"
    for name, curve in others:
        if name == marked:
            ax.plot(levels, curve, "s-", color=_ORANGE, markersize=4, label=_plain(name, 40))
        else:
            ax.plot(levels, curve, color=_GREY, linewidth=0.8, zorder=1, label=label)
            label = "_nolegend_"
    ax.set_xlim(0, 1)
    return _finish(ax, title, xlabel, ylabel)


def draw_bounds(
    ax: "Axes | None",
    *,
    bounds: pd.DataFrame,
    robustness: float | None,
    benchmarks: pd.Series,
    title: str,
    ylabel: str,
) -> "Axes":
    """The bounds against the strength, with the strongest observed covariates for scale."""
    ax = _axes(ax)
    strength, lower, upper = (bounds[name].to_numpy() for name in ("strength", "lower", "upper"))
    ax.fill_between(strength, lower, upper, color=_BLUE, alpha=0.15, linewidth=0, label="bounds")
    ax.plot(strength, lower, strength, upper, color=_BLUE)
    if robustness is not None:
        ax.axvline(robustness, color=_ORANGE, label=f"reaches zero: {robustness:.2f}")
    strongest = benchmarks.head(_MOST_BENCHMARKS)
    for (name, value), style in zip(strongest.items(), ("--", "-.", ":"), strict=False):
        label = _plain(f"as strong as {name}: {value:.2f}", 40)
        ax.axvline(value, color="black", linestyle=style, linewidth=1, label=label)
    return _finish(ax, title, "Strength of hidden confounding (odds ratio)", ylabel)


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    from matplotlib import pyplot  # slow to import, and often not needed

    return pyplot.subplots(figsize=(7, 4.8), layout="constrained")[1]


def _finish(ax: "Axes", title: str, xlabel: str, ylabel: str) -> "Axes":
    ax.axhline(0, color="black", linewidth=0.8, zorder=0)
    ax.set_title(_plain(title, 64), fontsize="medium")
    ax.set_xlabel(_plain(xlabel, 70))
    ax.set_ylabel(_plain(ylabel, 38))
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.17), ncols=2, frameon=False)
    return ax


def _plain(text: str, width: int) -> str:
    """Wrapped, and safe from being read as mathematics."""
    lines = (textwrap.fill(line, width) for line in text.splitlines())
    return "\n".join(lines).replace("$", r"\$")
