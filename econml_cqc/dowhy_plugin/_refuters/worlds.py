"""Ways to simulate data from the user's, and the truth that then holds."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from econml_cqc.dowhy_plugin._estimand import Roles


@dataclass(frozen=True)
class Draw:
    data: pd.DataFrame
    untreated: np.ndarray
    treated: np.ndarray
    """Each row's two outcomes, before any censoring."""
    compared: np.ndarray | bool = True
    """The rows that the effect is about: with an instrument, the compliers."""


class World:
    def draw(self, rng: np.random.Generator) -> Draw:
        raise NotImplementedError

    def effect(self, X: pd.DataFrame | None, y0: np.ndarray) -> np.ndarray:
        """The true g(y0 | x) - y0, where y0 is (n, m)."""
        raise NotImplementedError


def with_values(
    data: pd.DataFrame, roles: Roles, rows: np.ndarray, sources: dict[str, np.ndarray]
) -> pd.DataFrame:
    """For each argument of `fit` in `sources`, `rows` take the values of those among themselves.

    Copying values keeps the column's type and labels.
    """
    changed = data.copy(deep=False)
    for argument, source in sources.items():
        name, positions = roles.columns[argument], np.arange(len(data))
        positions[rows] = rows[source]
        changed[name] = data[name].array[positions]
    return changed
