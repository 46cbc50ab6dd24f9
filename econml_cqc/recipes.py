"""The paper's own settings of the learner."""

from collections.abc import Sequence
from typing import Any

from sklearn.linear_model import LogisticRegression

from econml_cqc._inputs.settings import one_of
from econml_cqc.learner import CQCLearner
from econml_cqc.models.network import Network
from econml_cqc.models.raw_linear import RawLinear
from econml_cqc.solvers.first_order import Adam, GradientDescent

__all__ = ["paper_recipe"]


def paper_recipe(
    model: str = "linear",
    *,
    optimiser: str = "adam",
    learning_rate: float | Sequence[float] = 0.1,
    steps: int = 1000,
    decay: float = 0.0,
    cross_fit: bool = False,
    **overrides: Any,
) -> CQCLearner:
    """A learner that runs the paper's Algorithm 1 with the paper's settings.

    One random half of the rows fits an L2 logistic propensity and a kernel CDF for each arm. On
    the other half, each step draws one untreated outcome for each row as its test point, and
    moves the parameters against the doubly robust gradient. There are no weights, no penalty and
    no clipping, and g works in the data's own units.

    This is for checking the paper: it can diverge, and `CQCLearner()` is more accurate.

    Args:
        model: "linear", the shift-and-scale model started at zero, or "mlp", the 2 × 20 ReLU
            network. The network often diverges at the paper's learning rate: try 0.001.
        optimiser: "adam", as in the paper's experiments, or "gd", as in its Algorithm 1.
        learning_rate: Of several, the best is chosen on an 80/20 split by the 5% trimmed validation
            loss.
        steps: The number of the optimiser's steps.
        decay: The rate at step t is divided by 1 + decay·t.
        cross_fit: Whether to swap the halves as well, and average the two estimates.
        **overrides: Any argument of `CQCLearner`, such as `gradient="ipw"`, `y0_sampler` or
            `random_state`.

    Examples:
        >>> from econml_cqc import datasets
        >>> data = datasets.make("one_dim", n=1000, random_state=0)
        >>> learner = paper_recipe(random_state=0).fit(data.Y, data.T, X=data.X, inference=None)
    """
    linear = one_of(model, "model", ("linear", "mlp")) == "linear"
    solver = Adam if one_of(optimiser, "optimiser", ("adam", "gd")) == "adam" else GradientDescent
    settings: dict[str, Any] = {
        "model_propensity": LogisticRegression(),
        "model_distribution": "kernel",
        "model_final": RawLinear() if linear else Network(standardise=False),
        "solver": solver(learning_rate, steps=steps, decay=decay),
        "y0_sampler": "unconditional",
        "weighting": None,
        "penalty": 0,
        "min_propensity": 0,
        "cv": "split",
        "mc_iters": None,
    }
    if one_of(cross_fit, "cross_fit", (True, False)):
        settings.update(cv=2, fold_agg="average")
    return CQCLearner(**(settings | overrides))
