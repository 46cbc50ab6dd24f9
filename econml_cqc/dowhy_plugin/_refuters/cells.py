"""The cells in which a surface is checked: groups of rows, by quantile."""

import numpy as np
import pandas as pd

from econml_cqc._numeric.arrays import spaced_rows
from econml_cqc.dowhy_plugin._analysis import Analysis, figure
from econml_cqc.dowhy_plugin._quiet import quietly

EVERYONE = "all rows"
# Enough rows and ranks to find roughly where the answers of a censored fit end.
_ROWS_PROBED, _RANKS_PROBED = 200, np.geomspace(0.002, 0.5, 60)


def levels_in_reach(analysis: Analysis, levels: np.ndarray, share: float = 0.5) -> np.ndarray:
    """`levels`, shrunk into the ranks with an answer if under `share` of the rows reach the median.

    Where events are rare, every usual level would lie beyond the horizon.
    """
    if not analysis.has_horizon:
        return levels
    frame = analysis.target.frame
    X = analysis.roles.features(frame.iloc[spaced_rows(len(frame), _ROWS_PROBED)])
    effects = quietly(analysis.learner.effect, X, quantile=_RANKS_PROBED[None, :], **analysis.arms)
    reached = _RANKS_PROBED[np.mean(~np.isnan(effects), axis=0) >= share]
    if not len(reached) or reached[-1] == _RANKS_PROBED[-1]:
        return levels
    return np.array([float(f"{level:.2g}") for level in levels * reached[-1]])


def check_any_left(kept: np.ndarray) -> None:
    if not kept.any():
        raise ValueError(
            "Every quantile that would be checked lies beyond the horizon for most rows. Pass a "
            "later horizon in init_params, or a planted effect that is smaller."
        )


def describe_left_out(checked: int, cells: int) -> str:
    """A sentence to append, so that a verdict claims no more than was checked."""
    if checked == cells:
        return ""
    return (
        f" Of the {cells} places, {checked} are checked: the rest lie beyond or near the horizon."
    )


def split_rows(
    modifiers: pd.DataFrame, bins: int, arms: list[np.ndarray], fewest: int
) -> dict[str, np.ndarray]:
    """Positions of all rows, then of each group of each modifier, by name.

    A group needs `fewest` rows under each of the masks in `arms`.
    """
    groups = {EVERYONE: np.arange(len(modifiers))}
    for name in modifiers:
        for label, members in _levels(modifiers[name], bins).items():
            if not members.all() and all((members & arm).sum() >= fewest for arm in arms):
                groups[f"{name} {label}"] = np.flatnonzero(members)
    return groups


def _levels(column: pd.Series, bins: int) -> dict[str, np.ndarray]:
    if not pd.api.types.is_numeric_dtype(column) or column.nunique() <= bins:
        codes, labels = pd.factorize(column)
        return {f"= {label}": codes == code for code, label in enumerate(labels)}
    values = column.to_numpy(dtype=float)
    cuts = np.unique(np.quantile(values, np.arange(1, bins) / bins, method="lower"))
    cuts = cuts[cuts < values.max()]
    if len(cuts) == 0:  # most rows hold the largest value
        cuts = values[values < values.max()].max(keepdims=True)
    shown = [figure(cut) for cut in cuts]
    if len(set(shown)) < len(shown):
        shown = [repr(float(cut)) for cut in cuts]
    between = [f"from {low} to {high}" for low, high in zip(shown, shown[1:], strict=False)]
    labels = [f"up to {shown[0]}", *between, f"above {shown[-1]}"]
    codes = np.searchsorted(cuts, values)
    return {label: codes == code for code, label in enumerate(labels)}


def locate(cell: pd.Series) -> str:
    """Where a row of a refutation's table lies, in words."""
    return cell["at"] if cell["group"] == EVERYONE else f"{cell['at']}, {cell['group']}"


def spread(outcomes: np.ndarray) -> float:
    """The standard deviation, or its quartile-based estimate where outliers inflate it."""
    lower, upper = np.quantile(outcomes, [0.25, 0.75])
    deviation = float(np.std(outcomes))
    return min(deviation, (upper - lower) / 1.349) if upper > lower else deviation


def outcome_scale(analysis: Analysis) -> tuple[float, float]:
    """The median and spread of the untreated outcomes, which a large effect does not inflate."""
    roles = analysis.roles
    data = analysis.data[roles.weights(analysis.data) > 0]
    outcomes = np.minimum(data[roles.outcome].to_numpy(dtype=float), analysis.horizon)
    untreated = outcomes[analysis.informs(data, analysis.control)]
    untreated, outcomes = (values[~np.isnan(values)] for values in (untreated, outcomes))
    return float(np.median(untreated)), spread(untreated) or spread(outcomes)


def shares_of_tolerance(table: pd.DataFrame, column: str) -> dict[str, np.ndarray]:
    """For each group, its cells' values over their tolerances; NaN for one that is left out."""
    shares = (table[column] / table["tolerance"]).fillna(0.0).mask(table[column].isna())
    return {str(k): cells.to_numpy() for k, cells in shares.groupby(table["group"], sort=False)}
