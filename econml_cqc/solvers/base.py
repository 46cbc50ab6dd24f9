"""What the final stage needs from a solver."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from econml_cqc._numeric.shrinkage import Shrinkage
from econml_cqc._scores.objective import Objective
from econml_cqc.models.base import Form
from econml_cqc.models.curves import CurveForm
from econml_cqc.solvers._suspects import suspected_variances


@dataclass(frozen=True)
class Selection:
    """The ridges that the default solver chose, and what a debiased estimate needs of its work."""

    form: CurveForm
    choices: list[tuple[float, Shrinkage]]
    """The choices of ridges that theta averages over, with their probabilities."""
    weighting: np.ndarray
    """H S⁻¹."""
    leverage: float
    """Each row or cluster is part of S, and so has lost this share of its own say."""
    last_gradient: tuple[np.ndarray, np.ndarray]
    """A point close to theta, and G there."""
    sensitivity: np.ndarray
    """How far a unit of each parameter moves g, in standard errors of g."""

    def effective_df_of(self, parameters: np.ndarray) -> float:
        """The effective degrees of freedom that these parameters use."""
        return sum(chance * choice.effective_df_of(parameters) for chance, choice in self.choices)

    @cached_property
    def freed(self) -> np.ndarray:
        """Each group's variance in a debiased estimate."""
        chosen = sum(chance * choice.variances for chance, choice in self.choices)
        first = self.choices[0][1]
        return chosen + first.prior.kept + suspected_variances(first)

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
