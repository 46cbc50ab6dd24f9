"""What is asked of two distributions: a y0, a quantile, a statistic or the mean."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from econml_cqc._designs.sample import Pair
from econml_cqc._fitting.pipeline import Fit
from econml_cqc._inference.answers import Columns, Measure, critical_value
from econml_cqc._inference.draws import Compared, Draws, band_critical_value
from econml_cqc._inference.score_answers import ScoreAnswers
from econml_cqc._queries import tabulating, unanswered
from econml_cqc._queries.asking import ask
from econml_cqc._surface.query import Query
from econml_cqc.exceptions import warn


@dataclass(frozen=True)
class GainQuestion:
    query: Query
    """With one row, for everyone. A statistic's is that of the mean."""
    measure: Measure | None

    @classmethod
    def read(
        cls, fit: Fit, y0: Any, quantile: Any, statistic: Any, T0: Any = None, T1: Any = None
    ) -> "GainQuestion":
        values, measured = tabulating.grids(y0=y0, quantile=quantile), False
        if statistic is not None:
            if values:
                raise ValueError(f"Both statistic and {min(values)} were given. Give one of them.")
            same = tabulating.as_query(statistic)
            values, measured = tabulating.grids(**same or {}), same is None
        query = ask(fit, None, **values, T0=T0, T1=T1, tabulated=True, sides=()).query
        return cls(query, tabulating.measure_of(fit, query, statistic) if measured else None)

    @property
    def size(self) -> int:
        return self.query.values.shape[1]

    @property
    def is_mean(self) -> bool:
        return self.query.kind == "mean" and self.measure is None

    def single(self, call: str) -> "GainQuestion":
        if self.size > 1:
            raise ValueError(
                f"{self.query.kind} has {self.size} values, but {call} takes one. Make a call for "
                "each."
            )
        return self

    def at(self, modifiers: np.ndarray) -> Query:
        values = np.broadcast_to(self.query.values, (len(modifiers), self.size))
        return replace(self.query, modifiers=modifiers, values=values, answered_by="fit")

    def compared(
        self, answers: ScoreAnswers, modifiers: np.ndarray, pooled: bool = False
    ) -> Compared:
        """Draws of the two outcomes, for each row of X with each value."""
        query = self.at(modifiers)
        if self.measure is None:
            return answers.draws(query, pooled)
        rows = (query.rows([row]) for row in range(len(modifiers)))
        return Compared.joined([answers.measured(row, self.measure) for row in rows])

    def in_cells(self, fit: Fit, answers: ScoreAnswers) -> Compared:
        """`compared`, in every cell of `TrainingRows.in_cells`. Warns of those with no answer."""
        outcomes = self.compared(answers, answers.anchors)
        missing = np.isnan(outcomes.effect.estimate).reshape(-1, self.size)
        what = "" if self.measure is None else "The statistic depends on unseen outcomes, and"
        query = self.at(answers.anchors)
        if text := unanswered.about_points(
            replace(fit, answers=answers), query, missing, what=what
        ):
            warn(text.replace("row of X", "group"), stacklevel=5)
        return outcomes

    @property
    def pair(self) -> Pair:
        """In increasing order."""
        return self.query.fitted_pair


def effect_columns(
    outcomes: np.ndarray, effect: Draws, alpha: float, uniform: bool = False
) -> Columns:
    """A table's six columns, from the two outcomes' estimates and the effect's draws."""
    z = band_critical_value([effect.largest_errors()], alpha) if uniform else critical_value(alpha)
    return {"untreated": outcomes[0], "treated": outcomes[1]} | effect.columns(z)


def estimates(outcomes: Compared) -> np.ndarray:
    return np.array([arm.estimate for arm in outcomes])
