"""Shallow trees that give each row the arm with the most reward (Athey and Wager, 2021)."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from econml.policy import PolicyTree
from sklearn.tree import DecisionTreeRegressor

from econml_cqc._inference.cells import FEWEST_ROWS
from econml_cqc._inputs import Columns
from econml_cqc._rows.totals import grouped_sums

_CUTS = 100


@dataclass(frozen=True)
class Bins:
    """X as whole numbers: each category's level, or each number's place among a column's cuts."""

    columns: Columns
    cuts: dict[str, np.ndarray]

    @classmethod
    def learn(cls, columns: Columns, modifiers: np.ndarray) -> "Bins":
        frame, cuts = columns.decode(modifiers), {}
        for name in set(columns.names) - set(columns.levels):
            values = np.unique(frame[name])
            if len(values) > _CUTS:
                shares = np.linspace(0, 1, _CUTS + 1)
                values = np.unique(np.quantile(frame[name], shares, method="lower"))
            cuts[name] = np.array(list(map(_roundest, values[:-1], values[1:])))
        return cls(columns, cuts)

    def __call__(self, modifiers: np.ndarray) -> np.ndarray:
        codes = np.empty((len(modifiers), len(self.columns.names)), np.intp)
        for j, (name, column) in enumerate(self.columns.decode(modifiers).items()):
            is_number = name in self.cuts
            codes[:, j] = (
                np.searchsorted(self.cuts[name], column) if is_number else column.cat.codes
            )
        return codes

    def size(self, column: int) -> int:
        name = self.columns.names[column]
        return len(self.cuts[name]) + 1 if name in self.cuts else len(self.columns.levels[name])

    def describe(self, column: int, inside: np.ndarray) -> str:
        """The condition that holds in the bins marked `inside`."""
        name, chosen = self.columns.names[column], np.flatnonzero(inside)
        if name not in self.cuts:
            levels = ", ".join(str(self.columns.levels[name][k]) for k in chosen)
            return f"{name} is {levels}" if len(chosen) == 1 else f"{name} in ({levels})"
        cuts = [None, *(f"{cut:.15g}" for cut in self.cuts[name]), None]
        low, high = cuts[chosen[0]], cuts[chosen[-1] + 1]
        if high is None:
            return f"{name} > {low}"
        return f"{name} <= {high}" if low is None else f"{low} < {name} <= {high}"


def _roundest(low: float, high: float) -> float:
    """The number with the fewest figures from `low` up to, but short of, `high`. A rule then is
    exactly what it prints."""
    first = -math.ceil(math.log10(max(abs(low), abs(high))))
    for decimals in range(first, first + 15):
        for rounding in (round, math.ceil):
            cut = round(rounding(low * 10.0**decimals) / 10.0**decimals, decimals) + 0.0
            if low <= cut < high:
                return cut
    return low


@dataclass(frozen=True)
class Tree:
    totals: np.ndarray
    """(arms,): the rewards of the training rows that reach it."""
    column: int = -1
    goes_left: Any = None
    """A mask over the column's bins."""
    children: tuple["Tree", ...] = ()

    @property
    def arm(self) -> int:
        return int(self.totals.argmax())

    @property
    def reward(self) -> float:
        return sum(child.reward for child in self.children) if self.children else self.totals.max()

    def predict(self, codes: np.ndarray) -> np.ndarray:
        arms = np.full(len(codes), self.arm)
        for child, inside in self.branches():
            rows = inside[codes[:, self.column]]
            arms[rows] = child.predict(codes[rows])
        return arms

    def branches(self) -> list[tuple["Tree", np.ndarray]]:
        sides = (self.goes_left, ~self.goes_left) if self.children else ()
        return list(zip(self.children, sides, strict=True))

    def leaves(self) -> Iterator[tuple[dict[int, np.ndarray], int]]:
        """For each, the bins of each column that lead to it; and its arm."""
        if not self.children:
            yield {}, self.arm
        for child, inside in self.branches():
            for conditions, arm in child.leaves():
                path = {self.column: inside} | conditions
                yield path | {self.column: inside & path[self.column]}, arm

    def nested(self) -> list["Tree"]:
        """Its prunings with 1, 2, ... leaves. Each drops the least useful split of the next."""
        if not self.children:
            return [self]
        return [*max(self._with_one_split_less(), key=lambda tree: tree.reward).nested(), self]

    def tidied(self) -> "Tree":
        """Without the splits that lead to one arm on both sides."""
        if len({arm for _, arm in self.leaves()}) == 1:
            return Tree(self.totals)
        return replace(self, children=tuple(child.tidied() for child in self.children))

    def _with_one_split_less(self) -> Iterator["Tree"]:
        if self.children and not any(child.children for child in self.children):
            yield Tree(self.totals)
        elif self.children:
            left, right = self.children
            yield from (replace(self, children=(t, right)) for t in left._with_one_split_less())
            yield from (replace(self, children=(left, t)) for t in right._with_one_split_less())


def grow(bins: Bins, codes: np.ndarray, rewards: np.ndarray, depth: int, seed: int) -> Tree:
    """The better of two greedy trees. `PolicyTree` splits where the best arm changes, and so is
    blind to a corner that no single split sets apart. A regression tree on the rewards is not."""
    gains = rewards - rewards.mean(axis=1, keepdims=True)
    orders = list(_orders(bins, codes, gains))
    if not (depth and orders and gains.any()):
        return Tree(rewards.sum(axis=0))
    features = np.column_stack([order[codes[:, column]] for column, order in orders])
    fewest = FEWEST_ROWS * rewards.shape[1]
    settings = {"max_depth": depth, "min_samples_leaf": fewest, "random_state": seed}

    def read(nodes: Any, node: int, rows: np.ndarray) -> Tree:
        totals = rewards[rows].sum(axis=0)
        if nodes.children_left[node] < 0:
            return Tree(totals)
        column, order = orders[nodes.feature[node]]
        goes_left = order <= nodes.threshold[node]
        left = goes_left[codes[rows, column]]
        sides = (nodes.children_left[node], rows[left]), (nodes.children_right[node], rows[~left])
        return Tree(totals, column, goes_left, tuple(read(nodes, *side) for side in sides))

    models = (
        PolicyTree(honest=False, min_balancedness_tol=0.5, **settings),
        DecisionTreeRegressor(**settings),
    )
    fitted = (model.fit(features, gains / np.abs(gains).mean()).tree_ for model in models)
    trees = [read(nodes, 0, np.arange(len(codes))).tidied() for nodes in fitted]
    trees += [_recut(tree, bins, codes, rewards, fewest) for tree in trees]
    return max(trees, key=lambda tree: tree.reward).tidied()


def _recut(tree: Tree, bins: Bins, codes: np.ndarray, rewards: np.ndarray, fewest: int) -> Tree:
    """A greedy cut was placed before the splits below it were known. This moves each to its best
    place given them. A tree with too small a leaf gets no reward."""
    if not tree.children:
        return Tree(rewards.sum(axis=0) if len(codes) >= fewest else tree.totals - np.inf)
    left, right = (rewards[np.arange(len(codes)), child.predict(codes)] for child in tree.children)
    code = codes[:, tree.column]
    for_left = np.bincount(code, left - right, len(tree.goes_left))
    goes_left = np.where(for_left == 0, tree.goes_left, for_left > 0)
    if bins.columns.names[tree.column] in bins.cuts:
        goes_left = np.arange(len(for_left)) <= for_left.cumsum().argmax()
    sides = zip(tree.children, (goes_left[code], ~goes_left[code]), strict=True)
    children = (_recut(child, bins, codes[rows], rewards[rows], fewest) for child, rows in sides)
    return Tree(rewards.sum(axis=0), tree.column, goes_left, tuple(children))


def _orders(bins: Bins, codes: np.ndarray, gains: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each column, with a number for each of its bins along which it may be split.

    A category's levels are sorted by each arm's mean gain, which holds their best partition
    (Breiman and others, 1984). Below the root that order may change, so each also stands alone.
    """
    for column, name in enumerate(bins.columns.names):
        size = bins.size(column)
        if name in bins.cuts:
            yield column, np.arange(size, dtype=float)
            continue
        counts = np.maximum(np.bincount(codes[:, column], minlength=size), 1)
        means = grouped_sums(codes[:, column], size, gains) / counts[:, None]
        yield from ((column, order) for order in pd.DataFrame(means).rank().to_numpy().T)
        if size <= _CUTS:
            yield from ((column, alone) for alone in np.eye(size))
