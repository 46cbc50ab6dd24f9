"""What the plots share: colours, safe text, axes and the note under them."""

import textwrap
from typing import Any

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes

from econml_cqc._queries.estimator import BaseCQC

# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
BLUE = "#0072B2"
_COLOURS = (BLUE, "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
INK, GREY = "#333333", "#BBBBBB"
RANK_NOTE = "Compares distributions: one person's effect only if treatment keeps ranks."


def line_style(position: int) -> dict[str, Any]:
    """Dashes as well as colours: they survive printing, and show curves that coincide."""
    dash = ("-", "--", "-.", ":")[position % 4]
    return {"color": _COLOURS[position % len(_COLOURS)], "linestyle": dash}


def plain(text: Any, width: int = 60) -> str:
    """Wrapped, and safe from being read as mathematics."""
    return textwrap.fill(str(text), width).replace("$", r"\$")


def show(value: Any) -> str:
    """A value of X, as a reader would write it."""
    if value is None:
        return "missing"
    if not isinstance(value, float | np.floating):
        return str(value)
    return f"{value:.0f}" if 1e3 <= abs(float(value)) < 1e12 else f"{value:.3g}"


def check_learner(learner: Any) -> None:
    if not isinstance(learner, BaseCQC):
        raise ValueError(
            f"learner is of type {type(learner).__name__}. Pass a fitted CQCLearner, CQCIV or "
            "CQCDiD; a DoWhy estimate holds one in estimate.estimator.learner."
        )


def axes_or_new(ax: Any, size: tuple[float, float], projection: str | None = None) -> Any:
    if ax is None:
        figure = pyplot.figure(figsize=size, layout="constrained")
        return figure.add_subplot(projection=projection)
    if not isinstance(ax, Axes) or (ax.name == "3d") != (projection == "3d"):
        remedy = f"figure.add_subplot({'projection=' + repr(projection) if projection else ''})"
        raise ValueError(f"ax={ax!r} does not suit this plot. Pass ax={remedy}, or leave it out.")
    return ax


def write_notes(ax: Axes, notes: list[str]) -> None:
    """Small print that hangs from the axes, so that it stays with them inside any figure."""
    flat = ax.name != "3d"
    ax.annotate(
        "\n".join(plain(note, 80) for note in notes),
        xy=(0.5, 0),
        xycoords=ax.xaxis.label if flat else "axes fraction",
        xytext=(0, -6 if flat else -14),
        textcoords="offset points",
        horizontalalignment="center",
        verticalalignment="top",
        fontsize="small",
        color="#555555",
    )
