"""Four checks on a fit: overlap, the calibration of both nuisances, and the solver."""

from typing import Any

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.ticker import LogFormatter, MaxNLocator

from econml_cqc._queries.estimator import BaseCQC
from econml_cqc.plotting._style import BLUE, INK, check_learner, line_style, plain


def plot_diagnostics(learner: BaseCQC, *, ax: Any = None) -> np.ndarray:
    """Draw the overlap, the out-of-fold calibration of both nuisances, and the solver's path.

    With no X or W the propensity is a constant, and its two panels are hidden. For a `CQCIV` they
    show the chance of the treatment, not of the instrument. For a `CQCDiD` they set the treated
    group's later rows against all the others.

    Args:
        learner: A fitted learner.
        ax: Four axes, in any shape. The default is a new figure, two by two.

    Returns:
        The axes, as an array.
    """
    check_learner(learner)
    info = learner.diagnostics_
    adjusted = bool(info.adjusted_for or len(learner.feature_names_in_))
    axes = np.asarray(_new_axes(adjusted) if ax is None else ax, dtype=object)
    if axes.size != 4 or not all(isinstance(panel, Axes) for panel in axes.flat):
        raise ValueError(
            f"ax={ax!r} must hold four axes. Pass ax=pyplot.subplots(2, 2)[1], or leave it out."
        )
    wording = learner._wording
    names = [plain(wording.rows_in_arm(k), 40) for k in range(len(learner.arms_))]
    overlap, propensity, ranks, solver = axes.flat
    _draw_overlap(overlap, info.propensity_counts, names)
    _draw_propensity(propensity, info.propensity_calibration, names)
    _draw_ranks(ranks, info.rank_counts, names)
    ranks.set_xlabel(plain(f"Rank of {info.outcome_name} in its predicted distribution", 48))
    if wording.rank_note:
        ranks.set_xlabel(f"{ranks.get_xlabel()}\n({wording.rank_note})")
    for panel, labels in zip((overlap, propensity), wording.propensity_labels(), strict=True):
        panel.set(**{part: plain(text, 50) for part, text in labels.items()})
    _draw_path(solver, info.solver_path, info.solver_path_label)
    for panel in axes.flat:
        panel.spines[["top", "right"]].set_visible(False)
    if not adjusted:
        overlap.set_visible(False)
        propensity.set_visible(False)
    return axes


def _new_axes(adjusted: bool) -> Any:
    """Always two by two, so that callers can unpack them; hidden panels take no room."""
    if adjusted:
        spacing = {"hspace": 0.08}
        return pyplot.subplots(2, 2, figsize=(9, 6.8), layout="constrained", gridspec_kw=spacing)[1]
    figure, shown = pyplot.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
    return [[figure.add_axes((0, 0, 1, 1)) for _ in shown], list(shown)]


def _draw_overlap(ax: Axes, counts: np.ndarray, names: list[str]) -> None:
    if len(names) == 2:
        histograms, label = counts[:, 1], f"Chance of {names[1]}, by actual arm"
    else:
        histograms, label = counts.sum(axis=0), "Chance of each arm, over all rows"
    edges = np.linspace(0, 1, counts.shape[2] + 1)
    for k, histogram in enumerate(histograms):
        ax.stairs(histogram / histogram.sum(), edges, label=names[k], linewidth=2, **line_style(k))
    ax.set(title="Overlap: should avoid 0 and 1", xlabel=label, ylabel="Share of rows")
    _legend(ax)


def _draw_propensity(ax: Axes, calibration: np.ndarray, names: list[str]) -> None:
    # Of two arms, one is the mirror image of the other.
    for k in range(len(names) == 2, len(names)):
        ax.plot(*calibration[k], marker="o", markersize=4, label=names[k], **line_style(k))
    ax.plot([0, 1], [0, 1], color=INK, linewidth=0.8, zorder=1)
    ax.set(
        title="Propensity: should follow the line",
        xlabel="Predicted chance, by tenths",
        ylabel="Share in that arm",
    )
    _legend(ax)


def _draw_ranks(ax: Axes, counts: np.ndarray, names: list[str]) -> None:
    bins = counts.shape[1]
    edges = np.linspace(0, 1, bins + 1)
    for k, histogram in enumerate(counts):
        ax.stairs(
            histogram / histogram.mean(),
            edges,
            baseline=None,
            label=names[k],
            linewidth=2,
            **line_style(k),
        )
    # Two binomial standard errors of a bin's height.
    noise = 2 * np.sqrt((bins - 1) / counts.sum(axis=1).min())
    label = "noise, in the smallest arm"
    ax.axhspan(max(1 - noise, 0), 1 + noise, color="#E4E4E4", zorder=0, label=label)
    ax.axhline(1, color=INK, linewidth=0.8, zorder=1)
    ax.set(title="Distributions: should be flat", ylabel="Rows, over those expected")
    _legend(ax)


def _draw_path(ax: Axes, path: np.ndarray, label: str) -> None:
    marker = "o" if len(path) <= 50 else ""
    ax.plot(np.arange(1, len(path) + 1), path, marker=marker, markersize=4, color=BLUE)
    if len(path) and path.min() > 0 and path.max() > 100 * path.min():
        ax.set_yscale("log")
        ax.yaxis.set_minor_formatter(LogFormatter(labelOnlyBase=True))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.set(title="Solver: should settle", xlabel="Step", ylabel=plain(label.capitalize(), 34))


def _legend(ax: Axes) -> None:
    """Above the data, in room that is made for it."""
    entries = len(ax.get_legend_handles_labels()[1])
    columns = 2 if entries <= 6 else 3
    low, high = ax.get_ylim()
    ax.set_ylim(low, high + (high - low) * 0.11 * np.ceil(entries / columns))
    ax.legend(loc="upper left", frameon=False, fontsize="small", ncols=columns)
