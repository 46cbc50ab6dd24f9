"""Checking the arguments of `fit`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from econml_cqc._inputs.arms import learn_arms
from econml_cqc._inputs.cautions import find_cautions
from econml_cqc._inputs.columns import learn_columns
from econml_cqc._inputs.dataset import Dataset
from econml_cqc._inputs.extras import ExtraColumn
from econml_cqc._inputs.missing import with_placeholders
from econml_cqc._inputs.refusals import check_estimable, refuse_binary
from econml_cqc._inputs.rows import read_rows
from econml_cqc._inputs.schema import Schema


def check_training_data(
    Y: Any,
    T: Any,
    X: Any = None,
    W: Any = None,
    sample_weight: Any = None,
    groups: Any = None,
    *,
    categories: Any = "auto",
    allow_missing: bool = False,
) -> tuple[Dataset, Schema, list[str]]:
    """The data as arrays, what to remember of its form, and warnings for the caller to issue.

    Raises `ValueError` for data that cannot give a sound answer.
    """
    given = {"Y": Y, "T": T, "X": X, "W": W, "sample_weight": sample_weight, "groups": groups}
    data, schema, messages = read_training_data(given, categories, allow_missing)
    check_estimable(data, schema)
    refuse_binary(schema, "its quantiles say nothing that its mean does not. Use CQCLearner.")
    return data, schema, messages + find_cautions(data, schema)


def read_training_data(
    given: Mapping[str, Any],
    categories: Any,
    allow_missing: bool,
    extras: Sequence[ExtraColumn] = (),
    fixed_arms: tuple | None = None,
    missing_outcomes: bool = False,
) -> tuple[Dataset, Schema, list[str]]:
    """As `check_training_data`, but it judges only the form of the data.

    With `fixed_arms`, no arms are read from T, and every row is left in the first of those.
    """
    for column in extras:
        if given.get(column.argument) is None:
            raise ValueError(f"{column.argument} is None. Pass one value for each row of Y.")
    rows = read_rows(given, {column.argument: column.read for column in extras})
    n_rows, outcome = len(rows.kept), rows.outcome(missing_outcomes)
    messages: list[str] = []
    if fixed_arms is None:
        treatment = rows.labels("T")
        arms, messages = learn_arms(treatment, categories)
        arm = treatment.recode(arms, "T", "List every arm in categories.")
    else:
        arms, arm = fixed_arms, np.zeros(n_rows, np.intp)
    x_table, w_table = rows.tables.get("X"), rows.tables.get("W")
    x_columns, modifiers = learn_columns(x_table, "X", n_rows)
    w_columns, controls = learn_columns(
        w_table, "W", n_rows, allow_missing=allow_missing, known=x_table
    )
    codings = {column.argument: column.learn(rows) for column in extras}
    treatment_name = rows.name("T") if "T" in rows.tables else "treatment"
    data = Dataset(
        outcome=outcome,
        arm=arm,
        modifiers=modifiers,
        controls=controls,
        weight=rows.weight,
        cluster=rows.clusters(),
        kept=rows.kept,
        n_given=rows.n_given,
        n_arms=len(arms),
        arms=arms,
        columns=(x_columns, w_columns),
        treatment_name=treatment_name,
        extras={name: coding.encode(rows, name) for name, coding in codings.items()},
        extra_levels={name: coding.levels for name, coding in codings.items() if coding.levels},
    )
    schema = Schema(
        outcome_name=rows.name("Y"),
        treatment_name=treatment_name,
        arms=arms,
        modifiers=x_columns,
        controls=w_columns,
        extras=codings,
        weight_unit=rows.weight_unit,
        arms_in_treatment=fixed_arms is None,
        missing_outcomes=missing_outcomes,
        binary_values=_two_values(outcome[~np.isnan(outcome)]),
    )
    return with_placeholders(data), schema, messages


def _two_values(outcome: np.ndarray) -> tuple[float, ...]:
    if not len(outcome):
        return ()
    low, high = float(outcome.min()), float(outcome.max())
    return () if low == high or np.any((outcome > low) & (outcome < high)) else (low, high)
