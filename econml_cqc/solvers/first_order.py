"""Algorithm 1 of the paper: gradient descent or Adam, with fresh test points at each step."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import trim_mean
from sklearn.base import BaseEstimator

from econml_cqc._inputs.settings import is_auto, one_of, positive_count, positive_number
from econml_cqc._nuisance.table import share_below
from econml_cqc._numeric.arrays import sample_rows
from econml_cqc._numeric.compiled import kernel
from econml_cqc._scores import kernels
from econml_cqc._scores.objective import Objective
from econml_cqc.models.base import Form
from econml_cqc.solvers.base import Solution, Solver
from econml_cqc.solvers.preparation import divergence, prepare, read_start

# The gradient of the mean loss at theta, at one step's test points.
Gradient = Callable[[np.ndarray], np.ndarray]

_POINTS_IN_A_BLOCK = 65_536
_AUTO_BATCH = 8192
_REMEDY = 'Lower learning_rate, or leave solver, penalty and weighting at "auto".'
_DECAYS, _RATES, _EPSILON = (0.9, 0.999), (0.1, 0.001), 1e-8
"""Adam's usual decays, and 1 less each (Kingma and Ba, 2015)."""
_ADAM_RATE, _PLAIN_RATE = 0.03, 0.5
"""In spreads of the outcome, and as a share of a Newton step. Conventional."""
_TRIMMED, _HELD_OUT_ONE_IN = 0.05, 5


def validation_loss(form: Form, objective: Objective, theta: np.ndarray) -> float:
    """The paper's: the mean of the rows' losses, without the top and bottom 5%."""
    losses = np.concatenate(
        objective.map(lambda part: part.row_losses(form.forward(theta, part.rows, part.points)[0]))
    )
    return float(trim_mean(losses, _TRIMMED)) if np.isfinite(losses).all() else np.inf


class _FirstOrder(Solver, BaseEstimator):
    _adaptive: bool

    def __init__(
        self,
        learning_rate: float | Sequence[float] | str = "auto",
        *,
        steps: int = 1000,
        decay: float = 0.0,
        fresh_points: bool = True,
        start: ArrayLike | None = None,
    ) -> None:
        self.learning_rate = learning_rate
        self.steps = steps
        self.decay = decay
        self.fresh_points = fresh_points
        self.start = start

    def solve(
        self, form: Form, objective: Objective, penalty: np.ndarray, rng: np.random.Generator
    ) -> Solution:
        steps = positive_count(self.steps, "steps")
        schedule = 1 / (1 + positive_number(self.decay, "decay", or_zero=True) * np.arange(steps))
        one_of(self.fresh_points, "fresh_points", (True, False))
        penalty = np.zeros(len(form.start)) + penalty
        # Overflow is reported once, below, as divergence.
        with np.errstate(all="ignore"):
            if is_auto(self.learning_rate):
                theta, path = self._descend_untuned(form, objective, penalty, schedule, rng)
            else:
                rates = self._choose_rate(form, objective, penalty, schedule, rng) * schedule
                (theta,), (path,) = self._descend(form, objective, penalty, rates[None], rng)
        return Solution(theta, path, "gradient norm", divergence(form, objective, theta, _REMEDY))

    def _choose_rate(
        self,
        form: Form,
        objective: Objective,
        penalty: np.ndarray,
        schedule: np.ndarray,
        rng: np.random.Generator,
    ) -> float:
        given: Any = self.learning_rate
        listed = isinstance(given, list | tuple | np.ndarray) and np.ndim(given) and len(given)
        rates = [
            positive_number(rate, "learning_rate", ', a list of them, or "auto"')
            for rate in (given if listed else [given])
        ]
        if len(rates) == 1:
            return rates[0]
        training, held_out = _split(objective, rng)
        thetas, _ = self._descend(form, training, penalty, np.outer(rates, schedule), rng)
        return rates[int(np.argmin([validation_loss(form, held_out, t) for t in thetas]))]

    def _descend(
        self,
        form: Form,
        objective: Objective,
        penalty: np.ndarray,
        rates: np.ndarray,
        rng: np.random.Generator,
    ) -> tuple[list[np.ndarray], np.ndarray]:
        """One descent for each row of `rates`. They share their test points."""
        thetas = [read_start(self.start, form) for _ in rates]
        moments = [np.zeros((2, len(penalty))) for _ in rates]
        runs = list(zip(thetas, moments, rates, np.empty(rates.shape), strict=True))
        scale, adaptive = float(form.gradient_scale), self._adaptive
        for step, gradient in enumerate(self._gradients(form, objective, len(objective), rng)):
            for theta, moment, rate, path in runs:
                slope = gradient(theta)
                path[step] = _move(theta, slope, penalty, scale, moment, rate, step, adaptive)
        return thetas, np.array([run[-1] for run in runs])

    def _descend_untuned(
        self,
        form: Form,
        objective: Objective,
        penalty: np.ndarray,
        schedule: np.ndarray,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray]:
        """In coordinates of unit curvature one rate suits all data; it falls to zero."""
        coordinates = prepare(form, objective, penalty, self.start, rng)
        z, none, spread = coordinates.zeros(), coordinates.zeros(), np.sqrt(coordinates.density)
        moment, path = np.zeros((2, len(z))), np.empty(len(schedule))
        rates = schedule * np.linspace(1, 0, len(schedule), endpoint=False)
        rates *= _ADAM_RATE * spread if self._adaptive else _PLAIN_RATE
        for step, gradient in enumerate(self._gradients(form, objective, _AUTO_BATCH, rng)):
            theta = coordinates.theta(z)
            slope = coordinates.gradient(gradient(theta) + penalty * theta)
            length = np.linalg.norm(slope)
            # No one step may move g by much more than the spread of the outcomes.
            shrink = min(1.0, spread / length) if length > 0 else 1.0
            _move(z, slope, none, shrink, moment, rates, step, self._adaptive)
            path[step] = length
        return coordinates.theta(z), path

    def _gradients(
        self, form: Form, objective: Objective, batch: int, rng: np.random.Generator
    ) -> Iterator[Gradient]:
        """The gradient for each step in turn, on at most `batch` rows."""
        left, n = self.steps, len(objective)
        while left:
            part = objective if n <= batch else objective.take(sample_rows(n, batch, rng))
            size = min(left, max(1, _POINTS_IN_A_BLOCK // n)) if n <= batch else 1
            if self.fresh_points:
                yield from _at_fresh_points(form, part, size, rng)
            else:
                yield from [partial(part.gradient, form)] * size
            left -= size


_PARAMETERS = """

    Args:
        learning_rate: "auto" rescales the parameters by the curvature of the loss, anneals the rate
            to zero and uses at most 8,192 rows a step, so it needs no tuning. A number is applied
            as it is, to the model's own parameters and with every row. Of several numbers, each is
            run on 80% of the rows; the one with the lowest 5% trimmed mean loss on the rest is run
            again on all.
        steps: The number of steps.
        decay: The rate at step t = 0, 1, ... is divided by 1 + decay·t.
        fresh_points: Whether each step draws one new test point for each row, or all use one fixed
            set.
        start: The first parameters, as one number or an array. None leaves them to the model.
    """


class GradientDescent(_FirstOrder):
    __doc__ = "Gradient descent on the sample loss: the paper's Algorithm 1." + _PARAMETERS
    _adaptive = False


class Adam(_FirstOrder):
    __doc__ = "Algorithm 1 with Adam's steps (β₁ = 0.9, β₂ = 0.999, ε = 1e-8)." + _PARAMETERS
    _adaptive = True


def _split(objective: Objective, rng: np.random.Generator) -> tuple[Objective, Objective]:
    """80% and 20% of the rows, keeping clusters whole."""
    unit = np.arange(len(objective))
    if objective.cluster is not None and np.ptp(objective.cluster) > 0:
        unit = np.unique(objective.cluster, return_inverse=True)[1]
    held = rng.permutation(unit.max() + 1)[unit] < max(1, (unit.max() + 1) // _HELD_OUT_ONE_IN)
    return objective.take(np.flatnonzero(~held)), objective.take(np.flatnonzero(held))


def _at_fresh_points(
    form: Form, objective: Objective, steps: int, rng: np.random.Generator
) -> Iterator[Gradient]:
    """Draws the points of several steps at once: on a small sample, calls cost more than sums."""
    drawn, n = objective.redraw(steps, rng), len(objective)
    # A sampler may return each row's points in order, so deal them out at random.
    order, offsets = rng.permutation(steps), rng.integers(steps, size=n)
    dealt = zip(*(_deal(a, order, offsets) for a in (drawn.points, drawn.target)), strict=True)
    plain = objective.barrier is None and objective.repeat is None and objective.treated.has_kernel
    if not plain or n > _AUTO_BATCH:
        for points, target in dealt:
            yield partial(replace(objective, points=points, target=target).gradient, form)
        return

    *score, observed, modelled = objective.treated.kernel_arguments()
    score += [observed / n, modelled / n]
    rows, low, high = objective.rows, objective.treated.low, objective.treated.high
    if getattr(form, "reads_columns", False):
        # A form that works down each column of its rows is faster if those are contiguous.
        rows = np.asfortranarray(rows)
    # Inverse probability weighting never looks at the table.
    unmodelled = not modelled.any()

    def gradient(points: np.ndarray, target: np.ndarray, theta: np.ndarray) -> np.ndarray:
        g, pull_back = form.forward(theta, rows, points)
        h = (
            _weighted_steps(low, high, score[-2], g)
            if unmodelled
            else kernels.robust_cdf(*score, g)
        )
        h -= target
        return pull_back(h)

    for points, target in dealt:
        yield partial(gradient, points, target / n)


@kernel
def _weighted_steps(
    low: np.ndarray, high: np.ndarray, weight: np.ndarray, g: np.ndarray
) -> np.ndarray:
    h = np.empty(g.shape)
    for i in range(len(g)):
        h[i, 0] = weight[i] * share_below(low[i], high[i], g[i, 0])
    return h


@kernel
def _deal(values: np.ndarray, order: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """(n, steps) values as (steps, n, 1), with each row's in a different order."""
    n, steps = values.shape
    dealt = np.empty((steps, n, 1))
    for step in range(steps):
        for i in range(n):
            at = step + offsets[i]
            dealt[step, i, 0] = values[i, order[at - steps if at >= steps else at]]
    return dealt


@kernel
def _move(
    theta: np.ndarray,
    gradient: np.ndarray,
    penalty: np.ndarray,
    scale: float,
    moments: np.ndarray,
    rates: np.ndarray,
    step: int,
    adaptive: bool,
) -> float:
    """Update theta and Adam's moments in place, and return the norm of the gradient."""
    first_bias, second_bias = 1 - _DECAYS[0] ** (step + 1), 1 - _DECAYS[1] ** (step + 1)
    total = 0.0
    for j in range(len(theta)):
        slope = scale * (gradient[j] + penalty[j] * theta[j])
        total += slope * slope
        if adaptive:
            moments[0, j] += _RATES[0] * (slope - moments[0, j])
            moments[1, j] += _RATES[1] * (slope * slope - moments[1, j])
            # A dead unit's moment would decay into subnormal numbers, which are very slow.
            moments[0, j] *= abs(moments[0, j]) > 1e-200
            slope = moments[0, j] / first_bias / (np.sqrt(moments[1, j] / second_bias) + _EPSILON)
        theta[j] -= rates[step] * slope
    return np.sqrt(total)
