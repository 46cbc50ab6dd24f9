"""The default model of an outcome's distribution given covariates.

    transform(Y) = index(z) + spread(z) · residual

The transform is linear or to normal scores; the spread is constant or modelled; the residual's
quantiles are pooled or vary with the index. The index is additive, and is stacked with trees
that the arms share where held-out rows show that they help.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import repeat

import numpy as np

from econml_cqc._nuisance.additive import Additive
from econml_cqc._nuisance.budget import fitting_rows, selection_rows
from econml_cqc._nuisance.forms import (
    DistributionForm,
    choose_form,
    pinball_loss,
    positive,
    relative_size,
)
from econml_cqc._nuisance.pooling import ArmRows, ArmTrees, choose_trees, grow_trees
from econml_cqc._nuisance.regression import Regression
from econml_cqc._nuisance.residuals import Residuals, Transform, count_bins, left_out_index
from econml_cqc._nuisance.scaler import Scaler
from econml_cqc._nuisance.weights import scaled_to_information, shuffled
from econml_cqc._numeric.arrays import sample_rows
from econml_cqc._numeric.parallel import map_threads

__all__ = ["AutoDistribution", "fit_arms", "pinball_loss", "select_arms"]

_MOST_OPTIMISM = 3.0
"""Guards the ratio where training residuals are all but zero."""


@dataclass(frozen=True, repr=False)
class AutoDistribution:
    scaler: Scaler
    transform: Transform
    index_choice: Regression
    spread_choice: Regression | None
    binned: bool
    optimism: float
    """How much wider residuals are on new rows than on the training rows."""
    seed: int
    losses: dict[str, float]
    """The held-out loss of each additive form."""
    index: Additive | None = None
    spread: Additive | None = None
    residuals: Residuals | None = None
    trees: ArmTrees | None = None

    @classmethod
    def select(
        cls,
        covariates: np.ndarray,
        outcome: np.ndarray,
        weight: np.ndarray,
        seed: int,
        cluster: np.ndarray | None = None,
        scaler: Scaler | None = None,
    ) -> "AutoDistribution":
        """Choose the model's form once; `fitted` then estimates it on each fold."""
        members = [np.arange(len(outcome))]
        return select_arms(covariates, members, outcome, weight, seed, cluster, scaler)[0]

    def fitted(
        self, covariates: np.ndarray, outcome: np.ndarray, weight: np.ndarray
    ) -> "AutoDistribution":
        return fit_arms([self], covariates, [np.arange(len(outcome))], outcome, weight)[0]

    def table(self, covariates: np.ndarray) -> np.ndarray:
        """The quantile table of these rows, on the learner's standardised scale."""
        if self.index is None or self.residuals is None:
            raise RuntimeError("This distribution model has been chosen but not fitted.")
        data = self.scaler(covariates)
        index = self.index(data) if self.trees is None else self.trees(data, self.index(data))
        spread = np.ones(len(data)) if self.spread is None else positive(self.spread(data))
        return self.residuals.table(index, spread, self.transform)

    def __repr__(self) -> str:
        rounds = self.trees.stack.rounds if self.trees else 0
        form = DistributionForm(self.transform, self.index_choice, self.spread_choice, self.binned)
        return form.describe(rounds)

    def _rows(
        self, positions: np.ndarray, data: np.ndarray, outcome: np.ndarray, weight: np.ndarray
    ) -> ArmRows:
        score = self.transform(outcome[positions])
        return ArmRows(positions, data, score, weight, self.index_choice, self.transform)

    def _with_residuals(self, rows: ArmRows, index: np.ndarray) -> "AutoDistribution":
        residual, spread = (rows.score - index) * self.optimism, None
        if self.binned:
            index = left_out_index(index, rows.score - residual, residual)
        if self.spread_choice is not None:
            spread = self.spread_choice.fit(rows.data, relative_size(residual), rows.weight)
            residual = residual / positive(spread(rows.data))
        n_bins = count_bins(len(index)) if self.binned else 1
        residuals = Residuals.build(index, residual, rows.weight, n_bins)
        return replace(self, spread=spread, residuals=residuals)


def select_arms(
    covariates: np.ndarray,
    members: Sequence[np.ndarray],
    outcome: np.ndarray,
    weight: np.ndarray,
    seed: int,
    cluster: np.ndarray | None = None,
    scaler: Scaler | None = None,
    threads: int = 1,
) -> list[AutoDistribution]:
    """Choose a form for each arm, and the trees that they share.

    Args:
        covariates: (n, columns).
        members: The positions of each arm's rows, increasing.
        outcome: (n,).
        weight: (n,).
        seed: For subsamples, held-out rows and trees.
        cluster: (n,), or None for independent rows.
        scaler: The covariates' scaler, if one has been built.
        threads: How many arms to work on at once.

    Returns:
        A model for each arm, for `fit_arms` to estimate.
    """
    samples = [_subsample(rows, selection_rows, seed) for rows in members]
    shared = scaler or Scaler.build(covariates[np.sort(np.concatenate(samples))])

    def choose(shared: Scaler, rows: np.ndarray) -> list[tuple[AutoDistribution, ArmRows]]:
        data, own_weight = shared(covariates.take(rows, 0)), scaled_to_information(weight[rows])
        clusters = None if cluster is None else cluster[rows]
        order = shuffled(len(rows), clusters, np.random.default_rng(seed))
        forms, losses = choose_form(
            data.take(order, 0),
            outcome[rows[order]],
            own_weight[order],
            None if clusters is None else clusters[order],
        )
        models = [AutoDistribution(shared, *form, more, seed, losses) for form, more in forms]
        return [(model, model._rows(rows, data, outcome, own_weight)) for model in models]

    best, linear = zip(*map_threads(partial(choose, shared), samples, threads), strict=True)
    if richer := _with_products(shared, [rows for _, rows in best], cluster):
        best, linear = zip(*map_threads(partial(choose, richer), samples, threads), strict=True)
    chosen = choose_trees([rows for _, rows in best], outcome, cluster, seed, threads)
    # What an additive model misses looks to it like long tails, for which it takes normal scores.
    # Once trees have learnt that part, the outcome's own scale may be the better one.
    if chosen and not all(model.transform.is_linear for model, _ in best):
        rival = choose_trees([rows for _, rows in linear], outcome, cluster, seed, threads)
        if rival and rival.error < chosen.error:
            best, chosen = linear, rival
    stacked = zip(chosen.uses, chosen.optimism, strict=True) if chosen else repeat((None, 1.0))
    return [
        replace(model, trees=trees, optimism=min(max(model.optimism * more, 1.0), _MOST_OPTIMISM))
        for (model, _), (trees, more) in zip(best, stacked, strict=False)
    ]


def fit_arms(
    models: Sequence[AutoDistribution],
    covariates: np.ndarray,
    members: Sequence[np.ndarray],
    outcome: np.ndarray,
    weight: np.ndarray,
) -> list[AutoDistribution]:
    """Estimate the models of one call of `select_arms` on these rows, given as they are there."""
    fitted, arms, indexes = [], [], []
    for model, own in zip(models, members, strict=True):
        rows = _subsample(own, fitting_rows, model.seed)
        data = model.scaler(covariates.take(rows, 0))
        arms.append(model._rows(rows, data, outcome, scaled_to_information(weight[rows])))
        additive = model.index_choice.fit(data, arms[-1].score, arms[-1].weight)
        fitted.append(replace(model, index=additive))
        indexes.append(additive(data))
    if uses := [model.trees for model in models if model.trees]:
        for k, trees in enumerate(grow_trees(arms, uses, indexes)):
            fitted[k], indexes[k] = replace(fitted[k], trees=trees), trees(arms[k].data, indexes[k])
    return list(map(AutoDistribution._with_residuals, fitted, arms, indexes))


def _with_products(
    scaler: Scaler, arms: list[ArmRows], cluster: np.ndarray | None
) -> Scaler | None:
    """The arms' residuals are scanned together, each in units of its own spread."""
    residuals = []
    for rows in arms:
        regression = rows.regression
        residual = rows.score - regression.terms.model(regression.start)(rows.data)
        residuals.append(np.clip(residual / regression.cutoff, -1, 1))
    data, weight, positions = (
        np.concatenate([getattr(rows, name) for rows in arms])
        for name in ("data", "weight", "positions")
    )
    clusters = None if cluster is None else cluster[positions]
    return scaler.with_products(data, weight * np.concatenate(residuals), weight, clusters)


def _subsample(rows: np.ndarray, budget: Callable[[int], int], seed: int) -> np.ndarray:
    return rows[sample_rows(len(rows), budget(len(rows)), np.random.default_rng(seed))]
