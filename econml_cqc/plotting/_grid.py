"""The effect on a grid of rows by outcomes or quantiles, and where the data support it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import PercentFormatter

from econml_cqc._queries.estimator import BaseCQC
from econml_cqc.plotting._asking import answers, arms, probe
from econml_cqc.plotting._style import plain
from econml_cqc.plotting._untreated import Untreated

_FEWEST_NEARBY = 3
# On a heaped outcome the quantile effect jumps at every heap of either arm. A finer grid than this
# is drawn as averages over ranges of quantiles, each from evenly spaced levels.
_MOST_RANGES = 10
_LEVELS_IN_RANGE = 20


@dataclass(frozen=True)
class Grid:
    learner: BaseCQC
    rows: pd.DataFrame | None
    pair: tuple[int, int]
    """The positions in `arms_` of T0 and T1."""
    untreated: Untreated
    kind: str
    """`"y0"` or `"quantile"`."""
    points: np.ndarray
    """(m,), increasing."""
    units: str | None
    edges: np.ndarray | None = None
    """(m + 1,), if each point stands for the average over a range of quantiles."""
    relative: bool = False

    @property
    def _query(self) -> dict[str, Any]:
        points = self.points
        if self.edges is not None:
            count = len(points) * _LEVELS_IN_RANGE
            points = np.linspace(self.edges[0], self.edges[-1], 2 * count + 1)[1::2]
        return {self.kind: points[None, :], **arms(self.learner, self.pair)}

    def _averaged(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(len(values), len(self.points), -1).mean(axis=2)

    def describe_averaging(self) -> list[str]:
        return [] if self.edges is None else ["Averaged over ranges of quantiles."]

    def effects(self) -> np.ndarray:
        """(rows, m), with NaN where there is no answer."""
        if self.relative:
            (effects,) = self._lifts(["effect"])
            effects = np.where(np.isinf(effects), np.nan, effects)
        else:
            effects = self._averaged(answers(self.learner.effect, self.rows, **self._query))
        if np.isnan(effects).all():
            raise ValueError(
                f"No {self.kind} from {self.points[0]:.4g} to {self.points[-1]:.4g} has an answer: "
                f"all lie {self.why_unanswered}. Pass a {self.kind} that has "
                "one; plot_distributions shows how far each arm is known."
            )
        return effects

    def bands(self, alpha: float, uniform: bool) -> tuple[np.ndarray, np.ndarray] | None:
        """Lower and upper ends, or None if the fit has no intervals."""
        # Probe with arguments that cannot be at fault, so that a bad alpha is still an error.
        typical = None if self.rows is None else self.learner.diagnostics_.typical_row
        try:
            probe(self.learner.effect_interval, typical, quantile=0.5)
        except ValueError:
            return None
        if self.relative:
            lower, upper = self._lifts(["lower", "upper"], alpha=alpha, uniform=uniform)
            return lower, upper
        asked = {**self._query, "alpha": alpha, "uniform": uniform}
        ends = answers(self.learner.effect_interval, self.rows, **asked)
        return self._averaged(ends[0]), self._averaged(ends[1])

    def _lifts(self, columns: list[str], **arguments: Any) -> list[np.ndarray]:
        asked = {**self._query, **arguments, "relative": self.relative}
        table = answers(self.learner.effect_table, self.rows, **asked)
        n_rows = 1 if self.rows is None else len(self.rows)
        return [self._averaged(table[name].to_numpy().reshape(n_rows, -1)) for name in columns]

    @property
    def why_unanswered(self) -> str:
        why = self.learner._wording.why_unanswered
        return f"where the untreated outcome is 0, or {why}" if self.relative else why

    def model_free(self, alpha: float, most: int) -> tuple[pd.DataFrame, bool]:
        """A table of model-free effects at some of the points, and whether it is by row of X.

        If no row is a cell, it is for everyone.
        """
        some = np.unique(
            self.points[np.linspace(0, len(self.points) - 1, most).round().astype(int)]
        )
        asked = {self.kind: some, "alpha": alpha, **arms(self.learner, self.pair)}
        asked["relative"] = self.relative
        table = probe(self.learner.effect_table, self.rows, **asked, model_free=True)
        if self.rows is not None and table["effect"].notna().any():
            return table, True
        return probe(self.learner.effect_table, None, **asked, model_free=True), False

    def tied(self) -> np.ndarray:
        """(m,): the outcomes that many rows share, at which the effect jumps."""
        if self.kind != "y0":
            return np.zeros(len(self.points), dtype=bool)
        return np.isin(self.points, self.untreated.ties)

    def supported(self, columns: list[str]) -> np.ndarray:
        """(rows, m): whether both arms have data near each point, judged along `columns`."""
        if self.kind == "y0":
            low, high = self.untreated.ends(self.untreated.faded_tail)
            inside = (self.points >= low[:, None]) & (self.points <= high[:, None])
        else:
            tail = np.minimum(self.points, 1 - self.points)
            inside = tail[None, :] * self.untreated.fewest >= 1
        inside = np.broadcast_to(
            inside, (1 if self.rows is None else len(self.rows), inside.shape[1])
        )
        for column in columns:
            if self.rows is not None and column in self.learner.diagnostics_.support:
                inside = inside & self._near_rows(column, self.rows[column].to_numpy(dtype=float))
        return inside

    def _near_rows(self, column: str, values: np.ndarray) -> np.ndarray:
        counts, x_edges, y_edges = self.learner.diagnostics_.support[column]
        # The counts are of a sample of the rows.
        counts = counts * (self.learner.diagnostics_.arm_sizes.sum() / counts.sum())
        # Neighbouring bins count too, or chance gaps between rows would speckle the picture.
        nearby = _neighbours(values, x_edges) @ counts[list(self.pair)]
        enough = (nearby.sum(axis=2) >= _FEWEST_NEARBY).all(axis=0)[:, None]
        if self.kind == "quantile":
            return enough
        return enough & (nearby[0] @ _neighbours(self.points, y_edges).T >= _FEWEST_NEARBY)

    @property
    def title(self) -> str:
        return plain(self.learner._wording.effect_title(self.pair))

    def axis_label(self, width: int = 60) -> str:
        info = self.learner.diagnostics_
        if self.kind == "quantile":
            names = list(info.typical_row.columns)
            given = f", given {', '.join(names) if len(names) <= 3 else 'X'}" if names else ""
            return plain(f"Quantile of {info.outcome_name}{given}", width)
        base = self.learner._wording.arm(self.pair[0])
        return plain(f"{info.outcome_name}{self._unit} if {base}", width)

    def effect_label(self, width: int = 38) -> str:
        name = self.learner.diagnostics_.outcome_name
        label = f"Lift in {name}" if self.relative else f"Effect on {name}{self._unit}"
        return plain(label, width)

    @property
    def effect_format(self) -> PercentFormatter | None:
        return PercentFormatter(1) if self.relative else None

    @property
    def _unit(self) -> str:
        return f" ({self.units})" if self.units else ""


def make_grid(
    learner: BaseCQC,
    rows: pd.DataFrame | None,
    y0: Any,
    quantile: Any,
    T0: Any,
    T1: Any,
    units: str | None,
    relative: bool = False,
) -> Grid:
    if y0 is not None and quantile is not None:
        raise ValueError("Both y0 and quantile were given. Plot along one of them.")
    if learner._binary_values:
        raise ValueError(
            "The outcome is binary, so a picture along y0 or quantiles says little. Draw the risks "
            "with plot_effect(learner)."
        )
    learner = learner._between(T0, T1)
    pair = find_pair(learner, T0, T1)
    untreated = Untreated(learner, rows, pair)
    if quantile is not None:
        levels, edges = _read_points(quantile, "quantile"), None
        # Levels out of range are left as they are, for the learner to refuse.
        if len(levels) > _MOST_RANGES and 0 < levels[0] < levels[-1] < 1 and untreated.heaped:
            count = max(round(_MOST_RANGES * (levels[-1] - levels[0])), _MOST_RANGES // 2)
            edges = np.linspace(levels[0], levels[-1], count + 1)
            levels = (edges[1:] + edges[:-1]) / 2
        return Grid(learner, rows, pair, untreated, "quantile", levels, units, edges, relative)
    points = untreated.default_points() if y0 is None else _read_points(y0, "y0")
    return Grid(learner, rows, pair, untreated, "y0", points, units, relative=relative)


def find_pair(learner: BaseCQC, T0: Any, T1: Any) -> tuple[int, int]:
    """As in the learner: an arm that is left out is its default, unless the other took that."""
    arms = learner.arms_
    for name, label in (("T0", T0), ("T1", T1)):
        if label is not None and label not in arms:
            raise ValueError(f"{name}={label!r} is not an arm. Use one of {list(arms)}.")
    base = int(arms[0] == T1) if T0 is None else arms.index(T0)
    target = int(base != 1) if T1 is None else arms.index(T1)
    if base == target:
        raise ValueError(f"T0 and T1 are both {T0!r}. Name two different arms.")
    return base, target


def _read_points(values: Any, name: str) -> np.ndarray:
    try:
        points = np.unique(np.asarray(values, dtype=float))
    except (TypeError, ValueError):
        points = np.empty(0)
    if len(points) < 2:
        example = "np.linspace(0.05, 0.95, 19)" if name == "quantile" else "np.linspace(low, high)"
        raise ValueError(
            f"{name}={values!r} is the plot's axis, so it needs two or more different numbers. "
            f"Pass a grid such as {example}."
        )
    return points


def _neighbours(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """(values, bins): 1 for each value's bin and those beside it; all 0 beyond the edges."""
    bins = np.arange(len(edges) - 1)
    own = np.minimum(np.searchsorted(edges, values, side="right") - 1, bins[-1])
    within = (values >= edges[0]) & (values <= edges[-1])
    return ((np.abs(own[:, None] - bins) <= 1) & within[:, None]).astype(int)
