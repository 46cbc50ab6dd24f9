"""What every fit keeps of its data: summaries, and no rows."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from econml_cqc._designs.base import Design
from econml_cqc._designs.sample import Sample
from econml_cqc._fitting.balance import Balance
from econml_cqc._inputs import Schema
from econml_cqc._nuisance.crossfit import CrossFit
from econml_cqc._numeric.arrays import column_ranges, spaced_rows
from econml_cqc._stored.format import Stored

_LEVELS = np.linspace(0, 1, 101)
_SUMMARISED_ROWS = 20_000
_MOST_MAPPED_COLUMNS = 30
_MOST_SHOWN = 8


@dataclass(frozen=True, repr=False)
class Diagnostics(Stored):
    """Summaries of the training data and of the fit. Arms are in the order of `arms_`."""

    outcome_name: str
    treatment_name: str
    adjusted_for: tuple[str, ...]
    """The columns of W. Those of X are adjusted for too."""
    arm_sizes: np.ndarray
    """(arms,): rows in each."""
    n_groups: int | None
    outcome_quantiles: np.ndarray
    """(arms, 101): each arm's observed percentiles, from the least to the greatest."""
    typical_values: dict[str, Any]
    """For each column of X, its median or its commonest level."""
    modifier_values: dict[str, np.ndarray]
    """For each column of X, its 101 percentiles, or its levels if it is categorical."""
    support: dict[str, tuple[np.ndarray, np.ndarray, np.ndarray]]
    """For numeric columns of X: counts (arms, x bins, outcome bins), x edges and outcome edges."""
    propensity_counts: np.ndarray
    """(arms, arms, 40): [a, k] is the histogram on [0, 1] of the chance of k, among arm a."""
    propensity_calibration: np.ndarray
    """(arms, 2, 10): by tenths of the chance of an arm, its mean and the share really in it."""
    rank_counts: np.ndarray
    """(arms, 20): the histogram of out-of-fold ranks F(Y | X, W), flat if F is calibrated."""
    propensity_model: str
    distribution_models: tuple[str, ...]
    distribution_losses: tuple[dict[str, float], ...]
    """For each arm, the held-out loss of each candidate that "auto" tried."""
    final_model: str
    n_clipped: int
    """Rows whose propensity was raised to the floor; the most over pairs of arms."""
    implied_ate: np.ndarray
    """(arms − 1,): the mean effect that g implies, to set beside `ate_`."""
    solver_path: np.ndarray
    """The solver's progress at each step, for the first two arms."""
    solver_path_label: str
    balance: Balance | None = None
    """What `balance_table` reads. None in a fit that was stored before it was measured."""
    population: str | None = None
    """Whom the results are about, where the design decides that: "compliers", say."""
    horizon: float | None = None
    """For censored times: the last that has an answer, and to which means are restricted."""

    @property
    def typical_row(self) -> pd.DataFrame:
        """`typical_values` as one row of X. It has no columns if there was no X."""
        # Made on demand, as a stored frame may not open under another version of pandas.
        return pd.DataFrame({name: [value] for name, value in self.typical_values.items()})

    def __repr__(self) -> str:
        lines = [f"    {name}={_brief(getattr(self, name))}," for name in self.__dataclass_fields__]
        return "\n".join(["Diagnostics(", *lines, ")"])


def _brief(value: Any) -> str:
    """Small values in full, and large arrays by their shape."""
    if isinstance(value, np.ndarray):
        small = value.ndim == 1 and len(value) <= _MOST_SHOWN
        return f"[{_listed(map(_brief, value))}]" if small else f"<array {value.shape}>"
    if isinstance(value, dict):
        return f"{{{_listed(f'{key!r}: {_brief(item)}' for key, item in value.items())}}}"
    if isinstance(value, tuple):
        return f"({_listed(map(_brief, value))})"
    value = value.item() if isinstance(value, np.generic) else value
    return f"{value:.5g}" if isinstance(value, float) else repr(value)


def _listed(items: Iterable[str]) -> str:
    shown = list(items)
    more = [f"and {len(shown) - _MOST_SHOWN} more"] if len(shown) > _MOST_SHOWN else []
    return ", ".join(shown[:_MOST_SHOWN] + more)


def summarise_data(design: Design, sample: Sample, schema: Schema, models: CrossFit) -> dict:
    """The fields of `Diagnostics` that describe the data and the nuisances."""
    data, arms = sample.data, range(sample.data.n_arms)
    members = [np.flatnonzero(data.arm == k) for k in arms]
    quantiles = []
    informing = [sample.rows_seen_in(k) for k in arms]
    for rows in informing:
        outcome = data.outcome[rows]
        quantiles.append(_percentiles(outcome[spaced_rows(len(rows), _SUMMARISED_ROWS)], outcome))
    shown, ranked = (
        [rows[spaced_rows(len(rows), _SUMMARISED_ROWS // len(arms))] for rows in by_arm]
        for by_arm in (members, [rows[data.seen[rows]] for rows in members])
    )
    rows = spaced_rows(len(sample), _SUMMARISED_ROWS)
    chance, arm = sample.propensity[rows], data.arm[rows]
    chosen = design.arm_models(models)
    return {
        "outcome_name": schema.outcome_name,
        "treatment_name": schema.treatment_name,
        "adjusted_for": schema.controls.names,
        "arm_sizes": np.array([len(rows) for rows in informing]),
        "n_groups": sample.n_groups,
        "outcome_quantiles": np.array(quantiles),
        "propensity_counts": np.array(
            [[_histogram(sample.propensity[own, k], 40) for k in arms] for own in shown]
        ),
        "propensity_calibration": np.array([_calibration(chance[:, k], arm == k) for k in arms]),
        "rank_counts": np.array(
            [_histogram(sample.ranks(k, own), 20) for k, own in enumerate(ranked)]
        ),
        "propensity_model": repr(models.all_models[0].propensity),
        "distribution_models": tuple(map(repr, chosen)),
        "distribution_losses": tuple(dict(getattr(m, "losses", {})) for m in chosen),
        **_summarise_modifiers(sample, schema, rows),
    }


def _percentiles(some: np.ndarray, everything: np.ndarray) -> np.ndarray:
    found = np.sort(some)[np.round(_LEVELS * (len(some) - 1)).astype(int)]
    found[0], found[-1] = everything.min(), everything.max()
    return found


def _histogram(values: np.ndarray, bins: int) -> np.ndarray:
    return np.bincount(np.clip((values * bins).astype(int), 0, bins - 1), minlength=bins)


def _calibration(chance: np.ndarray, happened: np.ndarray) -> np.ndarray:
    tenths = np.array_split(np.argsort(chance), 10)
    return np.array([[values[rows].mean() for rows in tenths] for values in (chance, happened)])


def _summarise_modifiers(sample: Sample, schema: Schema, rows: np.ndarray) -> dict:
    columns, data = schema.modifiers, sample.data
    rows = rows[:: max(1, len(rows) // 5000)]
    shown, arms = data.modifiers[rows], data.arm[rows]
    frame = columns.decode(shown) if columns.levels else {}
    typical, values, ranges = {}, {}, column_ranges(data.modifiers)
    support: dict[str, tuple] = {}
    y_edges, y_bin = _bins(data.outcome[rows])
    for position, name in enumerate(columns.names):
        if name in columns.levels:
            typical[name] = frame[name].mode().iloc[0]
            values[name] = np.array(columns.levels[name], dtype=object)
            continue
        place = columns.source.index(position)
        column = shown[:, place]
        values[name] = _percentiles(column, ranges[place])
        typical[name] = values[name][50]
        if len(support) < _MOST_MAPPED_COLUMNS:
            x_edges, x_bin = _bins(column)
            shape = (data.n_arms, len(x_edges) - 1, len(y_edges) - 1)
            cells = np.ravel_multi_index((arms, x_bin, y_bin), shape)
            counts = np.bincount(cells, minlength=np.prod(shape)).reshape(shape)
            support[name] = counts.astype(np.int32), x_edges, y_edges
    return {"typical_values": typical, "modifier_values": values, "support": support}


def _bins(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Twenty even bins over the bulk of the values, and one more for each tail."""
    ordered = np.sort(values)
    low, high = ordered[len(values) // 100], ordered[-1 - len(values) // 100]
    edges = np.unique(np.r_[ordered[0], np.linspace(low, high, 21), ordered[-1]])
    edges = edges if len(edges) > 1 else np.r_[edges, np.nextafter(edges, np.inf)]
    return edges, np.minimum(np.searchsorted(edges, values, side="right") - 1, len(edges) - 2)
