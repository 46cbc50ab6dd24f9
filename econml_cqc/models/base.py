"""What the solvers need from a form of g."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from econml_cqc._numeric.arrays import standardise
from econml_cqc._numeric.shrinkage import GroupPrior

Pullback = Callable[[np.ndarray], np.ndarray]
Units = tuple[np.ndarray, np.ndarray]
"""The centre and the scale by which features are standardised."""


@dataclass(frozen=True)
class Structure:
    """What is known of the features before g is fitted."""

    factors: tuple[np.ndarray, ...]
    """The columns, singly, or together where they are the levels of one category."""
    found: tuple[float, ...] = ()
    """The prior probability of each of the last columns, which are boxes and products that a
    search found. It is less the more were tried."""
    curved: tuple[int, ...] = ()
    """Columns in which the search found a curve."""
    strength: np.ndarray | None = None
    """(d,): how clearly the effect has a slope in each column."""

    @property
    def n_given(self) -> int:
        return sum(map(len, self.factors))

    @property
    def n_found(self) -> int:
        return len(self.found)


@dataclass(frozen=True)
class Setting:
    """What a model may look at while it lays out its parameters.

    Inside the final stage, outcomes and features are standardised: a value in the data's units
    is `centre + scale * value`.
    """

    features: np.ndarray
    """(n, d): the features of x. d may be 0."""
    test_points: np.ndarray
    """(n, m): the untreated outcomes at which g is fitted."""
    plug_in: np.ndarray
    """(n, m): a rough g at those points, from the nuisances alone, to start from."""
    weight: np.ndarray
    """(n,): how much each row counts in the loss."""
    outcome_centre: float
    outcome_scale: float
    feature_centre: np.ndarray
    feature_scale: np.ndarray
    ties: np.ndarray
    """(k, 2): the intervals over which large ties of the untreated outcome are spread."""
    n_rows: int
    """Rows in the whole sample, of which the arrays above may be a subsample."""
    rng: np.random.Generator
    spread: float = 1.0
    """The typical spread of the outcome among rows with the same covariates."""
    structure: Structure | None = None
    origin: float | None = None
    """For a time, its start. g leaves that in place, so its simplest form is a stretch from it."""


class Form(ABC):
    """A family g(y0 | x; theta), on the standardised scale. It holds no training rows.

    Throughout, `rows` is the output of `encode`, `y0` is (n, m) and `theta` is (p,).
    """

    start: np.ndarray
    """(p,): where a solver starts unless it is told otherwise."""
    ridge: np.ndarray
    """(p,): each parameter's share of the penalty; 0 leaves it free. With `penalty="auto"` it acts
    as a prior precision, so 1 suits a parameter whose size is about 1."""
    linear_in_theta = False
    """If so, `jacobian` does not depend on theta, and Newton steps and the sandwich apply."""
    prior: GroupPrior | None = None
    """The groups among which `penalty="auto"` chooses, for a form that has them."""

    gradient_scale = 1.0
    """A form in the data's units sets the outcome's scale here, so that exact step sizes act on
    the gradient of the loss in those units."""

    def encode(self, features: np.ndarray) -> np.ndarray:
        """Whatever can be computed from x once, one row for each row."""
        return features

    @abstractmethod
    def forward(
        self, theta: np.ndarray, rows: np.ndarray, y0: np.ndarray
    ) -> tuple[np.ndarray, Pullback]:
        """g, shape (n, m), and the map from h, shape (n, m), to the sum of h·∇g, shape (p,)."""

    def predict(self, theta: np.ndarray, rows: np.ndarray, y0: np.ndarray) -> np.ndarray:
        """g as a user gets it."""
        return self.forward(theta, rows, y0)[0]

    def predict_in_units(
        self, theta: np.ndarray, features: np.ndarray, units: Units, y0: np.ndarray
    ) -> np.ndarray:
        """`predict` for features that are not yet standardised, which a form may do in passing."""
        return self.predict(theta, self.encode(standardise(features, *units)), y0)

    def jacobian(self, rows: np.ndarray, y0: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """(n, p): each row's sum over its points of weights·∇g. Only if `linear_in_theta`."""
        raise NotImplementedError

    def curvature(self, rows: np.ndarray, y0: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """(p, p): the sum over all points of weights·∇g ∇gᵀ. Only if `linear_in_theta`."""
        total = np.zeros((len(self.start),) * 2)
        for m in range(y0.shape[1]):
            gradients = self.jacobian(rows, y0[:, [m]], np.ones((len(y0), 1)))
            total += (gradients * weights[:, [m]]).T @ gradients
        return total


class Model(ABC):
    """A choice of `model_final`: settings that become a `Form` once the data are seen."""

    sees_ties = False
    """Whether g is fitted with ties spread out, so that it sees the position within one."""
    sees_all_levels = False
    """Whether it gets an indicator for a category's first level too, so that none is special."""
    follows_data = False
    """Whether cells get the model-free estimate, and a search adds to the features."""
    has_trees = False
    """Whether it is fitted by gradient boosting."""
    terms_per_feature = 1
    """The fewest parameters that a feature of x costs, for refusing too many before any work."""
    straight = False
    """Whether g = shift(x) + scale(x)·y0 with both linear, so that it has coefficients."""

    @abstractmethod
    def build(self, setting: Setting) -> Form: ...
