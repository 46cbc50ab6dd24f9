"""Boosted trees for what no box or product expresses, as one more column of the features.

Two halves of the rows each grow trees on a score, and each row's value comes from the other half.
So the column is free of that row's own noise, and g may weigh it like any other. A new row gets the
mean of the two. They are independent, so their disagreement measures the error of the trees.
"""

from dataclasses import dataclass

import lightgbm
import numpy as np

from econml_cqc._nuisance.additive import tree_settings
from econml_cqc._numeric.trees import Trees, on_own_thread, train_trees

_SETTINGS = {
    "objective": "l2",
    "learning_rate": 0.15,
    "max_bin": 63,
    "lambda_l2": 10.0,
    "extra_trees": True,
}
"""Random thresholds let trees into a pattern that no single column shows."""
_MOST_ROUNDS, _PATIENCE = 400, 30
_ROWS_PER_LEAF = 30
"""In units of the mean weight: a leaf's value is then good to a fifth of a score's noise."""
_ROOT_ROWS_PER_LEAF, _LEAVES = 6, (6, 48)
"""A tree has √n/6 leaves, so that both their number and their rows grow. Conventional."""


@dataclass(frozen=True)
class Boosted:
    halves: tuple[Trees, ...]
    error: float
    """The standard deviation of one half's predictions round what the two share."""

    def __call__(self, features: np.ndarray, stretch: int = 0) -> np.ndarray:
        """(n,). A `stretch` of 1 or −1 moves it up or down by its error."""
        given = features[:, : self.halves[0].num_feature()]
        return np.mean([_predict(trees, given) for trees in self.halves], 0) + stretch * self.error


def boost_score(
    features: np.ndarray,
    score: np.ndarray,
    weight: np.ndarray,
    cluster: np.ndarray | None,
    seed: int,
) -> tuple[Boosted, np.ndarray]:
    """Trees for f, where the score has mean weight·f(x); and their out-of-fold values."""
    unit = np.arange(len(score)) if cluster is None else np.unique(cluster, return_inverse=True)[1]
    first = (np.random.default_rng(seed).permutation(unit.max() + 1) % 2 == 0)[unit]
    label, weight = score / weight / np.std(score / np.sqrt(weight)), weight / weight.mean()
    settings = {
        **_SETTINGS,
        **tree_settings(seed),
        "num_leaves": int(np.clip(np.sqrt(len(score)) / _ROOT_ROWS_PER_LEAF, *_LEAVES)),
        "min_sum_hessian_in_leaf": _ROWS_PER_LEAF,
    }

    def grow(own: np.ndarray) -> Trees:
        rows = lightgbm.Dataset(features[own], label[own], weight=weight[own])
        check = rows.create_valid(features[~own], label[~own], weight=weight[~own])
        stop = lightgbm.early_stopping(_PATIENCE, verbose=False)
        return train_trees(settings, rows, _MOST_ROUNDS, [check], callbacks=[stop])

    halves = grow(first), grow(~first)
    one, other = (_predict(trees, features) for trees in halves)
    error = np.sqrt(np.average((one - other) ** 2, weights=weight) / 2)
    return Boosted(halves, float(error)), np.where(first, other, one)


def _predict(trees: Trees, features: np.ndarray) -> np.ndarray:
    return on_own_thread(trees.predict, features, num_threads=1)
