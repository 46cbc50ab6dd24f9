"""A learnt rule for whom to treat."""

import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from econml_cqc._inference.draws import Compared
from econml_cqc._inputs import Schema
from econml_cqc._inputs.arms import find_arm
from econml_cqc._inputs.settings import one_of
from econml_cqc._queries.gains.questions import effect_columns, estimates
from econml_cqc._queries.gains.trees import Bins, Tree
from econml_cqc.exceptions import warn
from econml_cqc.statistics import Quantile, ShareBelow, TailMean

_ARM_COLOURS = ("#E5E5E5", "#B3D5E8", "#F2CFB3", "#B3E2D5", "#F0D7E5", "#F7E2B3")


@dataclass(frozen=True)
class Valuation:
    """On the rows that did not choose the rule."""

    outcomes: tuple[Compared, ...]
    doubts: tuple[str | None, ...]
    """Against each single arm."""
    share_treated: float
    label: str | None
    chosen_by: np.ndarray
    fingerprint: int
    """A packed mask of the rows that chose it, and a checksum by which to know them again."""


def rule_table(outcomes: Compared, treated: float, relative: bool, alpha: float) -> pd.DataFrame:
    columns = effect_columns(estimates(outcomes), outcomes.change(relative), alpha)
    return pd.DataFrame({"share_treated": treated} | columns)


@dataclass(frozen=True, repr=False, eq=False)
class Policy:
    """A shallow tree that gives each row of X an arm, from `learn_policy`. It prints as rules."""

    _bins: Bins
    _tree: Tree
    _schema: Schema
    _goal: Any
    _maximize: bool
    _costs: np.ndarray
    _valuation: Valuation

    def predict(self, X: Any = None) -> np.ndarray:
        """The arm for each row of X, by its label."""
        codes = self._bins(self._schema.modifiers.transform(X))
        return pd.Index(self._schema.arms, tupleize_cols=False).to_numpy()[
            self._tree.predict(codes)
        ]

    __call__ = predict

    def table(
        self, *, baseline: Any = None, relative: bool = False, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Its `policy_table` for the goal, net of costs, on the rows that did not choose it.

        Args:
            baseline: The one arm that everyone would otherwise get. The default is the control.
            relative: Whether the effect is treated/untreated − 1.
            alpha: One less the interval's coverage.
        """
        arm = 0 if baseline is None else find_arm(baseline, self._schema.arms, "baseline")
        valuation, relative = self._valuation, one_of(relative, "relative", (False, True))
        table = rule_table(valuation.outcomes[arm], valuation.share_treated, relative, alpha)
        if doubt := valuation.doubts[arm]:
            warn(doubt)
        return table.rename_axis(columns=valuation.label)

    def plot(self, ax: Any = None) -> Any:
        """Draw the tree on `ax`, or on a new figure, and return the axes. It needs matplotlib."""
        from matplotlib import pyplot  # noqa: PLC0415 - it is an optional dependency

        leaves = list(self._tree.leaves())
        if ax is None:
            size = max(6, 1.9 * len(leaves)), 1.6 + 1.1 * _depth(self._tree)
            ax = pyplot.figure(figsize=size, layout="constrained").add_subplot()
        self._draw(ax, self._tree, 0, 0)
        ax.set(xlim=(-0.6, len(leaves) - 0.4), ylim=(-_depth(self._tree) - 0.4, 0.4))
        ax.set_title(_plain(self._heading, 60))
        ax.set_axis_off()
        return ax

    def __repr__(self) -> str:
        lines = [f"{self._heading}:"]
        for conditions, arm in self._tree.leaves():
            who = " and ".join(self._bins.describe(*pair) for pair in conditions.items())
            lines.append(f"  {f'if {who}' if who else 'for everyone'}: {self._arm(arm)}")
        return "\n".join(lines)

    @property
    def _heading(self) -> str:
        net = ", net of costs" if self._costs.any() else ""
        label = f" ({self._valuation.label})" if self._valuation.label else ""
        way = "highest" if self._maximize else "lowest"
        goal = _describe(self._goal, self._schema.outcome_name)
        return f"Rule for the {way} {goal}{net}{label}"

    def _arm(self, arm: int) -> str:
        return f"{self._schema.treatment_name} = {self._schema.arms[arm]}"

    def _draw(self, ax: Any, tree: Tree, first_leaf: int, depth: int) -> float:
        """Gives the node's place along x, where the leaves lie at 0, 1, ..."""
        text, colour, places = self._arm(tree.arm), _ARM_COLOURS[tree.arm % len(_ARM_COLOURS)], []
        for child in tree.children:
            places.append(self._draw(ax, child, first_leaf, depth + 1))
            first_leaf += len(list(child.leaves()))
        x, centred = float(np.mean(places or first_leaf)), {"ha": "center", "va": "center"}
        if tree.children:
            text, colour = f"{self._bins.describe(tree.column, tree.goes_left)}?", "white"
        for place, answer in zip(places, ("yes", "no"), strict=False):
            ax.plot([x, place], [-depth, -depth - 1], color="#999999", zorder=1)
            ax.text((x + place) / 2, -depth - 0.5, answer, backgroundcolor="white", **centred)
        box = {"boxstyle": "round,pad=0.5", "facecolor": colour, "edgecolor": "#333333"}
        ax.text(x, -depth, _plain(text, 28), bbox=box, **centred)
        return x


def _describe(goal: Any, outcome: str) -> str:
    if isinstance(goal, Quantile):
        return f"{goal.level:g} quantile of {outcome}"
    if isinstance(goal, ShareBelow):
        return f"share with {outcome} <= {goal.threshold:g}"
    if isinstance(goal, TailMean):
        side = "above" if goal.side == "upper" else "below"
        return f"mean of {outcome} {side} its {goal.level:g} quantile"
    return f"mean of {outcome}"


def _depth(tree: Tree) -> int:
    return max((1 + _depth(child) for child in tree.children), default=0)


def _plain(text: str, width: int) -> str:
    return textwrap.fill(text, width).replace("$", r"\$")
