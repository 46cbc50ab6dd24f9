"""Means with 95% intervals, as tables and plots."""

import numpy as np
import pandas as pd
from experiments import DEFAULTS
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter
from scipy import stats

from econml_cqc import datasets

COLOURS = {
    "DR-Lin": "#0072B2",
    "DR-NN": "#56B4E9",
    "Inv. DR": "#D55E00",
    "IPW": "#CC79A7",
    "S-learner": "#009E73",
    "CQTE": "#E69F00",
    "unconditional": "#0072B2",
    "conditional": "#009E73",
    "uniform": "#E69F00",
    DEFAULTS: "black",
}


def mean_and_margin(values, trim):
    """The trimmed mean, and half the width of its 95% interval (Tukey and McLaughlin's)."""
    values = np.sort(values)
    cut = int(trim * len(values))
    kept = values[cut : len(values) - cut]
    if len(kept) < 2:
        return kept.mean(), np.nan
    error = np.clip(values, kept[0], kept[-1]).std(ddof=1) * np.sqrt(len(values)) / len(kept)
    return kept.mean(), stats.t.ppf(0.975, len(kept) - 1) * error


def summarise(name, panels, results):
    """One row for each point of a figure that has results."""
    by_cell = dict(iter(results.groupby("cell")))
    rows = []
    for panel in panels:
        measures = [panel.measure] * len(panel.xs) if isinstance(panel.measure, str) else None
        for curve, cells in panel.curves.items():
            for x, cell, measure in zip(panel.xs, cells, measures or panel.measure, strict=True):
                if cell.key in by_cell:
                    runs = by_cell[cell.key]
                    values = runs[measure].to_numpy()
                    point = *mean_and_margin(values, panel.trim), np.median(values)
                    counts = len(runs), runs["diverged"].sum()
                    rows.append((name, panel.title, curve, x, *point, *counts))
    columns = ["figure", "panel", "curve", "x", "mean", "margin", "median", "runs", "diverged"]
    return pd.DataFrame(rows, columns=columns)


def plot_sweeps(panels, summary, path):
    figure = Figure(figsize=(3.3 * len(panels) + 1.7, 3.4), layout="constrained")
    axes = figure.subplots(1, len(panels), squeeze=False, sharey=True)[0]
    plain = FuncFormatter(lambda value, _: f"{value:,g}")
    for axis, panel in zip(axes, panels, strict=True):
        for curve, points in summary[summary.panel == panel.title].groupby("curve", sort=False):
            colour = COLOURS[curve.removeprefix("Oracle ").removeprefix("Est. ")]
            style = "o--" if curve.startswith("Oracle") else "o-"
            mean, margin = points["mean"], points["margin"]
            axis.plot(points.x, mean, style, color=colour, markersize=3, label=curve)
            # On a log scale, an interval that reaches zero has to stop somewhere.
            low = np.maximum(mean - margin, mean / 3)
            axis.fill_between(points.x, low, mean + margin, color=colour, alpha=0.15, linewidth=0)
        axis.set(xlabel=panel.x_label, xscale="log" if panel.log_x else "linear", yscale="log")
        axis.set_title(panel.title, fontsize=10)
        if panel.log_x:
            axis.set_xticks(panel.xs)
            axis.tick_params(axis="x", which="minor", bottom=False, labelbottom=False)
        axis.xaxis.set_major_formatter(plain)
        axis.yaxis.set_major_locator(LogLocator(subs=(1, 3)))
        axis.yaxis.set_major_formatter(plain)
        axis.yaxis.set_minor_formatter(NullFormatter())
        axis.tick_params(labelsize=9)
        axis.grid(alpha=0.25)
    label = "mean absolute error" if "error" in panels[0].measure else "CPU seconds"
    axes[0].set_ylabel(label + (", trimmed" if panels[0].trim else ""))
    fewest, most = summary.runs.min(), summary.runs.max()
    runs = f"{most} run{'s' * int(most > 1)}" if fewest == most else f"{fewest} to {most} runs"
    handles = axes[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside right center", frameon=False, fontsize=9, title=runs)
    figure.savefig(path, dpi=90)


def plot_estimands(path):
    """The paper's Figure 1: a treatment that doubles the outcome, as three estimands see it."""
    truth = datasets.make("doubling", 1)
    x = np.linspace(0, 1, 60)[:, None]
    levels, y0 = np.linspace(0.02, 0.98, 30)[None], np.linspace(-3, 3, 30)[None]
    cqte = truth.quantile(x, levels, 1) - truth.quantile(x, levels, 0)
    surfaces = [
        ("CATE", "quantile", levels, np.broadcast_to(cqte.mean(axis=1, keepdims=True), cqte.shape)),
        ("CQTE", "quantile", levels, cqte),
        ("CQC", "y0", y0, truth.comparator(x, y0)),
    ]
    figure = Figure(figsize=(10, 3.4), layout="constrained")
    axes = figure.subplots(1, 3, subplot_kw={"projection": "3d"})
    for axis, (title, label, grid, values) in zip(axes, surfaces, strict=True):
        axis.plot_surface(*np.broadcast_arrays(x, grid, values), cmap="viridis", rcount=60)
        axis.set(title=title, xlabel="x", ylabel=label)
        axis.locator_params(nbins=4)
        axis.set_box_aspect(None, zoom=0.85)
    figure.savefig(path, dpi=90)


def plot_effects(effects, ages, y0, unit, title, path):
    """A surface and a heat plot of each named effect, which has shape (ages, y0)."""
    figure = Figure(figsize=(10, 0.5 + 3.6 * len(effects)), layout="constrained")
    figure.suptitle(title, fontsize=10)
    reach = max(np.abs(effect).max() for effect in effects.values())
    colours = {"cmap": "RdBu", "vmin": -reach, "vmax": reach}
    labels = {"xlabel": f"untreated outcome ({unit})", "ylabel": "age"}
    for row, (name, effect) in enumerate(effects.items()):
        surface = figure.add_subplot(len(effects), 2, 2 * row + 1, projection="3d")
        surface.plot_surface(*np.meshgrid(y0, ages), effect, **colours)
        surface.set(**labels)
        surface.locator_params(nbins=4)
        surface.set_box_aspect(None, zoom=0.9)
        heat = figure.add_subplot(len(effects), 2, 2 * row + 2)
        mesh = heat.pcolormesh(y0, ages, effect, **colours)
        heat.set(title=name, **labels)
        figure.colorbar(mesh, label=f"g(y0 | age) − y0 ({unit})")
    figure.savefig(path, dpi=80)
