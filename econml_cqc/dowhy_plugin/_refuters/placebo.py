"""`cqc_placebo_refuter`: with a placebo treatment, g must be the identity."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from econml_cqc.dowhy_plugin._refuters.base import Refutation
from econml_cqc.dowhy_plugin._refuters.simulation import SimulationRefuter, World
from econml_cqc.dowhy_plugin._target import in_arm


class PlaceboRefuter(SimulationRefuter):
    """Replaces the treatment by one that cannot have an effect.

    By default each row's placebo is drawn from its propensity, so it is as confounded as the real
    treatment and an analysis that fails to adjust is caught. `placebo_type="permute"` shuffles the
    real treatment instead.
    """

    name = "cqc_placebo_refuter"
    own_options = ("placebo_type",)

    def _refute(self, rng: np.random.Generator) -> Refutation:
        kind = self.options.get("placebo_type", "propensity")
        if kind not in ("propensity", "permute"):
            raise ValueError(f"placebo_type={kind!r} is unknown. Use 'propensity' or 'permute'.")
        analysis = self.analysis
        treatment = analysis.roles.treatment
        world = _Placebo(
            analysis.data,
            treatment,
            np.flatnonzero(analysis.roles.weights(analysis.data)),
            self._reference_nuisances(rng).propensity if kind == "propensity" else None,
            np.array(
                [in_arm(analysis.data[treatment], a).argmax() for a in analysis.learner.arms_]
            ),
        )
        claims = (
            f"a placebo in place of {treatment} shows no effect beyond noise.",
            f"a placebo in place of {treatment} shows an effect, so the analysis finds effects "
            "where there are none. Check the models and the overlap of the arms.",
        )
        return self._compare(world, rng, f"Use a placebo for {treatment}", claims)


@dataclass(frozen=True)
class _Placebo(World):
    data: pd.DataFrame
    treatment: str
    rows: np.ndarray
    propensity: np.ndarray | None
    examples: np.ndarray
    """A row of each arm. Copying its label keeps the column's type, whatever that is."""

    def draw(self, rng: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
        source = np.arange(len(self.data))
        if self.propensity is None:
            source[self.rows] = rng.permutation(self.rows)
        else:
            steps = np.cumsum(self.propensity, axis=1)[:, :-1]
            source[self.rows] = self.examples[(rng.random((len(steps), 1)) > steps).sum(axis=1)]
        data = self.data.copy(deep=False)
        data[self.treatment] = self.data[self.treatment].array[source]
        return data, np.zeros(len(data))

    def effect(self, X: pd.DataFrame | None, y0: np.ndarray) -> np.ndarray:
        return np.zeros_like(y0)
