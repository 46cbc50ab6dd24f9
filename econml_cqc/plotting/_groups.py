"""A table's effects as a forest plot."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from econml_cqc.plotting import _style

_DRAWN = ["effect", "lower", "upper"]
_NOT_LABELS = {"rows", "share_treated", "quantile", "untreated", "treated", "stderr", *_DRAWN}
_MOST_ROWS, _LEGEND_COLUMNS = 80, 3


def plot_groups(table: pd.DataFrame, *, units: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw each row's effect as a dot, and its interval as a bar.

    Args:
        table: From `group_table` or `sorted_groups`, or any with `effect`, `lower` and `upper`. Its
            leading columns, or else its index, name the rows. Several quantiles get a colour each.
        units: The outcome's units, for the label.
        ax: Where to draw. The default is a new figure.

    Returns:
        The axes.
    """
    if not isinstance(table, pd.DataFrame) or not set(_DRAWN) <= set(table.columns):
        raise ValueError(
            f"table must be a DataFrame with the columns {_DRAWN}, such as group_table gives, but "
            f"it is {list(table) if isinstance(table, pd.DataFrame) else type(table).__name__}."
        )
    names, heading = _row_names(table)
    place, groups = pd.factorize(np.array(names))
    if not 0 < len(groups) <= _MOST_ROWS:
        raise ValueError(f"table has {len(groups):,} groups. Pass from 1 to {_MOST_ROWS}.")
    series = pd.Series(place).groupby(place).cumcount().to_numpy()
    n_series = series.max() + 1
    height = place + 0.6 * (series - (n_series - 1) / 2) / n_series
    effect, lower, upper = table[_DRAWN].to_numpy(float).T

    ax = _style.axes_or_new(ax, (7, 1.6 + 0.25 * len(groups) * (1 + n_series / 2)))
    finite = np.r_[0, effect, lower, upper]
    finite = finite[np.isfinite(finite)]
    margin = 0.06 * (np.ptp(finite) or 1)
    edges = finite.min() - margin, finite.max() + margin
    asked = _asked(table)
    for k in range(n_series):
        drawn, colour = (series == k) & np.isfinite(effect), _style.line_style(k)["color"]
        ends = (np.clip(end[drawn], *edges) for end in (lower, upper))
        ax.hlines(height[drawn], *ends, color=colour, linewidth=2)
        label = asked[np.argmax(series == k)]
        ax.plot(effect[drawn], height[drawn], "o", color=colour, label=label)
    for row in np.flatnonzero(~np.isfinite(effect)):
        look: Any = {"transform": ax.get_yaxis_transform(), "va": "center", "fontsize": "small"}
        ax.text(0.02, height[row], "no answer", color="#555555", **look)
    ax.axvline(0, color=_style.INK, linewidth=0.8, zorder=1)
    ax.set_yticks(range(len(groups)), [_style.plain(name, 40) for name in groups])
    label = "Effect" + (f" at {asked[0]}" if n_series == 1 and asked[0] else "")
    label += (f" ({units})" if units else "") + (
        f", {table.columns.name}" * bool(table.columns.name)
    )
    ax.set(xlim=edges, ylim=(len(groups) - 0.5, -0.5))
    ax.set(xlabel=_style.plain(label), ylabel=_style.plain(heading, 30))
    ax.spines[["top", "right"]].set_visible(False)
    if n_series > 1 and asked[0]:
        # An empty row at the top keeps the legend off the bars.
        ax.set_ylim(top=-0.5 - 0.5 * -(-n_series // _LEGEND_COLUMNS))
        ax.legend(loc="upper center", ncols=_LEGEND_COLUMNS, edgecolor="none", fontsize="small")
    if np.isinf([lower, upper])[:, np.isfinite(effect)].any():
        _style.write_notes(ax, ["Intervals that reach the edge are unbounded."])
    return ax


def _row_names(table: pd.DataFrame) -> tuple[list[str], str]:
    """A name for each row, and what they are names of."""
    first_result = next(k for k, name in enumerate(table.columns) if name in _NOT_LABELS)
    leading = table.iloc[:, :first_result]
    if not first_result:
        by_level = isinstance(table.index, pd.RangeIndex) and len(set(_asked(table))) > 1
        return _asked(table) if by_level else list(map(_style.show, table.index)), ""
    names = [", ".join(map(_style.show, row)) for row in leading.itertuples(index=False)]
    if "rows" in table:
        names = [f"{name} ({n:,} rows)" for name, n in zip(names, table["rows"], strict=True)]
    return names, ", ".join(map(str, leading.columns))


def _asked(table: pd.DataFrame) -> list[str]:
    """Each row's level or y0. Of the two columns, the one that was asked repeats across groups."""
    if "quantile" not in table or table["quantile"].isna().all():
        return [""] * len(table)
    at_y0 = "untreated" in table and table["untreated"].nunique() < table["quantile"].nunique()
    name, values = ("y0", table["untreated"]) if at_y0 else ("quantile", table["quantile"])
    return [f"{name} {_style.show(value)}" for value in values]
