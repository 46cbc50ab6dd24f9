"""One run of the final stage: a model, a solver and an objective give a fitted curve."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from econml_cqc._designs.options import Options
from econml_cqc._nuisance import table as tables
from econml_cqc._nuisance.scale import OutcomeScale
from econml_cqc._numeric.arrays import NORMAL_DECILE_RANGE
from econml_cqc._rows import budgets
from econml_cqc._rows.store import WIDE_SHARD, RowStore
from econml_cqc._scores.cdf import CDFScore
from econml_cqc._scores.objective import Objective, Sampler
from econml_cqc._surface.features import Features, check_size
from econml_cqc.models import Boosting
from econml_cqc.models.average import AverageForm
from econml_cqc.models.base import Form, Setting
from econml_cqc.solvers import LBFGS, Newton
from econml_cqc.solvers.adaptive import PenalisedGMM
from econml_cqc.solvers.base import Solution, Solver
from econml_cqc.solvers.boosting import GradientBoosting
from econml_cqc.solvers.newton import variance_per_curvature

_MOST_TIES, _LARGE_TIE = 4, 0.03
"""Ties that hold this share of the test points get parameters of their own. Conventional."""


@dataclass(frozen=True)
class Curve:
    """A fitted map between two standardised scales."""

    form: Form
    theta: np.ndarray

    def __call__(self, features: np.ndarray, y0: np.ndarray) -> np.ndarray:
        y0 = tables.as_points(y0, len(features))
        return self.form.predict(self.theta, self.form.encode(features), y0)


@dataclass(frozen=True)
class Solved:
    form: Form
    solution: Solution
    objective: Objective
    penalty: np.ndarray | None = None
    """If set, the solution minimises the loss with this ridge, and the form is linear."""

    @property
    def curve(self) -> Curve:
        return Curve(self.form, self.solution.theta)

    @property
    def pruned_curve(self) -> Curve:
        """Without the terms that are too small to matter."""
        if (selection := self.solution.selection) is None:
            return self.curve
        return Curve(self.form, selection.form.pruned(self.solution.theta, selection.sensitivity))


def make_objective(
    scores: tuple[CDFScore, CDFScore],
    mass: np.ndarray,
    features: np.ndarray,
    sampler: Sampler,
    n_points: int,
    cluster: np.ndarray | None,
    store: RowStore,
    rng: np.random.Generator,
) -> Objective:
    positions, seed = np.arange(len(features)), int(rng.integers(2**31))

    def draw(rows: np.ndarray) -> np.ndarray:
        points = sampler(rows, n_points, np.random.default_rng([seed, rows[0]]))
        return np.require(points, float, ["C", "W"])

    points = store.stack(draw, positions)
    target = store.stack(lambda score, at: score.cdf(at), scores[0], points)
    return Objective(
        untreated=scores[0],
        treated=scores[1],
        rows=features,
        mass=mass,
        points=points,
        target=target,
        positions=positions,
        sampler=sampler,
        cluster=cluster,
        store=store,
    )


def solve(
    objective: Objective,
    options: Options,
    features: Features,
    scale: OutcomeScale,
    rng: np.random.Generator,
) -> Solved:
    """`objective.rows` holds the features, and `scale` is that of the test points."""
    form = options.model.build(_setting(objective, features, scale, rng))
    check_size(len(form.start))
    objective = replace(objective, rows=encode(form, objective.rows, objective.store))
    if options.penalty != 0:
        seen = objective.treated.high[objective.treated.inverse_weight > 0]
        # In a long tail the true g passes the last outcome seen, and must be left free to.
        margin = np.ptp(seen)
        objective = replace(objective, barrier=(seen.min() - margin, seen.max() + margin))

    strength = variance_per_curvature(objective) if options.penalty is None else options.penalty
    penalty = strength * form.ridge
    solver = _choose_solver(options, form)
    found = solver.solve(form, objective, penalty, rng)
    if not np.isfinite(found.theta).all():
        raise ValueError(
            f"The final stage diverged with solver={solver!r}. Use a smaller step, or "
            "solver='auto' with penalty='auto'."
        )
    exact = solver.minimises_loss and form.linear_in_theta
    objective = replace(objective, barrier=None) if found.selection else objective
    return Solved(found.form or form, found, objective, penalty if exact else None)


def _choose_solver(options: Options, form: Form) -> Solver:
    if options.solver is not None:
        return options.solver
    if options.model.has_trees:
        return GradientBoosting(cast(Boosting, options.model))
    if form.prior is not None and options.penalty is None:
        return PenalisedGMM()
    return Newton() if form.linear_in_theta else LBFGS()


def average(parts: list[Solved]) -> Solved:
    """The mean of fits on separate folds, with the path and any problem of the first."""
    thetas = [part.solution.theta for part in parts]
    form = AverageForm([part.form for part in parts], [len(theta) for theta in thetas])
    first = parts[0].solution
    problem = next((part.solution.problem for part in parts if part.solution.problem), None)
    solution = Solution(np.concatenate(thetas), first.path, first.path_label, problem)
    return Solved(form, solution, parts[0].objective)


def encode(form: Form, features: np.ndarray, store: RowStore) -> np.ndarray:
    if np.shares_memory(form.encode(features[:1]), features):
        return form.encode(features)
    return store.stack(form.encode, features, size=WIDE_SHARD)


def _setting(
    objective: Objective, features: Features, scale: OutcomeScale, rng: np.random.Generator
) -> Setting:
    part = objective.take(objective.store.spaced_sample(objective.mass, budgets.SETTING))
    spreads = [
        np.average(
            np.diff(tables.quantile(score.table, np.array([0.1, 0.9])))[:, 0], None, part.mass
        )
        for score in (part.untreated, part.treated)
    ]
    ties = np.column_stack([scale.bottoms, scale.tops])[~scale.isolated]
    share = np.array([np.mean((part.points > low) & (part.points <= high)) for low, high in ties])
    largest = np.argsort(-share, kind="stable")[: min(_MOST_TIES, np.sum(share > _LARGE_TIE))]
    return Setting(
        features=part.rows,
        test_points=part.points,
        plug_in=part.plug_in(),
        weight=part.mass,
        outcome_centre=scale.centre,
        outcome_scale=scale.scale,
        feature_centre=features.centre,
        feature_scale=features.scale,
        ties=ties[largest],
        n_rows=objective.n_rows,
        rng=rng,
        structure=features.structure,
        spread=max(float(np.mean(spreads)) / NORMAL_DECILE_RANGE, tables.LEAST_SPREAD),
        origin=float(scale.interval(np.zeros(1))[0][0]) if scale.capped else None,
    )
