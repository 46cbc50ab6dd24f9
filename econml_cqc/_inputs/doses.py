"""A treatment that is a number: its checks, and the doses that a query compares."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from econml_cqc._inputs import values
from econml_cqc._inputs.columns import Columns
from econml_cqc._inputs.dataset import Dataset
from econml_cqc._inputs.extras import NumberColumn
from econml_cqc._inputs.refusals import find_copy
from econml_cqc._inputs.schema import Schema
from econml_cqc._inputs.tables import read_vector
from econml_cqc._inputs.wording import count, listing, quote

DOSE = NumberColumn("T")
FEWEST_DOSES, FEWEST_ROWS = 5, 50
"""With fewer values each is better taken as an arm. With fewer rows away from the commonest dose,
there is nothing to draw a curve through."""


def check_doses(data: Dataset, schema: Schema) -> None:
    dose = data.extras["T"]
    distinct, counts = np.unique(dose, return_counts=True)
    if len(distinct) < FEWEST_DOSES:
        raise ValueError(
            f"T has {count(len(distinct), 'value')} ({listing(distinct.tolist())}), and a dose "
            f"needs at least {FEWEST_DOSES}. Use CQCLearner, which takes each value as an arm."
        )
    if (others := len(dose) - counts.max()) < FEWEST_ROWS:
        raise ValueError(
            f"T has only {count(others, 'row')} away from its commonest value, "
            f"{distinct[counts.argmax()]:g}, and a dose needs at least {FEWEST_ROWS}. Add rows, or "
            "group the doses into arms for CQCLearner."
        )
    if data.cluster is not None and data.cluster.max() == 0:
        raise ValueError("All the rows are in one cluster of groups. Use finer groups, or none.")
    if find_copy(dose[:, None], data.outcome) is not None:
        raise ValueError("T is the outcome, or a rescaling of it. Pass the dose as T.")
    for matrix, columns in ((data.modifiers, schema.modifiers), (data.controls, schema.controls)):
        if (copy := find_copy(matrix, dose)) is not None:
            raise ValueError(
                f"{columns.argument} column {quote(columns.names[columns.source[copy]])} is the "
                f"dose, or a rescaling of it. Leave it out of {columns.argument}; if it is a "
                "confounder, these data cannot give the effect."
            )


def dose_column(name: str) -> Columns:
    """The dose as a last covariate, for the user's own model of the outcome."""
    return Columns("T", (name,), (name,), source=(0,), layout=(name,), dtypes=("float64",))


def read_doses(given: Any, argument: str) -> np.ndarray:
    """(n,): one finite number or several."""
    table = read_vector([given] if np.ndim(given) == 0 else given, argument)
    doses = np.array(values.read_numbers(table.columns[0], table.where(0)), dtype=float)
    values.check_finite(doses, table.where(0))
    if not len(doses):
        raise ValueError(f"{argument} is empty. Pass a dose, or several.")
    return doses


@dataclass(frozen=True)
class DoseSchema(Schema):
    """`T0` and `T1` are any doses. `arms` are the two that a summary compares."""

    defaults: tuple[float, float] = (0.0, 1.0)
    """For a query that leaves out `T0` or `T1`. They are EconML's."""

    def arm_pair(self, T0: Any = None, T1: Any = None) -> tuple[int, int]:
        return 0, 1

    def with_doses(self, modifiers: np.ndarray, T0: Any, T1: Any) -> tuple[np.ndarray, np.ndarray]:
        """Each is one dose, or one for each row; a single row of X serves them all."""
        first = read_doses(self.defaults[0] if T0 is None else T0, "T0")
        second = read_doses(self.defaults[1] if T1 is None else T1, "T1")
        sizes = len(modifiers), len(first), len(second)
        if not set(sizes) <= {1, n := max(sizes)}:
            raise ValueError(
                f"X has {count(sizes[0], 'row')}, T0 has {count(sizes[1], 'dose')} and T1 has "
                f"{sizes[2]:,}. Give T0 and T1 as one dose each, or one for each row of X."
            )
        doses = np.column_stack([np.broadcast_to(first, n), np.broadcast_to(second, n)])
        return np.repeat(modifiers, n // len(modifiers), axis=0), doses
