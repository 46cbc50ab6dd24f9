"""Gradient boosting on the DR loss."""

from dataclasses import dataclass, replace
from typing import cast

import lightgbm
import numpy as np

from econml_cqc._nuisance.additive import tree_settings
from econml_cqc._numeric.trees import Trees, on_own_thread
from econml_cqc._rows.store import InMemory
from econml_cqc._scores.objective import Objective
from econml_cqc.models.base import Form
from econml_cqc.models.boosting import BoostedForm, Boosting, tree_inputs
from econml_cqc.models.curves import CurveForm
from econml_cqc.solvers.adaptive import pilot_of, solve_adaptively
from econml_cqc.solvers.base import Solution, Solver

_PATIENCE = 20
_HELD_OUT_ONE_IN, _POINTS = 4, 4
_DENSITY_RANGE = 3, 10
"""A row's curvature is held between a third of a typical one and ten times it."""
_LEAF_ROWS, _SPLIT_CHI_SQUARE = (10, 2000), 6
"""A leaf has √n rows, and a split must stand out by 2.4 standard errors. All conventional."""


@dataclass(frozen=True)
class GradientBoosting(Solver):
    model: Boosting

    def solve(
        self, form: Form, objective: Objective, penalty: np.ndarray, rng: np.random.Generator
    ) -> Solution:
        boosted, solution = on_own_thread(
            boost, self.model, cast(CurveForm, form), replace(objective, barrier=None), rng
        )
        return replace(solution, form=boosted)


def boost(
    model: Boosting,
    base: CurveForm,
    objective: Objective,
    rng: np.random.Generator,
) -> tuple[BoostedForm, Solution]:
    """Trees on the smooth fit or on a constant shift, whichever does better on held-out rows."""
    unit = np.arange(len(objective)) if objective.cluster is None else objective.cluster
    held_out = (rng.permutation(unit.max() + 1) % _HELD_OUT_ONE_IN == 0)[unit]
    seed = int(rng.integers(2**31))
    sparse = objective.redraw(_POINTS, rng)

    def starts(rows: np.ndarray | slice) -> list[np.ndarray]:
        part = objective.take(rows)
        smooth = solve_adaptively(base, part, pilot_of(base, part, rng), rng).theta
        g = base.forward(smooth, part.rows, part.points)[0]
        shift = np.zeros_like(smooth)
        shift[0] = np.median(g - part.points)
        return [smooth, shift]

    train, check = (_Rows(base, sparse.take(r)) for r in (~held_out, held_out))
    paths = [
        _grow(model, train, theta, model.max_rounds, seed, check)[1] for theta in starts(~held_out)
    ]
    best = int(np.argmin([min(path) for path in paths]))
    theta, rounds = starts(slice(None))[best], int(np.argmin(paths[best]))
    trees, _ = _grow(model, _Rows(base, sparse), theta, rounds, seed)
    problem = None
    if rounds == model.max_rounds:
        problem = (
            f"Boosting was still improving at max_rounds={rounds}. Raise it, or the learning "
            "rate, in model_final=Boosting(...)."
        )
    return BoostedForm(base, trees), Solution(
        theta, np.array(paths[best]), "held-out loss", problem
    )


class _Rows:
    def __init__(self, base: CurveForm, objective: Objective) -> None:
        self.base, self.objective = base, replace(objective, store=InMemory())
        self.inputs = tree_inputs(objective.rows, objective.points)

    def start(self, theta: np.ndarray) -> np.ndarray:
        return self.base.forward(theta, self.objective.rows, self.objective.points)[0]


def _grow(
    model: Boosting,
    train: _Rows,
    theta: np.ndarray,
    rounds: int,
    seed: int,
    check: _Rows | None = None,
) -> tuple[lightgbm.Booster, list[float]]:
    objective, start = train.objective, train.start(theta)
    # Each row's mean density: constant over the rounds, and true to the row's own spread.
    density = objective.treated.densities(objective.plug_in(), objective.narrowest_window)[0]
    by_row = density.mean(axis=1) / np.maximum(objective.treated.target_weight, 1e-300)
    typical = np.median(by_row[by_row > 0])
    limits = typical / _DENSITY_RANGE[0], typical * _DENSITY_RANGE[1]
    by_row = np.where(by_row > 0, np.clip(by_row, *limits), typical)
    hessian = np.repeat(by_row * objective.mass, start.shape[1])

    def derivatives(added: np.ndarray, _: object) -> tuple[np.ndarray, np.ndarray]:
        return objective.derivative(start + added.reshape(start.shape)).ravel(), hessian

    settings = {
        "objective": "none",
        "learning_rate": model.learning_rate,
        "num_leaves": model.num_leaves,
        "min_data_in_leaf": start.shape[1] * int(np.clip(np.sqrt(len(start)), *_LEAF_ROWS)),
        "feature_pre_filter": False,
        # A split must stand out from the noise of h, or it only adds variance.
        "min_gain_to_split": _SPLIT_CHI_SQUARE
        * np.sum(derivatives(0 * hessian, 0)[0].reshape(start.shape).sum(1) ** 2)
        / hessian.sum(),
        **tree_settings(seed),
    }
    trees = lightgbm.Booster(settings, lightgbm.Dataset(train.inputs, params=settings))
    path: list[float] = []
    if check is not None:
        g = check.start(theta)
        path.append(check.objective.row_losses(g, np.zeros(len(g))).mean())
    for done in range(rounds):
        if trees.update(fobj=derivatives):
            break
        if check is not None:
            latest = trees.predict(check.inputs, start_iteration=done, num_threads=1)
            g = g + np.reshape(latest, g.shape)
            path.append(check.objective.row_losses(g, np.zeros(len(g))).mean())
            if len(path) - np.argmin(path) > _PATIENCE:
                break
    return Trees(model_str=trees.model_to_string()), path
