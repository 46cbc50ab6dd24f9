"""`cqc_negative_control_refuter`: no effect on an outcome that the treatment cannot change."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from econml_cqc.dowhy_plugin._analysis import figure
from econml_cqc.dowhy_plugin._quiet import quietly
from econml_cqc.dowhy_plugin._refuters.base import Refutation, Refuter, Rerun
from econml_cqc.dowhy_plugin._refuters.cells import levels_in_reach
from econml_cqc.dowhy_plugin._refuters.moments import LEVELS, ScoredFrame, measure_gaps, row_scores


class NegativeControlRefuter(Refuter):
    """Runs the analysis on the column `negative_outcome`, and tests for any effect on it.

    The test pools `num_simulations` fits with different folds, so that it rests on no one split.
    The column is censored only if `negative_event` names an event of its own.
    """

    name = "cqc_negative_control_refuter"
    takes_doses = True
    default_simulations = 3
    own_options = ("negative_outcome", "negative_event")

    def _refute(self, rng: np.random.Generator) -> Refutation:
        analysis = self.analysis
        name: Any = self.options.get("negative_outcome")
        event = self.options.get("negative_event")
        data = analysis.data.copy(deep=False)
        data[name], binary = self._read(name, rng)
        if event is not None:
            data[event] = self._read_event(event)
        # y0 is in the units of the real outcome, and a binary outcome has no useful quantiles.
        query = {} if binary or "y0" in analysis.query else analysis.query
        rerun, seeds = self._rerun(name, query, event), self._seeds(rng)
        control = replace(
            analysis, roles=replace(analysis.roles, outcome=name, event=None), query=query
        )
        if event is not None:  # its own fit tells its horizon, and which ranks lie within it
            control = quietly(rerun, data, seeds[0])
        levels = levels_in_reach(control, LEVELS)
        runs = self._run(_score, (rerun, data, levels), seeds)
        value, mass, terms = (np.mean(part, axis=0) for part in zip(*runs, strict=True))
        scored = np.flatnonzero((mass != 0).any(axis=1))
        rows, terms = ScoredFrame(analysis, scored), terms[scored]
        mass = np.where(mass[scored] == 0, np.nan, mass[scored])  # beyond the horizon in every fit
        gaps = measure_gaps(rows, levels, mass, terms, terms, rng, self.significance_level)

        result, opening = self._judge(gaps.p_value)
        treatment = analysis.wording.assigned()[1]
        finding = (
            f"{treatment} appears to change {name}. If it cannot have, some confounding remains."
            if result["is_statistically_significant"]
            else f"{treatment} shows no effect on {name} beyond noise."
        )
        size = "beyond its horizon" if np.isnan(value) else figure(value)
        title = f"Use {name} as a negative control outcome{analysis.among()}"
        return Refutation(
            self.estimate.value,
            float(value),
            f"Refute: {title}",
            result=result,
            verdict=(
                f"{opening}: {finding} The {control.quantity()} is {size}. {gaps.describe_worst()}"
            ),
            table=gaps.table,
            draw=gaps.drawing(
                f"{title}\n{opening}", f"Quantile of untreated {name} given the covariates"
            ),
        )

    def _column(self, option: str, name: Any, wanted: str) -> pd.Series:
        roles, training = self.analysis.roles, self.analysis.data
        if not isinstance(name, str) or name not in self.data:
            shown = repr(name) if np.ndim(name) == 0 else f"a {type(name).__name__}"
            raise ValueError(
                f"{option}={shown} is not a column of the data. Name a column that {wanted}."
            )
        if name in (roles.outcome, roles.treatment, *roles.covariates):
            raise ValueError(
                f"{option}={name!r} is the outcome, the treatment or a variable that is "
                "adjusted for, so it cannot test the adjustment. Name another column."
            )
        if name in roles.columns.values():
            raise ValueError(
                f"{option}={name!r} is the estimate's own event or instrument. Name another column."
            )
        if name not in training and not self.data.index.equals(training.index):
            raise ValueError(
                f"{option}={name!r} comes with other rows than those of the fit. Estimate "
                "the effect again on data that hold it."
            )
        return training[name] if name in training else self.data[name]

    def _read_event(self, name: Any) -> Any:
        if self.analysis.roles.instrument is not None:
            raise ValueError(
                f"negative_event={name!r} does not work with 'iv.cqc', which has no form for "
                "censored times. Choose a negative_outcome that is not censored."
            )
        return self._column("negative_event", name, "is 1 where negative_outcome was seen").array

    def _read(self, name: Any, rng: np.random.Generator) -> tuple[Any, bool]:
        """The column's values, and whether it is binary."""
        roles, training = self.analysis.roles, self.analysis.data
        column = self._column("negative_outcome", name, f"{roles.treatment!r} cannot have changed")
        counted = column[roles.weights(training) > 0]
        if not pd.api.types.is_numeric_dtype(column) or counted.isna().any():
            raise ValueError(
                f"negative_outcome={name!r} has type {column.dtype} and {counted.isna().sum()} "
                "missing values. It must be numeric and complete: convert it, or estimate the "
                "effect on the rows that have it."
            )
        values = column.to_numpy(dtype=float, na_value=0.0)
        if counted.nunique() != 2:
            return values, False
        # The test is at quantiles, which need distinct values. Independent noise changes neither
        # the null hypothesis nor the average effect.
        gap = float(counted.max()) - float(counted.min())
        return values + gap * rng.uniform(-0.1, 0.1, len(values)), True


def _score(
    shared: tuple[Rerun, pd.DataFrame, np.ndarray], seed: int
) -> tuple[float, np.ndarray, np.ndarray]:
    """The estimate, and each row's weights and terms of F1(t) - F0(t)."""
    rerun, data, levels = shared
    analysis = rerun(data, seed)
    # With no effect the arms agree given X and W, so points and weights may depend on both.
    scoring, nuisances = row_scores(analysis, overlap=True), analysis.learner.nuisances_
    points = nuisances.quantile(analysis.arm_indices[0], levels[None, :])
    # Under cv="split" each fit scores other rows, so every row of the data gets a place.
    mass, terms = np.zeros((2, len(data), len(levels)))
    beyond = points > analysis.horizon
    mass[nuisances.rows] = np.where(beyond, 0, scoring.mass[:, None])
    terms[nuisances.rows] = np.where(beyond, 0, scoring.cdf(1, points) - scoring.cdf(0, points))
    return analysis.value, mass, terms
