"""Queries without the warnings that a plot makes needless."""

import warnings
from collections.abc import Callable
from typing import Any

import pandas as pd

from econml_cqc._queries.estimator import BaseCQC
from econml_cqc.exceptions import CQCWarning


def answers(query: Callable, rows: pd.DataFrame | None, **arguments: Any) -> Any:
    """A plot shows where there is no answer, so it need not warn of that too."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*cannot be answered", CQCWarning)
        return query(rows, **arguments)


def probe(query: Callable, rows: pd.DataFrame | None, **arguments: Any) -> Any:
    """A question of the plot's own. The user did not choose its levels, so gets no warning."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "A quantile ", CQCWarning)
        return answers(query, rows, **arguments)


def arms(learner: BaseCQC, pair: tuple[int, int]) -> dict[str, Any]:
    return {"T0": learner.arms_[pair[0]], "T1": learner.arms_[pair[1]]}
