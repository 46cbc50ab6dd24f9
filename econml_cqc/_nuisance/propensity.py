"""The default propensity model: logistic, with curves and trees only where the data ask."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

from econml_cqc._nuisance.additive import Additive, Terms, slopes_prior
from econml_cqc._nuisance.boosting import Task
from econml_cqc._nuisance.budget import fitting_rows, selection_rows
from econml_cqc._nuisance.logistic import fit_logistic, logistic_likelihood
from econml_cqc._nuisance.scaler import Scaler
from econml_cqc._nuisance.stacking import Stack, choose_stack, has_rows_for_trees
from econml_cqc._nuisance.weights import design_effect, hold_out, scaled_to_information
from econml_cqc._numeric.arrays import sample_rows

_SHAPES_PER_CURVE = 6
"""A binary label says too little to resolve more."""
_TERM_SCALE = 0.7
"""The prior size of a term that matters: it doubles the odds in one standard deviation."""
_WEAKEST_INDEX, _PUREST_INDEX = 0.2, 0.95
"""A direction with less slope than the first confounds little. One with more than the second
share of its length in a single column is that column, which can have a curve already."""
_MOST_INDEXES = 2
_LEAST_ARM_SHARE = 0.1
"""Of a subsample, so that a rare arm is seen."""


@dataclass(frozen=True)
class _Odds:
    """The chosen model of one arm's log odds against the baseline arm."""

    terms: Terms
    start: np.ndarray
    design_effect: float
    stack: Stack | None = None


@dataclass(frozen=True, repr=False)
class AutoPropensity:
    """A multinomial logit, fitted as each arm against the largest."""

    scaler: Scaler
    choices: tuple[_Odds, ...]
    seed: int
    log_odds: tuple[Additive, ...] = ()
    arms: tuple[int, ...] = ()
    """The baseline arm, then the arm of each choice. Empty if they are in their own order."""

    @classmethod
    def select(
        cls,
        covariates: np.ndarray,
        arm: np.ndarray,
        weight: np.ndarray,
        seed: int,
        cluster: np.ndarray | None = None,
    ) -> "AutoPropensity":
        """Choose the model's form once; `fitted` then estimates it on each fold."""
        arms = tuple(arms_by_size(arm).tolist())
        rows, weight = _balanced_sample(arm, weight, selection_rows(len(arm)), seed)
        covariates, arm = covariates.take(rows, axis=0), arm[rows]
        # Log odds that ran on along a long tail would give its few rows enormous weights.
        scaler = Scaler.build(covariates).winsorising(covariates)
        pairs = [
            slice(None) if len(arms) == 2 else (arm == arms[0]) | (arm == other)
            for other in arms[1:]
        ]
        clusters = [None if cluster is None else cluster[rows][pair] for pair in pairs]

        def additive_under(scaler: Scaler) -> list[tuple[Task, _Odds]]:
            data = scaler(covariates)
            return [
                _choose_terms(data[pair], 1.0 * (arm[pair] != arms[0]), weight[pair], own)
                for pair, own in zip(pairs, clusters, strict=True)
            ]

        additive, richer = additive_under(scaler), scaler
        for (task, odds), own in zip(additive, clusters, strict=True):
            residual, curvature = task.linearised(odds.terms.model(odds.start)(task.features))
            richer = (
                richer.with_products(task.features, residual * curvature, curvature, own) or richer
            )
        if richer is not scaler:
            scaler, additive = richer, additive_under(richer)
        choices = [
            _with_trees(odds, task, own, seed)
            for (task, odds), own in zip(additive, clusters, strict=True)
        ]
        return cls(scaler, tuple(choices), seed, arms=arms)

    def fitted(
        self, covariates: np.ndarray, arm: np.ndarray, weight: np.ndarray
    ) -> "AutoPropensity":
        rows, weight = _balanced_sample(arm, weight, fitting_rows(len(arm)), self.seed)
        data, arm = self.scaler(covariates.take(rows, axis=0)), arm[rows]
        baseline, *others = self.arms or range(len(self.choices) + 1)
        models, choices = [], []
        for other, choice in zip(others, self.choices, strict=True):
            pair = slice(None) if len(others) == 1 else (arm == baseline) | (arm == other)
            label = 1.0 * (arm[pair] == other)
            own_weight = scaled_to_information(weight[pair]) / choice.design_effect
            design = choice.terms.design(data[pair])
            found = fit_logistic(design, label, own_weight, choice.terms.covariance, choice.start)
            models.append(choice.terms.model(found))
            task = Task("binary", data[pair], label, own_weight)
            stack = choice.stack and choice.stack.grown(task, design @ found)
            choices.append(replace(choice, stack=stack))
        return replace(self, choices=tuple(choices), log_odds=tuple(models))

    def predict_proba(self, covariates: np.ndarray) -> np.ndarray:
        data = self.scaler(covariates)
        log_odds = np.zeros((len(self.choices) + 1, len(data)))
        others = self.arms[1:] or range(1, len(log_odds))
        for other, choice, model in zip(others, self.choices, self.log_odds, strict=True):
            log_odds[other] = choice.stack(data, model(data)) if choice.stack else model(data)
        return softmax(log_odds, axis=0).T

    def indexes(self) -> np.ndarray:
        """(columns, k): the directions along which the arms differ, if no one column is one."""
        choices = self.choices[:_MOST_INDEXES]
        slopes = np.column_stack([c.start[1 : 1 + self.scaler.width] for c in choices])
        length, largest = np.linalg.norm(slopes, axis=0), np.abs(slopes).max(axis=0, initial=0)
        mixed = (length > _WEAKEST_INDEX) & (largest < _PUREST_INDEX * length)
        return slopes[:, mixed] / length[mixed]

    def __repr__(self) -> str:
        forms = sorted({choice.terms.describe() for choice in self.choices})
        trees = max((choice.stack.rounds for choice in self.choices if choice.stack), default=0)
        return f"{forms[0]} logistic" + (f" + {trees} trees" if trees else "")


def arms_by_size(arm: np.ndarray) -> np.ndarray:
    """The arms in an order that ignores their labels: largest first, then first to appear."""
    counts = np.bincount(arm)
    return np.lexsort(([np.argmax(arm == k) for k in range(len(counts))], -counts))


def _balanced_sample(
    arm: np.ndarray, weight: np.ndarray, size: int, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """About `size` rows, drawn arm by arm, and weights that restore each arm's share."""
    if len(arm) <= size:
        return np.arange(len(arm)), weight
    rng, chosen, weights = np.random.default_rng(seed), [], []
    for members in (np.flatnonzero(arm == k) for k in arms_by_size(arm)):
        quota = max(size * len(members) // len(arm), int(_LEAST_ARM_SHARE * size))
        chosen.append(members[sample_rows(len(members), quota, rng)])
        weights.append(weight[chosen[-1]] * len(members) / len(chosen[-1]))
    return np.concatenate(chosen), np.concatenate(weights)


def _choose_terms(
    data: np.ndarray, label: np.ndarray, weight: np.ndarray, cluster: np.ndarray | None
) -> tuple[Task, _Odds]:
    """By the Laplace approximation at a linear fit. The task has the weights that were used."""
    inflation = design_effect(label, weight, cluster)
    weight = scaled_to_information(weight) / inflation
    offered = Terms.offer(data, label, weight, _SHAPES_PER_CURVE)
    design, d = offered.design(data), data.shape[1]
    start = np.zeros(design.shape[1])
    prior = slopes_prior(d)
    start[: d + 1] = fit_logistic(design[:, : d + 1], label, weight, prior, start[: d + 1])
    by_term = offered.design_effects(design, label, weight, cluster) / inflation
    likelihood = logistic_likelihood(design, label, weight, start)
    terms, kept = offered.select(*likelihood, _TERM_SCALE, by_term)
    found = fit_logistic(design[:, kept], label, weight, terms.covariance, start[kept])
    return Task("binary", data, label, weight), _Odds(terms, found, inflation)


def _with_trees(odds: _Odds, task: Task, cluster: np.ndarray | None, seed: int) -> _Odds:
    held_out = hold_out(len(task.label), cluster, seed)
    if not (odds.terms.n_columns and has_rows_for_trees(held_out)):
        return odds
    design, train = odds.terms.design(task.features), ~held_out
    known = design[train], task.label[train], task.weight[train]
    trial = fit_logistic(*known, odds.terms.covariance, odds.start)
    group = np.zeros(len(design), dtype=np.intp)
    chosen = choose_stack(task, design @ trial, held_out, group, cluster, seed)
    return replace(odds, stack=chosen[0] if chosen else None)
