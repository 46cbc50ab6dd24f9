"""Parts of old fits' point predictions that no new fit has."""

from dataclasses import dataclass
from typing import Any

import lightgbm
import numpy as np

from econml_cqc._nuisance.additive import Additive


@dataclass(frozen=True)
class AdditiveWithTrees(Additive):
    """In format 1, trees were one more term of an additive model."""

    trees: lightgbm.Booster

    def __call__(self, data: np.ndarray) -> np.ndarray:
        return super().__call__(data) + self.trees.predict(data, raw_score=True, num_threads=1)


@dataclass(frozen=True)
class Subdivision:
    """Cuts each step of a quantile table into equal parts, in a fit from `fit_dataset`."""

    parts: int

    def __call__(self, features: Any, table: np.ndarray) -> np.ndarray:
        finer = np.empty((len(table), self.parts * (table.shape[1] - 1) + 1), table.dtype)
        finer[:, :: self.parts] = table
        for part in range(1, self.parts):
            finer[:, part :: self.parts] = table[:, :-1] + part / self.parts * np.diff(table)
        return finer
