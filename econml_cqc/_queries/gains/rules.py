"""The outcome under a rule d, which gives each row an arm. Its CDF has the score ψ_d(t)."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from econml_cqc._designs.limits import Limits
from econml_cqc._inference.cells import find_cells
from econml_cqc._inference.draws import Compared
from econml_cqc._inputs.arms import find_arm
from econml_cqc._inputs.settings import finite_number
from econml_cqc._inputs.tables import read_vector
from econml_cqc._inputs.values import read_labels
from econml_cqc._nuisance.scale import OutcomeScale
from econml_cqc._queries.gains.groups import ENOUGH
from econml_cqc._queries.gains.questions import GainQuestion
from econml_cqc._queries.gains.rows import TrainingRows, refuse_unknown_ranks
from econml_cqc._scores.cdf import CDFScore, Rows
from econml_cqc._scores.knots import CellKnots


@dataclass(frozen=True)
class NetScore:
    """One arm's score, for the outcome less the arm's cost, in the data's units."""

    score: CDFScore
    scale: OutcomeScale
    outcome: np.ndarray
    expected: np.ndarray
    cost: float

    def take(self, rows: Rows) -> "NetScore":
        known = self.outcome[rows], self.expected[rows]
        return NetScore(self.score.take(rows), self.scale, *known, self.cost)

    def cdf(self, net: np.ndarray) -> np.ndarray:
        """(n, m), at (m,) values."""
        return self.score.cdf(self.scale.interval(self._gross(net))[1][None])

    def mean(self) -> np.ndarray:
        mean = self.score.mean(self.scale, self.outcome, self.expected)
        return mean - self.cost * self.score.target_weight

    def jumps(self) -> np.ndarray:
        return self.score.jumps(self.outcome) - self.cost

    def model_grid(self, alike: bool) -> np.ndarray:
        grid = self.score.model_grid(alike)
        return np.r_[self.scale.fold(grid), self.scale.values] - self.cost if len(grid) else grid

    def term_means(self, alike: np.ndarray) -> np.ndarray:
        means = self.score.term_means(self.scale, self.outcome, self.expected, alike)
        # The cost goes with the model's mean, or with the outcome where no model is used.
        weights = self.score.term_weights()
        means[0] -= self.cost * weights[0] * ~alike
        means[-1] -= self.cost * weights[-1] * alike
        return means

    def term_sums(self, net: np.ndarray, bucket: np.ndarray, size: int, alike: bool) -> np.ndarray:
        knots = CellKnots(self._gross(net), self.scale, self.score.model_grid(alike))
        return self.score.term_sums(knots, self.outcome, bucket, size, alike)

    def _gross(self, net: np.ndarray) -> np.ndarray:
        """net + cost, without the rounding that would carry it past a tie."""
        seen = np.unique(np.r_[self.score.jumps(self.outcome), self.scale.values, np.inf])
        nearest = seen[np.searchsorted(seen - self.cost, net)]
        return np.maximum.accumulate(np.where(nearest - self.cost == net, nearest, net + self.cost))


@dataclass(frozen=True)
class RuleScore:
    """What `CellSums` reads of a score, with each row's taken from the arm that the rule gives.

    Each arm has its own scale, so the scale and the outcomes that `CellSums` passes are not used.
    """

    arms: tuple[NetScore, ...]
    rule: np.ndarray

    def __len__(self) -> int:
        return len(self.rule)

    def take(self, rows: Rows) -> "RuleScore":
        return RuleScore(tuple(arm.take(rows) for arm in self.arms), self.rule[rows])

    @property
    def target_weight(self) -> np.ndarray:
        return self.arms[0].score.target_weight

    @property
    def population_weight(self) -> np.ndarray:
        return self.arms[0].score.population_weight

    @property
    def inverse_weight(self) -> np.ndarray:
        return np.choose(self.rule, [arm.score.inverse_weight for arm in self.arms])

    @property
    def rms_weight(self) -> np.ndarray:
        return np.choose(self.rule, [arm.score.rms_weight for arm in self.arms])

    def term_weights(self) -> np.ndarray:
        return np.choose(self.rule, [arm.score.term_weights() for arm in self.arms])

    def term_means(self, scale: Any, outcome: Any, expected: Any, alike: np.ndarray) -> np.ndarray:
        return np.choose(self.rule, [arm.term_means(alike) for arm in self.arms])

    def term_sums(
        self, knots: CellKnots, outcome: Any, bucket: np.ndarray, size: int, alike: bool
    ) -> Any:
        parts = self._parts()
        return sum(arm.term_sums(knots.outcomes, bucket[rows], size, alike) for arm, rows in parts)

    def jumps(self, outcome: Any) -> np.ndarray:
        return np.concatenate([arm.jumps() for arm, _ in self._parts()])

    def model_grid(self, alike: bool) -> np.ndarray:
        return np.unique(np.concatenate([arm.model_grid(alike) for arm, _ in self._parts()]))

    def _parts(self) -> list[tuple[NetScore, np.ndarray]]:
        given = ((arm, np.flatnonzero(self.rule == k)) for k, arm in enumerate(self.arms))
        return [(arm.take(rows), rows) for arm, rows in given if len(rows)]


def net_scores(rows: TrainingRows, costs: np.ndarray) -> tuple[NetScore, ...]:
    """Every arm's, in one population."""
    sample, pairs = rows.sample, [rows.scores((0, arm)) for arm in range(1, len(costs))]
    scores = [pairs[0].untreated, *(pair.treated for pair in pairs)]
    if not all(np.array_equal(s.target_weight, scores[0].target_weight) for s in scores):
        raise ValueError(
            "A rule chooses among all the arms for the same people, but this fit has another "
            "population for each pair of arms. Fit with population='all'."
        )
    by_arm = zip(scores, sample.scales, sample.means, costs, strict=True)
    return tuple(NetScore(s, scale, sample.data.outcome, m, c) for s, scale, m, c in by_arm)


def read_costs(cost: Any, arms: tuple) -> np.ndarray:
    """(arms,), from one cost for every arm but the control, or a dict by arm."""
    if not isinstance(cost, Mapping):
        return np.r_[0, np.full(len(arms) - 1, finite_number(cost, "cost"))]
    costs = np.zeros(len(arms))
    for label, value in cost.items():
        costs[find_arm(label, arms, "A key of cost")] = finite_number(value, f"cost[{label!r}]")
    return costs


def read_rule(rows: TrainingRows, rule: Any, argument: str) -> np.ndarray:
    """(n,): each row's arm, from an arm, an arm for each row given to `fit`, or a function of X."""
    schema, modifiers = rows.fit.schema, rows.sample.data.modifiers
    if callable(rule):
        X = schema.modifiers.decode(modifiers) if schema.modifiers.named else modifiers.copy()
        arms = rule(X)
        if np.ndim(arms) == 0:
            return read_rule(rows, arms, argument)
        table = read_vector(arms, f"What {argument} returned")
        if table.n_rows != len(rows):
            raise ValueError(
                f"{argument} returned {table.n_rows:,} arms for {len(rows):,} rows of X. Return "
                "one for each row."
            )
        labels = read_labels(table.columns[0], argument)
    elif np.ndim(rule) == 0 or (isinstance(rule, tuple) and rule in schema.arms):
        return np.full(len(rows), find_arm(rule, schema.arms, argument))
    else:
        labels = rows.labels(rule, argument)
    if labels.n_missing:
        raise ValueError(f"{argument} gives no arm to {labels.n_missing:,} rows. Give each one.")
    is_mask = all(isinstance(level, bool) for level in labels.levels)
    if is_mask and len(schema.arms) == 2 and all(isinstance(arm, str) for arm in schema.arms):
        return labels.recode((False, True), argument, "")
    return labels.recode(schema.arms, argument, "Give each row one of the arms.")


def compare_rules(
    rows: TrainingRows,
    baseline: np.ndarray,
    rule: np.ndarray,
    costs: np.ndarray,
    question: GainQuestion,
) -> Compared:
    """The net outcome's statistic under each."""
    codes = np.zeros(len(rows), np.intp)
    rows = rows.within(codes)
    limits, arms = _limits(rows, np.union1d(baseline, rule)), net_scores(rows, costs)
    if limits is not None and np.isfinite(limits.horizon) and costs.any() and not question.is_mean:
        raise ValueError(
            "With censored times a cost can be taken only from the restricted mean, as it would "
            "give each arm another horizon. Leave out the cost, or the statistic."
        )
    sides: list[Any] = [RuleScore(arms, baseline), RuleScore(arms, rule)]
    if not all(side.inverse_weight.any() for side in sides):
        raise ValueError(
            "No row had the arm that the rule gives it, so the data say nothing of its value. A "
            "rule may depend only on what was known before the treatment."
        )
    scales = tuple(_net_scale([arms[k] for k in np.unique(side.rule)]) for side in sides)
    # The two sides stand in the places of the first two arms.
    sample = replace(rows.sample, scales=scales + rows.sample.scales[2:])
    scores = replace(rows.scores((0, 1)), untreated=sides[0], treated=sides[1])
    answers = replace(rows, sample=sample).summed((0, 1), codes, scores, {0: limits})
    return question.in_cells(rows.fit, answers)


def few_differ(rows: TrainingRows, baseline: np.ndarray, rule: np.ndarray) -> str | None:
    """The effect rests on the rows to which the two give different arms."""
    differ, cluster = np.flatnonzero(baseline != rule), rows.sample.data.cluster
    if not len(differ):
        return None
    arms = net_scores(rows.take(differ), np.zeros(len(rows.sample.scales)))
    weights = [RuleScore(arms, side[differ]).inverse_weight for side in (baseline, rule)]
    if find_cells(0 * differ, weights, None if cluster is None else cluster[differ])[0] >= 0:
        return None
    return (
        f"The rule and its baseline differ in only {len(differ):,} rows, short of {ENOUGH}. The "
        "interval may be too narrow."
    )


def _limits(rows: TrainingRows, used: np.ndarray) -> Limits | None:
    """The tightest, over the arms that are used."""
    pairs = [(0, int(arm)) for arm in used if arm] or [(0, 1)]
    design = rows.fit.design
    each = [
        design.limits(rows.sample, pair, rows.scores(pair), slice(None), None) for pair in pairs
    ]
    known = [limits for limits in each if limits is not None]
    if not known:
        return None
    tightest = min(known, key=lambda limits: limits.horizon)
    refuse_unknown_ranks(tightest, "A rule's value")
    return replace(tightest, has_mean=all(limits.has_mean for limits in known))


def _net_scale(arms: list[NetScore]) -> OutcomeScale:
    """The data's own units, with the bounds of these arms' net outcomes."""
    if all(arm.scale.is_binary and not arm.cost for arm in arms):
        return arms[0].scale  # which makes the mean a risk, with a risk's intervals
    low, high = np.transpose([np.subtract(arm.scale.bounds, arm.cost) for arm in arms])
    return replace(arms[0].scale.plain(), centre=0.0, scale=1.0, bounds=(low.min(), high.max()))
