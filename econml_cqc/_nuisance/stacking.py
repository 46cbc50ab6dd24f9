"""An additive model stacked with two sequences of boosted trees.

    prediction = a(z) + u · r(z) + v · (t(z) − a(z))

The additive model is a. The trees r are grown on its residuals, and find the interactions that it
left. The trees t are grown from a constant: they do better where little is additive, and they let
groups of rows, such as the arms, share their main effects. Each group has its own weights u and
v, which minimise the loss on rows that none of the three models was fitted to.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import lsq_linear

from econml_cqc._nuisance.boosting import Boosting, Task
from econml_cqc._nuisance.interactions import find_interactions
from econml_cqc._numeric.parallel import in_threads, map_threads

_FEWEST_TRAINING_ROWS, _FEWEST_HELD_OUT_ROWS = 150, 50
"""With fewer, no gain could be told from chance."""
_PROBE_RATE, _PROBE_PATIENCE, _PROBE_ROUNDS = 0.2, 5, 12
"""Long steps and little patience: the probe is all that additive data pay for."""
_RATE, _PATIENCE = 0.12, 15
"""Shorter steps for the trees that are kept. Shorter still would need more than their rounds."""
_LEAST_GAIN = {"l2": 0.02, "binary": 0.005}
"""The share of the held-out loss that trees must remove, as they multiply the time to fit.
Less of the squared error would narrow an interval by under 1%. A log loss is mostly irreducible."""
_PROBE_Z, _KEEP_Z = 1.0, 1.5
"""The standard errors by which they must remove it: to be tried in full, and to be kept."""
_PROMISING = 0.5
"""The part of that share which both probes, grown in full, must remove before the slower trial."""
_COLUMN_GAIN = 100.0
"""In units of the noise variance: about ten of the best splits that pure noise offers. Interactions
that are not yet learnt lend idle columns several. Chosen on `acic.py surfaces --seed 2026`."""
_LARGEST_WEIGHTS = (1.5, 1.0)
"""Trees that stopped early are shrunk, so u may pass 1. No weight on a(z) may be negative."""
_LEAST_WEIGHT = 0.1
"""Trees that get less in every group are not grown."""
_POOLED_ROWS = 50
"""A group's weights are drawn towards the common ones, which count as this many of its rows."""
_MOST_SCANNED_GROUPS = 12
"""The last features are the groups' indicators. With more groups, as an event study has, the scan
for products leaves them out: its time grows as the square of its columns."""


@dataclass(frozen=True)
class Stack:
    """The two sequences of trees, either of which may be absent, and their weights."""

    on_residuals: Boosting | None
    from_constant: Boosting | None
    weights: np.ndarray
    """(groups, 2): u and v."""
    constant: float

    @property
    def rounds(self) -> int:
        return sum(trees.rounds for trees in (self.on_residuals, self.from_constant) if trees)

    def planned(self) -> "Stack":
        """The settings of each sequence that has any weight, without its trees."""
        both = zip(
            (self.on_residuals, self.from_constant), map(np.any, self.weights.T), strict=True
        )
        plans = [replace(trees, trees=None) if trees and used else None for trees, used in both]
        return Stack(plans[0], plans[1], self.weights, self.constant)

    def grown(self, task: Task, additive: np.ndarray) -> "Stack":
        """With new trees, from these rows alone. `additive` is a(z) at them, (n,)."""
        constant = float(np.average(additive, weights=task.weight))
        return Stack(
            self.on_residuals and self.on_residuals.grown(task, additive),
            self.from_constant and self.from_constant.grown(task, np.full(len(additive), constant)),
            self.weights,
            constant,
        )

    def __call__(
        self, features: np.ndarray, additive: np.ndarray, group: np.ndarray | int = 0
    ) -> np.ndarray:
        """(n,): the stacked prediction."""
        return additive + np.sum(self.steps(features, additive) * self.weights[group], axis=1)

    def steps(self, features: np.ndarray, additive: np.ndarray) -> np.ndarray:
        """(n, 2): r(z), and t(z) − a(z)."""
        steps = np.zeros((len(additive), 2))
        if self.on_residuals:
            steps[:, 0] = self.on_residuals(features)
        if self.from_constant:
            steps[:, 1] = self.constant + self.from_constant(features) - additive
        return steps


def has_rows_for_trees(held_out: np.ndarray) -> bool:
    count = held_out.sum()
    return bool(count >= _FEWEST_HELD_OUT_ROWS and len(held_out) - count >= _FEWEST_TRAINING_ROWS)


def choose_stack(
    task: Task,
    additive: np.ndarray,
    held_out: np.ndarray,
    group: np.ndarray,
    cluster: np.ndarray | None,
    seed: int,
    threads: int = 1,
) -> tuple[Stack, np.ndarray] | None:
    """Choose the trees' columns, rounds and weights, if trees clearly help.

    Args:
        task: The n rows.
        additive: (n,): a(z), fitted without the held-out rows.
        held_out: (n,): a mask that splits no cluster.
        group: (n,): each row's group, counting from 0.
        cluster: (n,), or None for independent rows.
        seed: For LightGBM.
        threads: With two, both sequences of trees are tried at once.

    Returns:
        The stack, yet to be grown, and the predictions of its trial run, (n,). Or None.
    """
    judged = Task(task.objective, *(a[held_out] for a in (task.features, task.label, task.weight)))
    start, groups = additive[held_out], group[held_out]
    clusters = None if cluster is None else cluster[held_out]

    def helps(prediction: np.ndarray, z: float, share: float = 0.0) -> bool:
        losses = judged.losses(start), judged.losses(prediction)
        return _clear_gain(*losses, groups, clusters, z, share)

    def tuned(trees: Boosting, offset: np.ndarray, *limits: int) -> Boosting:
        return trees.tuned(task, held_out, offset, *limits)

    def stacked(trees: list[Boosting]) -> tuple[Stack, np.ndarray]:
        both = Stack(trees[0], trees[1], np.zeros((0, 2)), constant)
        steps = both.steps(judged.features, start)
        weights = _weights(steps, *judged.linearised(start), groups, group.max() + 1)
        weights = weights * (weights.max(axis=0) >= _LEAST_WEIGHT)
        return replace(both, weights=weights), start + np.sum(steps * weights[groups], axis=1)

    quick = Boosting(seed, _PROBE_RATE, np.arange(task.features.shape[1]))
    probe = tuned(quick, additive, _PROBE_PATIENCE, _PROBE_ROUNDS)
    # Trees are slow to enter a pure interaction. A first 0.6% can become half of the loss, so any
    # gain counts; and they may find none at all, so products are scanned too.
    train = ~held_out
    residual, weight = (values[train] for values in task.linearised(additive))
    n_groups = group.max() + 1
    scanned = slice(-n_groups if n_groups > _MOST_SCANNED_GROUPS else None)
    found = find_interactions(task.features[train, scanned], residual * weight, weight)
    if not (found or helps(start + probe(judged.features), _PROBE_Z)):
        return None
    constant = float(np.average(additive, weights=task.weight))
    flat, least = np.full(len(additive), constant), _LEAST_GAIN[task.objective]
    stopped = probe.rounds <= _PROBE_ROUNDS - _PROBE_PATIENCE
    probes = in_threads(
        threads,
        lambda: probe if stopped else tuned(quick, additive, _PROBE_PATIENCE),
        lambda: tuned(quick, flat, _PROBE_PATIENCE),
    )
    rough = stacked(probes)
    if not (found or helps(rough[1], 0.0, _PROMISING * least)):
        return None

    # Trees on the few columns that matter are faster, and as a rule more accurate. The additive
    # model keeps them all.
    gains, probed = np.maximum(*(t.gains() for t in probes)), start + probes[0](judged.features)
    noise = 1.0 if task.objective == "binary" else judged.losses(probed).mean()
    useful = np.flatnonzero(gains >= min(_COLUMN_GAIN * noise, gains.max()))
    careful = Boosting(
        seed, _RATE, np.union1d(useful, found.columns) if found else useful, found=found
    )
    trees = map_threads(lambda offset: tuned(careful, offset, _PATIENCE), (additive, flat), threads)
    # In few rows a column that matters only with another can fall short, and the probes do better.
    stack, on_held_out = min(stacked(trees), rough, key=lambda own: judged.losses(own[1]).sum())
    if not helps(on_held_out, _KEEP_Z, least):
        return None
    prediction = additive.copy()
    prediction[held_out] = on_held_out
    prediction[train] = stack(task.features[train], additive[train], group[train])
    return stack.planned(), prediction


def _weights(
    steps: np.ndarray, residual: np.ndarray, weight: np.ndarray, group: np.ndarray, n_groups: int
) -> np.ndarray:
    """(groups, 2): bounded least squares of the residuals (n,) on the steps (n, 2)."""
    weights = []
    for own in range(n_groups):
        root = np.sqrt(weight * ((group == own) + _POOLED_ROWS / len(group)))
        bounds = (0, np.array(_LARGEST_WEIGHTS))
        weights.append(lsq_linear(root[:, None] * steps, root * residual, bounds, "bvls").x)
    return np.array(weights)


def _clear_gain(
    before: np.ndarray,
    after: np.ndarray,
    group: np.ndarray,
    cluster: np.ndarray | None,
    z: float,
    share: float,
) -> bool:
    """Whether the rows' losses fall by that share and z standard errors; z + 1 in one group."""
    tests = [(np.full(len(group), True), z)] + [(group == own, z + 1) for own in np.unique(group)]
    for rows, bar in tests:
        gain = before[rows] - after[rows]
        errors = gain - gain.mean()
        if cluster is not None:
            errors = np.bincount(cluster[rows], errors)
        least = max(share * before[rows].sum(), bar * np.sqrt(errors @ errors))
        if len(gain) >= _FEWEST_HELD_OUT_ROWS and gain.sum() > least:
            return True
    return False
