"""`cqc_planted_effect_refuter`: a known comparator must be recovered."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from econml_cqc.dowhy_plugin._analysis import Analysis, figure
from econml_cqc.dowhy_plugin._estimand import Roles
from econml_cqc.dowhy_plugin._refuters.base import Refutation
from econml_cqc.dowhy_plugin._refuters.cells import outcome_scale
from econml_cqc.dowhy_plugin._refuters.simulation import SimulationRefuter
from econml_cqc.dowhy_plugin._refuters.worlds import Draw, World, with_values
from econml_cqc.dowhy_plugin._target import in_arm

_STRETCH = 0.25
# Times are shortened, so that the planted events stay within the follow-up.
_STRETCH_OF_TIMES, _SHIFT_OF_TIMES = -0.4, 0.25


class PlantedEffectRefuter(SimulationRefuter):
    """Keeps the covariates and the assignment, and simulates outcomes with a known comparator.

    Each row draws an untreated outcome from its fitted distribution, ties included, and the
    treated rows pass theirs through the comparator. `planted` replaces the default comparator: a
    function `(X, y0) -> g` of the modifiers (a DataFrame, or None) and of y0, shape (n, m),
    that does not fall as y0 rises.

    Times are then censored by draws from each row's fitted follow-up. An instrument is drawn
    afresh, and only its compliers get the comparator.
    """

    name = "cqc_planted_effect_refuter"
    own_options = ("planted",)
    of_comparator = True

    def _refute(self, rng: np.random.Generator) -> Refutation:
        analysis, roles = self.analysis, self.analysis.roles
        comparator = self.options.get("planted")
        if comparator is None:
            comparator = _default_comparator(analysis)
        elif not callable(comparator):
            raise ValueError(
                f"planted={comparator!r} must be a function (X, y0) -> treated outcome, such as "
                "`lambda X, y0: 1.5 * y0 + 2`."
            )
        nuisances = self._reference_nuisances(rng)
        world = _Planted(
            analysis.data,
            roles,
            nuisances.rows,
            nuisances._design.simulator(),
            analysis.arm_indices[0],
            analysis.treated,
            comparator,
        )
        world.check_increasing()
        what = f", {comparator}," if isinstance(comparator, _Line) else ""
        claims = (
            f"the planted comparator{what} is recovered.",
            f"the planted comparator{what} is not recovered, so the analysis would miss or distort "
            "such an effect. Check the models, the penalty and the overlap of the arms.",
        )
        return self._compare(world, rng, f"Plant an effect on {roles.outcome}", claims)


@dataclass(frozen=True)
class _Line:
    """g = y0 + shift + stretch (y0 - centre) + tilt (x - middle)."""

    shift: float
    stretch: float
    centre: float
    modifier: str | None = None
    tilt: float = 0.0
    middle: float = 0.0

    def __call__(self, X: pd.DataFrame | None, y0: np.ndarray) -> np.ndarray:
        treated = y0 + self.shift + self.stretch * (y0 - self.centre)
        if X is None or self.modifier is None:
            return treated
        return treated + self.tilt * (X[[self.modifier]].to_numpy(dtype=float) - self.middle)

    def __str__(self) -> str:
        intercept = self.shift - self.stretch * self.centre - self.tilt * self.middle
        tilt = f" + {figure(self.tilt)} {self.modifier}" if self.modifier is not None else ""
        scale = f"{1 + self.stretch:g} " if self.stretch else ""
        return f"g = {scale}y0{tilt} {'-' if intercept < 0 else '+'} {figure(abs(intercept))}"


def _default_comparator(analysis: Analysis) -> _Line:
    """A comparator that the chosen model can hold: whether it suits the data is calibration's."""
    learner, roles = analysis.learner, analysis.roles
    data = analysis.data[roles.weights(analysis.data) > 0]
    centre, size = outcome_scale(analysis)
    named = isinstance(learner.model_final, str)
    censored, shift, stretch = analysis.has_horizon, size, _STRETCH
    if censored:
        shift, stretch, centre = _SHIFT_OF_TIMES * size, _STRETCH_OF_TIMES, 0.0
    if not named or learner.model_final == "shift":
        stretch = 0.0
    if named and learner.featurizer is None:
        for name in roles.modifiers:
            if pd.api.types.is_numeric_dtype(data[name]) and data[name].nunique() > 1:
                values = data[name].to_numpy(dtype=float)
                unit, middle = values.std(), values.mean()
                if censored:  # no time may turn negative, and the mean may rise by one spread
                    unit, middle = max(unit, (middle - values.min()) / 2), values.min()
                return _Line(shift, stretch, centre, name, size / 2 / unit, middle)
    return _Line(shift, stretch, centre)


@dataclass(frozen=True)
class _Planted(World):
    data: pd.DataFrame
    roles: Roles
    rows: np.ndarray
    simulator: Any
    """The design's, for those rows."""
    control_index: int
    treated: Any
    comparator: Callable

    @property
    def _features(self) -> pd.DataFrame | None:
        return self.roles.features(self.data.iloc[self.rows])

    def draw(self, rng: np.random.Generator) -> Draw:
        rows, (sources, compared) = self.rows, self.simulator.assignment(rng)
        data = with_values(self.data, self.roles, rows, sources)
        untreated = self._quantiles(rng.random((len(rows), 1)))
        treated = (untreated + self.effect(self._features, untreated))[:, 0]
        is_treated = in_arm(data[self.roles.treatment], self.treated)[rows]
        outcome = np.where(is_treated, treated, untreated[:, 0])
        for argument, values in self.simulator.recorded(outcome, compared, rng).items():
            data[self.roles.columns[argument]] = self._in_every_row(values)
        return Draw(data, *map(self._in_every_row, (untreated[:, 0], treated, compared)))

    def _in_every_row(self, values: np.ndarray) -> np.ndarray:
        """With 0 in the rows that have no weight."""
        padded = np.zeros(len(self.data), values.dtype)
        padded[self.rows] = values
        return padded

    def _quantiles(self, levels: np.ndarray) -> np.ndarray:
        return self.simulator.quantiles(self.control_index, levels)

    def effect(self, X: pd.DataFrame | None, y0: np.ndarray) -> np.ndarray:
        treated = np.asarray(self.comparator(X, y0), dtype=float)
        if treated.shape != y0.shape or not np.isfinite(treated).all():
            raise ValueError(
                f"planted returned shape {treated.shape} for y0 of shape {y0.shape}, or values "
                "that are not finite. Return a number for each y0; take a modifier as "
                "X[['name']].to_numpy(), so that it broadcasts."
            )
        return treated - y0

    def check_increasing(self) -> None:
        """Only then is the planted map the comparator of the data that it makes."""
        y0 = self._quantiles(np.linspace(0.02, 0.98, 9)[None, :])
        treated = y0 + self.effect(self._features, y0)
        if (np.diff(treated, axis=1) < -1e-9 * np.abs(treated).max()).any():
            raise ValueError(
                "planted falls as y0 rises. A comparator keeps order: pass one that does."
            )
