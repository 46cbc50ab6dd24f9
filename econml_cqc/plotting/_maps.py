"""The effect over the outcome and one column of X, flat or in three dimensions."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize, to_rgba
from numpy.typing import ArrayLike

from econml_cqc._queries.estimator import BaseCQC
from econml_cqc.plotting import _limits, _style, _wording
from econml_cqc.plotting._grid import Grid, make_grid
from econml_cqc.plotting._rows import (
    columns_of,
    describe_held,
    describe_omitted,
    find_column,
    levels_of,
    map_rows,
)

_COLOUR_MAP = "RdBu"
# Fading to grey, as fading to white would look like no effect.
_VEIL = 0.8
_PALEST = 0.12
# A sign that reaches less than this share as far as the other does not get half of the scale.
_SLIVER = 0.1
# Effects that vary by less than this share are constant, and their rounding is not coloured in.
_FLAT = 1e-3
_MOST_STRIPS, _MOST_RIBBONS = 25, 6


def plot_heatmap(
    learner: BaseCQC,
    column: str | None = None,
    *,
    y0: ArrayLike | None = None,
    quantile: ArrayLike | None = None,
    T0: Any = None,
    T1: Any = None,
    relative: bool = False,
    units: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Colour the effect over the untreated outcome and one column of X.

    Blue is above zero, red below, grey where there are few data, and hatched where there is no
    answer. Effects of one sign take that colour's whole range. The effect compares distributions:
    it is one person's only if treatment keeps ranks.

    Args:
        learner: A fitted learner. With no X, the map is a single strip.
        column: The column of X to run along; the default is the first. Up to 25 levels of a
            categorical one are drawn. Other columns are held at their median or commonest level.
        y0: The untreated outcomes to draw along. The default spans the bulk of them.
        quantile: Levels to draw along, in place of `y0`.
        T0: The base arm, as in `effect`.
        T1: The arm that is compared with it.
        relative: Whether to draw the lift, treated/untreated − 1, in percent.
        units: The outcome's units, for the labels.
        ax: Where to draw. The default is a new figure.

    Returns:
        The axes.
    """
    found = _evaluate(learner, column, _MOST_STRIPS, y0, quantile, T0, T1, units, relative)
    ax = _style.axes_or_new(ax, (7, 4.8 if found.column else 3.2))
    edges = _edges(found.grid.points), _edges(found.positions)
    horizon = learner.diagnostics_.horizon
    if horizon is not None and found.grid.kind == "y0" and edges[0][0] < horizon < edges[0][-1]:
        # The last cell with an answer must not spill over it.
        last = np.searchsorted(found.grid.points, horizon, side="right")
        edges[0][last] = min(edges[0][last], horizon)
        ax.axvline(horizon, **_limits.HORIZON)
    if not found.answered.all():
        _limits.hatch(ax, edges[0][0], edges[0][-1])
    scale = found.scale
    mesh = ax.pcolormesh(*edges, found.effects, cmap=scale.cmap, norm=scale.norm)
    veil = np.ma.masked_array(np.zeros(found.effects.shape), mask=~found.faded)
    ax.pcolormesh(*edges, veil, cmap=ListedColormap([to_rgba(_style.GREY, _VEIL)]))
    label = found.grid.effect_label(38 if found.column else 24)
    ax.figure.colorbar(mesh, ax=ax, label=label, format=found.grid.effect_format)
    ax.locator_params(axis="x", nbins=5)
    _label(ax, found, 60)
    return ax


def plot_surface(
    learner: BaseCQC,
    column: str | None = None,
    *,
    y0: ArrayLike | None = None,
    quantile: ArrayLike | None = None,
    T0: Any = None,
    T1: Any = None,
    relative: bool = False,
    units: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw what `plot_heatmap` does as a surface, or as ribbons for up to six levels.

    The arguments are those of `plot_heatmap`, but `ax` must have `projection="3d"`. The effect
    compares distributions: it is one person's only if treatment keeps ranks.

    Returns:
        The axes.
    """
    found = _evaluate(learner, column, _MOST_RIBBONS, y0, quantile, T0, T1, units, relative)
    ax = _style.axes_or_new(ax, (7, 5.6), projection="3d")
    _draw_surface(ax, found)
    return ax


@dataclass(frozen=True)
class _Map:
    grid: Grid
    column: str | None
    positions: np.ndarray
    """Where each row lies on its axis."""
    levels: list[str] | None
    """The rows' names, if they are separate levels and not a scale."""
    effects: np.ndarray
    supported: np.ndarray

    @property
    def answered(self) -> np.ndarray:
        return ~np.isnan(self.effects)

    @property
    def faded(self) -> np.ndarray:
        return self.answered & ~self.supported

    @property
    def scale(self) -> ScalarMappable:
        """Centred on zero, or over the effects' own range if they have one sign, or nearly.

        Faded cells do not count, so that extrapolations do not wash out the rest.
        """
        solid = self.supported & self.answered
        counted = self.effects[solid] if solid.any() else self.effects
        counted = counted[np.isfinite(counted)]
        reach = float(np.abs(counted).max(initial=0))
        if not reach or min(-counted.min(), counted.max()) > _SLIVER * reach:
            return ScalarMappable(Normalize(-(reach or 1.0), reach or 1.0), _COLOUR_MAP)
        low, high = counted.min(), counted.max()
        if high - low < _FLAT * reach:
            low, high = min(low, 0), max(high, 0)
        # White stays for no effect, so a range that stops short of zero starts from a tint.
        if low <= 0 <= high:
            part = 0.5 + low / reach / 2, 0.5 + high / reach / 2
        else:
            part = (0.5 + _PALEST, 1) if high > 0 else (0, 0.5 - _PALEST)
        colours = ListedColormap(colormaps[_COLOUR_MAP](np.linspace(*part, 128)))
        return ScalarMappable(Normalize(low, high), colours)


def _evaluate(learner: BaseCQC, column: str | None, most_levels: int, *question: Any) -> _Map:
    _style.check_learner(learner)
    if column is None and not columns_of(learner):
        grid = make_grid(learner, None, *question)
        return _Map(grid, None, np.zeros(1), [""], grid.effects(), grid.supported([]))
    column = columns_of(learner)[0] if column is None else find_column(learner, column, "column")
    rows = map_rows(learner, column, most_levels)
    grid = make_grid(learner, rows, *question)
    if levels_of(learner, column) is None:
        positions, levels = rows[column].to_numpy(), None
    else:
        positions = np.arange(len(rows), dtype=float)
        levels = [_style.plain(_style.show(level), 24) for level in rows[column]]
    return _Map(grid, column, positions, levels, grid.effects(), grid.supported([column]))


def _draw_surface(ax: Any, found: _Map) -> None:
    colours = found.scale.to_rgba(found.effects)
    faded = found.faded
    colours[faded] += _VEIL * (to_rgba(_style.GREY) - colours[faded])
    positions, heights = found.positions, found.effects
    if found.levels is not None:
        # Two edges a ribbon, then a gap: there is nothing between two levels.
        positions = (positions[:, None] + [-0.3, 0.3, 0.3]).ravel()
        heights, colours = (np.repeat(values, 3, axis=0) for values in (heights, colours))
        colours[np.arange(len(positions)) % 3 > 0] = 0
    mesh = np.meshgrid(found.grid.points, positions)
    ax.plot_surface(*mesh, heights, facecolors=colours, rstride=1, cstride=1, shade=False)
    # Outlines, or the parts with no effect would be white on white.
    for k in np.flatnonzero(np.arange(len(positions)) % 3 < 2) if found.levels else [0]:
        ax.plot(mesh[0][k], mesh[1][k], heights[k], color=_style.INK, linewidth=0.5, zorder=3)
    ax.view_init(elev=24, azim=-125)
    ax.locator_params(nbins=4)
    ax.zaxis.set_rotate_label(False)
    known = found.effects[found.answered]
    ax.set_zlim(min(known.min(), 0), max(known.max(), 0) if known.any() else 1)
    # Three-dimensional axes do not move their labels clear of long numbers.
    digits = max(len(f"{tick:g}") for tick in ax.get_zticks())
    ax.set_box_aspect((4, 4, 2.8), zoom=0.98 - 0.03 * digits)
    ax.tick_params(axis="z", pad=1.5 * digits)
    if found.grid.effect_format:
        ax.zaxis.set_major_formatter(found.grid.effect_format)
    ax.set_zlabel("Lift" if found.grid.relative else "Effect", rotation=90, labelpad=4 * digits)
    ax.figure.colorbar(
        found.scale,
        ax=ax,
        shrink=0.6,
        label=found.grid.effect_label(34),
        format=found.grid.effect_format,
    )
    _label(ax, found, 32)
    for axis in (ax.xaxis, ax.yaxis):
        axis.labelpad = 10 + 8 * axis.get_label_text().count("\n")
    if found.levels is not None:
        # A level's name leans away from the plot, and the column's name clears the longest.
        for name in ax.get_yticklabels():
            name.set_horizontalalignment("right")
        ax.tick_params(axis="y", pad=-3)
        ax.yaxis.labelpad += 2.5 * min(max(map(len, found.levels)), 24)


def _edges(centres: np.ndarray) -> np.ndarray:
    if len(centres) == 1:
        return centres + [-0.5, 0.5]
    middles = (centres[1:] + centres[:-1]) / 2
    return np.r_[2 * centres[0] - middles[0], middles, 2 * centres[-1] - middles[-1]]


def _label(ax: Axes, found: _Map, width: int) -> None:
    grid = found.grid
    ax.set(title=grid.title, xlabel=grid.axis_label(width))
    ax.set_ylabel(_style.plain(found.column or "", 32))
    if found.levels is not None:
        ax.set_yticks(found.positions, found.levels, fontsize="small")
    notes = grid.describe_averaging() + (["Grey: few data."] if found.faded.any() else [])
    if not found.answered.all():
        mark = "Blank" if ax.name == "3d" else "Hatched"
        notes.append(f"{mark}: no answer, {grid.why_unanswered}.")
    dotted = any(line.get_gid() == _limits.HORIZON["gid"] for line in ax.lines)
    notes += _wording.describe_horizon(grid.learner, dotted)
    notes += grid.learner._wording.doubts()
    notes += describe_omitted(grid.learner, grid.rows, found.column or "")
    notes += describe_held(grid.learner, [found.column or ""])
    _style.write_notes(ax, [" ".join(notes), _style.RANK_NOTE] if notes else [_style.RANK_NOTE])
