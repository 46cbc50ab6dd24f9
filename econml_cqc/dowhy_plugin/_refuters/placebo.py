"""`cqc_placebo_refuter`: with a placebo treatment, g must be the identity."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from econml_cqc.dowhy_plugin._estimand import Roles
from econml_cqc.dowhy_plugin._refuters.base import Refutation
from econml_cqc.dowhy_plugin._refuters.simulation import SimulationRefuter
from econml_cqc.dowhy_plugin._refuters.worlds import Draw, World, with_values


class PlaceboRefuter(SimulationRefuter):
    """Replaces the treatment by one that cannot have an effect.

    By default each row's placebo is drawn from its propensity, so it is as confounded as the real
    treatment and an analysis that fails to adjust is caught. `placebo_type="permute"` shuffles the
    real treatment instead. An instrument is drawn or shuffled too, and keeps its first stage.
    """

    name = "cqc_placebo_refuter"
    takes_doses = True
    own_options = ("placebo_type",)

    def _refute(self, rng: np.random.Generator) -> Refutation:
        kind = self.options.get("placebo_type", "propensity")
        if kind not in ("propensity", "permute"):
            raise ValueError(f"placebo_type={kind!r} is unknown. Use 'propensity' or 'permute'.")
        analysis = self.analysis
        treatment = analysis.roles.treatment
        rows = np.flatnonzero(analysis.roles.weights(analysis.data))
        world: World
        if kind == "permute":
            world = _Shuffled(analysis.data, analysis.roles, rows)
        else:
            simulator = self._reference_nuisances(rng)._design.simulator()
            world = _Placebo(analysis.data, analysis.roles, rows, simulator)
        claims = (
            f"a placebo in place of {treatment} shows no effect beyond noise.",
            f"a placebo in place of {treatment} shows an effect, so the analysis finds effects "
            "where there are none. Check the models and the overlap of the arms.",
        )
        return self._compare(world, rng, f"Use a placebo for {treatment}", claims)


@dataclass(frozen=True)
class _NoEffect(World):
    """Each row keeps its outcome, and its event with it, so the two arms are alike in both."""

    data: pd.DataFrame
    roles: Roles
    rows: np.ndarray

    def draw(self, rng: np.random.Generator) -> Draw:
        zeros = np.zeros(len(self.data))
        data = with_values(self.data, self.roles, self.rows, self.reassigned(rng))
        return Draw(data, zeros, zeros)

    def effect(self, X: pd.DataFrame | None, y0: np.ndarray) -> np.ndarray:
        return np.zeros_like(y0)

    def reassigned(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        raise NotImplementedError


class _Shuffled(_NoEffect):
    def reassigned(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        assigned = self.roles.columns.keys() - {"Y", "event"}
        return dict.fromkeys(assigned, rng.permutation(len(self.rows)))


@dataclass(frozen=True)
class _Placebo(_NoEffect):
    simulator: Any

    def reassigned(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        return self.simulator.placebo(rng)
