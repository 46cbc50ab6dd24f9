"""What the final stage needs from a solver."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from econml_cqc._numeric.shrinkage import Shrinkage
from econml_cqc._scores.objective import Objective
from econml_cqc.models.base import Form
from econml_cqc.models.curves import CurveForm


@dataclass(frozen=True)
class Selection:
    """The ridges that the default solver chose."""

    form: CurveForm
    choices: list[tuple[float, Shrinkage]]
    """The choices of ridges that theta averages over, with their probabilities."""
    sensitivity: np.ndarray
    """How far a unit of each parameter moves g, in standard errors of g."""

    @property
    def effective_dfs(self) -> np.ndarray:
        """The effective degrees of freedom that each parameter uses."""
        by_choice = [p * np.sum(c.posterior * c.precision, axis=1) for p, c in self.choices]
        return np.sum(by_choice, axis=0)

    @property
    def effective_df(self) -> float:
        return 1 + sum(chance * choice.effective_df for chance, choice in self.choices)


@dataclass(frozen=True)
class Solution:
    theta: np.ndarray
    path: np.ndarray
    """The solver's measure of progress at each step."""
    path_label: str = "loss"
    problem: str | None = None
    """Why the result is doubtful, as a warning for the user; None if it is not."""
    selection: Selection | None = None
    form: Form | None = None
    """The form that theta belongs to, if the solver has added to the one it was given."""


class Solver(ABC):
    """A choice of `solver`."""

    minimises_loss = False
    """Whether it reaches the minimum of the sample loss, which the sandwich assumes."""

    @abstractmethod
    def solve(
        self, form: Form, objective: Objective, penalty: np.ndarray, rng: np.random.Generator
    ) -> Solution:
        """Minimise the mean loss plus ½ Σ penalty·theta². `objective.rows` is already encoded."""
