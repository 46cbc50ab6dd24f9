"""Rerunning the analysis on simulated data whose comparator is known."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from econml_cqc.dowhy_plugin._analysis import Analysis, figure
from econml_cqc.dowhy_plugin._figures import draw_tolerance
from econml_cqc.dowhy_plugin._fitting import new_learner
from econml_cqc.dowhy_plugin._quiet import quietly
from econml_cqc.dowhy_plugin._refuters.base import Refutation, Refuter, Rerun
from econml_cqc.dowhy_plugin._refuters.cells import (
    EVERYONE,
    check_any_left,
    describe_left_out,
    levels_in_reach,
    locate,
    outcome_scale,
    shares_of_tolerance,
    split_rows,
)
from econml_cqc.dowhy_plugin._refuters.worlds import Draw, World

_LEVELS = np.array([0.1, 0.3, 0.5, 0.7, 0.9])
_MOST_ROWS = 5000
_FEWEST_ROWS = 30
# Every regularised estimator has some bias, and enough simulations would detect it. So the null
# hypothesis allows a share of one estimate's own noise, plus a share of the outcome's spread.
_NOISE_ALLOWED = 0.5
_SPREAD_ALLOWED = 0.05
# Closer to the horizon, a fit answers only where it errs downward, which would look like bias.
_NEAR_HORIZON = 0.9
# A cell is checked if this share of it has an answer in every simulation.
_LEAST_ANSWERED = 0.25
_NUISANCE_MODELS = (
    "model_propensity",
    "model_distribution",
    "model_censoring",
    "model_instrument",
    "model_missing",
)


class SimulationRefuter(Refuter):
    """Refutes when the fitted surface misses the known one, on average over the simulations."""

    default_simulations = 20
    fewest_simulations = 2

    def _compare(
        self, world: World, rng: np.random.Generator, title: str, claims: tuple[str, str]
    ) -> Refutation:
        """`claims` says what was found if the estimate stands, and if it falls."""
        analysis, roles = self.analysis, self.analysis.roles
        title += analysis.among()
        rows = np.flatnonzero(analysis.population())
        if len(rows) > _MOST_ROWS:
            rows = np.sort(rng.choice(rows, _MOST_ROWS, replace=False))
        frame = analysis.data.iloc[rows]
        groups = split_rows(frame[roles.modifiers], 2, [np.ones(len(rows), bool)], _FEWEST_ROWS)
        rerun = self._rerun(roles.outcome, analysis.query, roles.event)
        levels = levels_in_reach(analysis, _LEVELS)
        trial = _Trial(rerun, world, roles.features(frame), roles.weights(frame), groups, levels)
        runs = self._run(_simulate, trial, self._seeds(rng))
        fitted, truth = np.moveaxis(np.array(runs), 1, 0)

        every = pd.DataFrame(
            [(group, f"quantile {level:g}") for group in groups for level in levels]
            + [(EVERYONE, "the estimate")],
            columns=["group", "at"],
        )
        errors = fitted - truth
        # Only a horizon excuses a missing answer.
        kept = ~np.isnan(errors).any(axis=0) | (not analysis.has_horizon)
        check_any_left(kept)
        table, errors = every[kept].copy(), errors[:, kept]
        table["truth"], table["error"] = truth[:, kept].mean(axis=0), errors.mean(axis=0)
        table["noise"] = errors.std(axis=0, ddof=1)
        allowed = _SPREAD_ALLOWED * outcome_scale(analysis)[1]
        table["p_value"], excess = bias_p_values(errors, allowed)
        table["tolerance"] = bias_tolerances(errors, allowed, self.significance_level)
        worst = table.iloc[np.lexsort((table["error"].abs(), excess))[-1]]
        result, opening = self._judge(table["p_value"].min())
        verdict = (
            f"{opening}: {claims[result['is_statistically_significant']]} Over {len(runs)} "
            f"simulations, the clearest error in the effect on {roles.outcome} is "
            f"{figure(worst['error'])} ({locate(worst)}), where one estimate varies by "
            f"{figure(worst['noise'])}.{describe_left_out(len(table), len(every))}"
        )
        if not kept[-1]:
            verdict += " The estimate's own value is one of those left out."
        draw = partial(
            draw_tolerance,
            levels=levels,
            shares=shares_of_tolerance(table.combine_first(every), "error"),
            overall="the estimate",
            marked=worst["group"],
            title=f"{title}\n{opening}",
            xlabel=f"Quantile of {roles.outcome}{analysis.within()}",
            ylabel=f"Mean error in the effect on {roles.outcome}, over its tolerance",
        )
        return Refutation(
            self.estimate.value,
            float(fitted[:, -1].mean()),
            f"Refute: {title}",
            result=result,
            verdict=verdict,
            table=table.reset_index(drop=True),
            draw=draw,
        )

    def _reference_nuisances(self, rng: np.random.Generator) -> Any:
        """The default models' fit of every row: the user's own would hide their own faults."""
        analysis, learner = self.analysis, self.analysis.learner
        settings = learner.get_params(deep=False)
        models = [settings.get(name, "auto") for name in _NUISANCE_MODELS]
        default = all(isinstance(model, str) and model == "auto" for model in models)
        counted = np.count_nonzero(analysis.roles.weights(analysis.data))
        if (
            default
            and settings.get("gradient") != "ipw"
            and len(learner.nuisances_.rows) == counted
        ):
            return learner.nuisances_
        of_arms = {
            "model_final": "auto" if analysis.binary_values else "shift",
            "categories": list(learner.arms_),
            "missing_outcomes": learner.missing_outcomes,
        }
        reference = new_learner(
            analysis.roles,
            **({} if analysis.roles.is_dose else of_arms),
            allow_missing=learner.allow_missing,
            n_jobs=learner.n_jobs,
            random_state=int(rng.integers(2**31 - 1)),
            **({"horizon": analysis.horizon} if analysis.has_horizon else {}),
        )
        arguments = analysis.roles.fit_arguments(analysis.data)
        return quietly(reference.fit, **arguments, cache_values=True).nuisances_


def bias_p_values(errors: np.ndarray, allowed: float) -> tuple[np.ndarray, np.ndarray]:
    """Bonferroni p-values for each column of independent errors, and the t statistics.

    The null hypothesis is |mean| <= allowed + _NOISE_ALLOWED * standard deviation, at whose edge
    the statistic has a noncentral t distribution.
    """
    count, n_cells = errors.shape
    if not np.isfinite(errors).all():
        raise ValueError(
            "A simulation gave an effect that is not finite, so the analysis is unsound. Check "
            "the models in init_params, and `planted` if it was given."
        )
    excess = np.abs(errors.mean(axis=0)) - allowed
    statistic = excess / _noise(errors, allowed) * np.sqrt(count)
    # The mean may lie on either side, hence the 2.
    tail = 2 * stats.nct.sf(np.maximum(statistic, 0), count - 1, _NOISE_ALLOWED * np.sqrt(count))
    return np.minimum(n_cells * tail, 1.0), statistic


def bias_tolerances(errors: np.ndarray, allowed: float, level: float) -> np.ndarray:
    """For each column, the size of the mean error at which `bias_p_values` reaches `level`."""
    count, n_cells = errors.shape
    critical = stats.nct.isf(level / (2 * n_cells), count - 1, _NOISE_ALLOWED * np.sqrt(count))
    return allowed + critical * _noise(errors, allowed) / np.sqrt(count)


def _noise(errors: np.ndarray, allowed: float) -> np.ndarray:
    return np.maximum(errors.std(axis=0, ddof=1), 1e-6 * allowed)


@dataclass(frozen=True)
class _Trial:
    rerun: Rerun
    world: World
    X: pd.DataFrame | None
    weights: np.ndarray
    groups: dict[str, np.ndarray]
    levels: np.ndarray


def _simulate(trial: _Trial, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The fitted and the true effect in each cell, and last those of the estimate itself."""
    rng = np.random.default_rng(seed)
    draw = trial.world.draw(rng)
    analysis = trial.rerun(draw.data, int(rng.integers(2**31 - 1)))

    asked = {"quantile": trial.levels[None, :], **analysis.arms}
    fitted = analysis.learner.effect(trial.X, **asked)
    y0 = analysis.learner.untreated_quantile(trial.X, **asked)
    truth = _true_effect(trial.world, trial.X, y0)
    left_out = np.zeros(y0.shape, bool)
    if analysis.has_horizon:
        late = y0 + np.maximum(truth, 0) > _NEAR_HORIZON * analysis.horizon
        left_out = late | np.isnan(fitted + truth)
    weights = trial.weights[:, None] * ~left_out

    def by_cell(surface: np.ndarray) -> np.ndarray:
        terms, means = weights * np.where(left_out, 0, surface), []
        for rows in trial.groups.values():
            total = weights[rows].sum(axis=0)
            enough = total >= _LEAST_ANSWERED * trial.weights[rows].sum()
            means.append(terms[rows].sum(axis=0) / np.where(enough, total, np.nan))
        return np.concatenate(means)

    true_value = _true_value(analysis, trial.world, draw)
    return np.append(by_cell(fitted), analysis.value), np.append(by_cell(truth), true_value)


def _true_effect(world: World, X: pd.DataFrame | None, y0: np.ndarray) -> np.ndarray:
    """NaN where y0 is, which a user's function is not asked to bear."""
    unknown = np.isnan(y0)
    if unknown.all():
        return y0
    return np.where(unknown, np.nan, world.effect(X, np.where(unknown, np.nanmax(y0), y0)))


def _true_value(analysis: Analysis, world: World, draw: Draw) -> float:
    roles, query, frame = analysis.roles, analysis.query, analysis.target.frame
    horizon = analysis.horizon
    if not query and not isinstance(analysis.target.units, pd.DataFrame):
        rows = analysis.population() & draw.compared
        effects = np.minimum(draw.treated, horizon) - np.minimum(draw.untreated, horizon)
        weights = roles.weights(analysis.data)
        if analysis.in_overlap:
            weights, scores = 0 * weights, analysis.row_models.scores(analysis.arm_indices, False)
            weights[analysis.learner.nuisances_.rows] = scores.mass
        return float(np.average(effects[rows], weights=weights[rows]))
    X = roles.features(frame)
    if "y0" in query:
        y0 = np.full((1 if X is None else len(X), 1), query["y0"])
    else:
        levels = np.array([query["quantile"]]) if query else (np.arange(100) + 0.5) / 100
        y0 = analysis.learner.untreated_quantile(X, quantile=levels[None, :], **analysis.arms)
    if query or not analysis.has_horizon:
        effects = _true_effect(world, X, y0)
    else:
        # A time past the horizon adds nothing to a restricted mean, unless g brings it back.
        capped = np.fmin(y0, horizon)
        effects = np.minimum(world.effect(X, capped), horizon - capped)
        effects[np.isnan(y0) & (effects < 0)] = np.nan
    return float(np.average(effects.mean(axis=1), weights=None if X is None else analysis.weights))
