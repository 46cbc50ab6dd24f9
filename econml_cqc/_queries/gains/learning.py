"""Choosing a rule on some of the rows, and valuing it on the others."""

import zlib
from dataclasses import replace
from typing import Any

import numpy as np

from econml_cqc._designs.options import Stream
from econml_cqc._queries import tabulating
from econml_cqc._queries.gains.goals import GOALS, Goal
from econml_cqc._queries.gains.groups import ENOUGH
from econml_cqc._queries.gains.policy import Policy, Valuation
from econml_cqc._queries.gains.questions import GainQuestion
from econml_cqc._queries.gains.rows import TrainingRows
from econml_cqc._queries.gains.rules import compare_rules, few_differ, net_scores
from econml_cqc._queries.gains.trees import Bins, Tree, grow
from econml_cqc.statistics import ShareBelow

_PARTS, _MOST_CHOOSING = 3, 100_000
"""One part in so many is held out; or more, so that about this many rows at most choose."""
_FOLDS = 5
_MOST_STEPS = 5
_ONE_SIDED_95 = 1.645


def learn_policy(
    rows: TrainingRows, statistic: Any, depth: int, costs: np.ndarray, maximize: bool
) -> Policy:
    fit, n_arms = rows.fit, len(costs)
    if not isinstance(statistic, GOALS):
        raise ValueError(
            f"goal={statistic!r} is not valid. Pass Mean(), Quantile(level), ShareBelow(threshold) "
            "or TailMean(level, side) from econml_cqc.statistics. policy_table takes any statistic."
        )
    question, rng = (
        GainQuestion.read(fit, None, None, statistic),
        fit.options.rng(Stream.MODEL_CHOICE, 2),
    )
    # A cost moves the outcome the bad way.
    costs = costs if maximize != isinstance(statistic, ShareBelow) else -costs
    n_parts = max(_PARTS, len(rows) * (_PARTS - 1) // _MOST_CHOOSING)
    chooses = rows.deal(n_parts, rng) < _PARTS - 1
    choosing, held_out = (rows.take(np.flatnonzero(part)) for part in (chooses, ~chooses))
    _check_enough(held_out, n_arms)
    _check_answered(choosing, question, statistic)

    bins = Bins.learn(fit.schema.modifiers, choosing.sample.data.modifiers)
    goal = Goal(statistic, 1 if maximize else -1, net_scores(choosing, costs))
    tree = _choose(choosing, bins, goal, depth, rng)

    rule = tree.predict(bins(held_out.sample.data.modifiers))
    baselines = [np.full(len(rule), arm) for arm in range(n_arms)]
    outcomes = tuple(compare_rules(held_out, arm, rule, costs, question) for arm in baselines)
    valuation = Valuation(
        outcomes,
        doubts=tuple(few_differ(held_out, arm, rule) for arm in baselines),
        share_treated=share_treated(held_out, rule),
        label=tabulating.label(fit, question.is_mean),
        chosen_by=np.packbits(chooses),
        fingerprint=fingerprint(rows),
    )
    return Policy(bins, tree, fit.schema, statistic, maximize, costs, valuation)


def unseen_by(rows: TrainingRows, *rules: Any) -> TrainingRows:
    """Without the rows that chose any of these rules that is a `Policy`, or its `predict`."""
    unseen = np.full(len(rows), True)
    for rule in rules:
        policy = getattr(rule, "__self__", rule)
        if isinstance(policy, Policy) and policy._valuation.fingerprint == fingerprint(rows):
            unseen &= np.unpackbits(policy._valuation.chosen_by, count=len(rows)) == 0
    return rows if unseen.all() else rows.take(np.flatnonzero(unseen))


def fingerprint(rows: TrainingRows) -> int:
    data = rows.sample.data
    return zlib.crc32(np.c_[data.arm, data.modifiers].tobytes())


def share_treated(rows: TrainingRows, rule: np.ndarray) -> float:
    return float(np.average(rule > 0, weights=rows.scores((0, 1)).treated.population_weight))


def _check_enough(held_out: TrainingRows, n_arms: int) -> None:
    everyone = np.zeros(len(held_out), np.intp)
    if any(held_out.large_groups((0, arm), everyone)[0] < 0 for arm in range(1, n_arms)):
        raise ValueError(
            f"learn_policy values its rule on a third of the rows, and those {len(held_out):,} are "
            f"too few: they need {ENOUGH}. Value a rule of your own with policy_table."
        )


def _check_answered(rows: TrainingRows, question: GainQuestion, statistic: Any) -> None:
    for arm in range(1, len(rows.sample.scales)):
        answers, query = rows.in_cells((0, arm)), replace(question.query, pair=(0, arm))
        both = replace(question, query=query).compared(answers, answers.anchors)
        if np.isnan(both.effect.estimate).any():
            raise ValueError(
                f"goal={statistic!r} cannot be answered in every arm, as it lies "
                f"{rows.fit.design.wording.why_unanswered}. Use one that has an answer."
            )


def _choose(
    rows: TrainingRows, bins: Bins, goal: Goal, depth: int, rng: np.random.Generator
) -> Tree:
    codes, seed = bins(rows.sample.data.modifiers), int(rng.integers(2**31))
    constants = [np.full(len(rows), arm) for arm in range(len(rows.sample.scales))]
    single = max(constants, key=goal.value)
    only = Tree(np.eye(len(constants))[single[0]])

    # From each single arm, move the threshold to that of the best tree for it, while that helps.
    best, best_value, best_rewards = only, goal.value(single), goal.rewards(single)
    for rule in constants[: 1 if goal.is_sum else None]:
        reached = -np.inf
        for _ in range(1 if goal.is_sum else _MOST_STEPS):
            rewards = goal.rewards(rule)
            tree = grow(bins, codes, rewards, depth, seed)
            rule = tree.predict(codes)
            if (value := goal.value(rule)) >= best_value:
                best, best_value, best_rewards = tree, value, rewards
            if value <= reached:
                break
            reached = value
    if not best.children:
        return only

    # The fewest leaves whose held-out reward is within a standard error of the best (Breiman and
    # others, 1984). One leaf is the best single arm, and it stays unless a tree beats it in a
    # one-sided test.
    nested, fold = best.nested(), rows.deal(_FOLDS, rng)
    earned = np.empty((len(nested), len(rows)))
    for k in np.unique(fold):
        tested = np.flatnonzero(fold == k)
        trees = grow(bins, codes[fold != k], best_rewards[fold != k], depth, seed).nested()
        for size in range(1, len(nested)):
            # The whole tree is judged by the fold's whole tree, whatever their sizes.
            tree = trees[-1 if size == len(nested) - 1 else min(size, len(trees) - 1)]
            earned[size, tested] = best_rewards[tested, tree.predict(codes[tested])]
    earned[0] = best_rewards[:, single[0]]
    shortfall, gain = earned[earned.sum(axis=1).argmax()] - earned, earned - earned[0]
    near_best = shortfall.sum(axis=1) <= _stderr_of_sums(rows, shortfall)
    safe = gain.sum(axis=1) > _ONE_SIDED_95 * _stderr_of_sums(rows, gain)
    sizes = np.flatnonzero(near_best & safe)
    return only if near_best[0] or not len(sizes) else nested[sizes[0]].tidied()


def _stderr_of_sums(rows: TrainingRows, values: np.ndarray) -> np.ndarray:
    """From (k, n) to (k,)."""
    return np.linalg.norm(rows.by_unit(values - values.mean(axis=1, keepdims=True)), axis=1)
