"""One sequence of boosted trees: how long to grow it, and on which columns."""

from dataclasses import dataclass, replace

import lightgbm
import numpy as np
from scipy.special import expit

from econml_cqc._nuisance.additive import tree_settings
from econml_cqc._nuisance.interactions import Interactions
from econml_cqc._nuisance.logistic import LEAST_VARIANCE
from econml_cqc._numeric.trees import train_trees

_MOST_ROUNDS = 300
"""Bounds the time to fit and to predict."""
_SETTINGS = {
    # Small leaves find steps in rare groups; the ridge, worth five rows, steadies them.
    "min_data_in_leaf": 4,
    "lambda_l2": 5.0,
    # Binning is most of the time of a short run. These leave some 50 rows to place each edge.
    "max_bin": 63,
    "bin_construct_sample_cnt": 4000,
}
_ROOT_ROWS_PER_LEAF, _LEAVES = 7, (6, 31)
"""Larger data can pay for deeper interactions, up to LightGBM's usual 31 leaves."""


@dataclass(frozen=True)
class Task:
    """Rows to learn from. `objective` is "l2" for a mean, or "binary" for log odds."""

    objective: str
    features: np.ndarray
    label: np.ndarray
    weight: np.ndarray

    def losses(self, prediction: np.ndarray) -> np.ndarray:
        """(n,): each row's weighted squared error, or log loss."""
        if self.objective == "binary":
            return self.weight * (np.logaddexp(0, prediction) - self.label * prediction)
        return self.weight * (self.label - prediction) ** 2

    def linearised(self, prediction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The working residuals and weights of a Newton step from `prediction`, each (n,)."""
        if self.objective != "binary":
            return self.label - prediction, self.weight
        chance = expit(prediction)
        variance = np.maximum(chance * (1 - chance), LEAST_VARIANCE)
        return (self.label - chance) / variance, self.weight * variance


@dataclass(frozen=True)
class Boosting:
    """The settings of a sequence of trees, and once it is `grown`, the trees."""

    seed: int
    learning_rate: float
    columns: np.ndarray
    rounds: int = 0
    trees: lightgbm.Booster | None = None
    found: Interactions | None = None
    """Products that the trees see as further columns."""

    def tuned(
        self,
        task: Task,
        held_out: np.ndarray,
        offset: np.ndarray,
        patience: int,
        most: int = _MOST_ROUNDS,
    ) -> "Boosting":
        """Grown on the other rows, until `patience` rounds have not lowered the held-out loss."""
        features = self._own(task.features)

        def part(rows: np.ndarray) -> dict:
            given = {"label": task.label, "weight": task.weight, "init_score": offset}
            return {name: own[rows] for name, own in (given | {"data": features}).items()}

        train = lightgbm.Dataset(**part(~held_out))
        # These trees are never stored, so they need not be written out and parsed again.
        trees = train_trees(
            self._settings(task.objective, int(np.sum(~held_out))),
            train,
            most,
            [train.create_valid(**part(held_out))],
            callbacks=[lightgbm.early_stopping(patience, verbose=False)],
            keep_training_booster=True,
        )
        return replace(self, rounds=max(trees.best_iteration, 1), trees=trees)

    def grown(self, task: Task, offset: np.ndarray) -> "Boosting":
        """With `rounds` trees fitted to what `offset` leaves."""
        features = self._own(task.features)
        rows = lightgbm.Dataset(features, task.label, weight=task.weight, init_score=offset)
        settings = self._settings(task.objective, len(features))
        return replace(self, trees=train_trees(settings, rows, self.rounds))

    def gains(self) -> np.ndarray:
        """(columns,): the fall in training loss from the splits on each."""
        assert self.trees is not None
        return self.trees.feature_importance("gain")

    def __call__(self, features: np.ndarray) -> np.ndarray:
        """(n,): what the trees add to their offset."""
        assert self.trees is not None
        return np.asarray(self.trees.predict(self._own(features), raw_score=True, num_threads=1))

    def _own(self, features: np.ndarray) -> np.ndarray:
        whole = len(self.columns) == features.shape[1]
        own = features if whole else features.take(self.columns, axis=1)
        return np.hstack([own, self.found(features)]) if self.found else own

    def _settings(self, objective: str, n_rows: int) -> dict:
        return {
            "objective": objective,
            "learning_rate": self.learning_rate,
            "num_leaves": int(np.clip(np.sqrt(n_rows) / _ROOT_ROWS_PER_LEAF, *_LEAVES)),
            **_SETTINGS,
            **tree_settings(self.seed),
        }
