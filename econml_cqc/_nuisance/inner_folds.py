"""Clusters in the cross-validation that a user's model runs for itself.

Few such models take `groups`, so they are handed their folds as a list, as EconML does.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from sklearn.compose import ColumnTransformer, TransformedTargetRegressor
from sklearn.ensemble import VotingClassifier, VotingRegressor
from sklearn.feature_selection import SelectFromModel
from sklearn.linear_model import RidgeCV
from sklearn.model_selection import KFold, StratifiedKFold
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import FeatureUnion, Pipeline
from sklearn.preprocessing import TargetEncoder
from sklearn.utils.multiclass import type_of_target

from econml_cqc._nuisance.wrappers import is_frozen

DEFAULT_FOLDS = 5


@dataclass(frozen=True)
class ShuffledFolds:
    """The folds that a `TargetEncoder` makes from a number, but with a seed."""

    n_splits: int
    seed: int
    target_type: str

    def split(self, X: Any, y: Any, groups: Any = None) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        classes = self.target_type != "continuous" and type_of_target(y) != "continuous"
        splitter = StratifiedKFold if classes else KFold
        return splitter(self.n_splits, shuffle=True, random_state=self.seed).split(X, y)

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        return self.n_splits


@contextmanager
def keeping_clusters_whole(
    model: Any, data: Any, label: np.ndarray, cluster: np.ndarray | None
) -> Iterator[None]:
    """Within this block, `model` splits these rows between clusters only."""
    changed = []
    if cluster is not None:
        for part in _given_every_row(model):
            if hasattr(part, "cv") and (folds := _folds(part, data, label, cluster)):
                changed.append((part, part.cv))
                part.cv = folds
    try:
        yield
    finally:
        for part, cv in changed:
            part.cv = cv


def reads_groups(splitter: Any) -> bool:
    """scikit-learn's splitters say whether they do, and the others warn if given any."""
    if not type(splitter).__module__.startswith("sklearn."):
        return True
    return bool(splitter.get_metadata_routing().consumes("split", ["groups"]))


def _folds(model: Any, data: Any, label: np.ndarray, cluster: np.ndarray) -> list | None:
    cv = model.cv
    if isinstance(cv, ShuffledFolds):
        return _dealt(label, cluster, cv.n_splits)
    if hasattr(cv, "split") and not isinstance(cv, str):
        return list(cv.split(data, label, cluster)) if reads_groups(cv) else None
    # Only these libraries' models are known to take a list wherever they take a number.
    known = type(model).__module__.startswith(("sklearn.", "econml."))
    if not known or isinstance(model, TargetEncoder) or not isinstance(cv, Integral | None):
        return None
    if cv is None and isinstance(model, RidgeCV):
        return None  # it solves for leave-one-out directly, and has no folds
    return _dealt(label, cluster, DEFAULT_FOLDS if cv is None else int(cv))


def _dealt(label: np.ndarray, cluster: np.ndarray, n_splits: int) -> list | None:
    """Folds of whole clusters, if there are two clusters or more."""
    unit = np.unique(cluster, return_inverse=True)[1]
    count = min(n_splits, unit.max() + 1)
    if count < 2:
        return None
    # Dealing the clusters in the order of their mean label stratifies the folds.
    codes = label if label.dtype.kind in "iuf" else np.unique(label, return_inverse=True)[1]
    order = np.argsort(np.bincount(unit, codes) / np.bincount(unit), kind="stable")
    fold = (np.argsort(order) % count)[unit]
    return [(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in range(count)]


def _given_every_row(model: Any) -> Iterator[Any]:
    """The model, and those of its parts that are fitted on the same rows in the same order."""
    if is_frozen(model):
        return
    yield model
    parts = []
    if isinstance(model, Pipeline):
        resamples = any(hasattr(step, "fit_resample") for _, step in model.steps)
        parts = [] if resamples else [step for _, step in model.steps]
    elif isinstance(model, VotingClassifier | VotingRegressor):
        parts = [member for _, member in model.estimators]
    elif isinstance(model, ColumnTransformer):
        parts = [entry[1] for entry in model.transformers]
    elif isinstance(model, FeatureUnion):
        parts = [entry[1] for entry in model.transformer_list]
    elif isinstance(model, SelectFromModel | OneVsRestClassifier):
        parts = [model.estimator]
    elif isinstance(model, TransformedTargetRegressor):
        parts = [model.regressor]
    for part in parts:
        yield from _given_every_row(part)
