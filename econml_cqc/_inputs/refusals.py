"""Well-formed data from which no comparator can be learnt."""

from dataclasses import replace

import numpy as np

from econml_cqc._inputs.dataset import Dataset
from econml_cqc._inputs.limits import MIN_ARM_ROWS, MIN_OUTCOME_RANGE
from econml_cqc._inputs.schema import Schema
from econml_cqc._inputs.wording import count, quote

# Nearly every column is cleared on this many rows; the rest are checked on all of them.
_SCREEN_ROWS = 256


def check_estimable(data: Dataset, schema: Schema) -> None:
    if schema.arms_in_treatment:
        _check_arms(data, schema)
    _check_outcome(data.outcome)
    _check_weights(data.weight)
    for matrix, columns in ((data.modifiers, schema.modifiers), (data.controls, schema.controls)):
        argument = columns.argument
        copy = find_copy(matrix, data.outcome)
        if copy is not None:
            raise ValueError(
                f"{argument} column {quote(columns.names[columns.source[copy]])} is the outcome, "
                f"or a rescaling of it. Leave it out of {argument}: covariates must be fixed "
                "before the treatment."
            )
        copy = _find_treatment(matrix, data) if schema.arms_in_treatment else None
        if copy is not None:
            raise ValueError(
                f"{argument} column {quote(columns.names[columns.source[copy]])} is the "
                "treatment, or separates its arms perfectly, so they have no overlap. Leave it "
                f"out of {argument}; if it is a confounder, these data cannot give the effect."
            )


def refuse_binary(schema: Schema, reason: str) -> None:
    if schema.binary_values:
        low, high = schema.binary_values
        raise ValueError(f"Y is binary ({low:g} or {high:g}), so {reason}")


def check_not_a_covariate(argument: str, data: Dataset, schema: Schema) -> None:
    """Refuse a covariate that is a copy of this two-valued column of the design."""
    by_column = replace(data, arm=data.extras[argument], n_arms=2)
    for matrix, columns in ((data.modifiers, schema.modifiers), (data.controls, schema.controls)):
        if (copy := _find_treatment(matrix, by_column)) is not None:
            raise ValueError(
                f"{columns.argument} column {quote(columns.names[columns.source[copy]])} is "
                f"{argument} under another name. Leave it out of {columns.argument}."
            )


def check_several_clusters(data: Dataset, rows: np.ndarray, where: str) -> None:
    if data.cluster is not None and np.ptp(data.cluster[rows]) == 0:
        raise ValueError(
            f"All the rows {where} are in one cluster of groups, so they cannot be told from that "
            "cluster. Use finer groups, or none."
        )


def _check_arms(data: Dataset, schema: Schema) -> None:
    for arm, size in enumerate(np.bincount(data.arm, minlength=data.n_arms).tolist()):
        label = quote(schema.arms[arm])
        if size < MIN_ARM_ROWS:
            raise ValueError(
                f"Arm {label} of T has {count(size, 'row')}; each arm needs at least "
                f"{MIN_ARM_ROWS}. Merge it with another arm, leave it out, or add rows."
            )
        if data.cluster is not None and np.ptp(data.cluster[data.arm == arm]) == 0:
            raise ValueError(
                f"All the rows of arm {label} are in one cluster of groups, so its effect cannot "
                "be told from that cluster's. Each arm needs several: use finer groups, or none."
            )


def _check_outcome(outcome: np.ndarray) -> None:
    low, high = outcome.min(), outcome.max()
    if low == high:
        raise ValueError(
            f"Y is constant: {low:g} in every row. There are no distributions to compare; check "
            "that it is the right column."
        )
    if high - low < MIN_OUTCOME_RANGE:
        raise ValueError(
            f"Y spans only {high - low:.3g}, below the limit of {MIN_OUTCOME_RANGE:g}. Rescale it."
        )


def _check_weights(weight: np.ndarray) -> None:
    """Scores are held in single precision, where the other rows would round to nothing."""
    largest = int(weight.argmax())
    if np.delete(weight, largest).sum() < np.finfo(np.float32).eps * weight[largest]:
        raise ValueError(
            "sample_weight gives one row millions of times the weight of all the others together, "
            "so they would count for nothing. Correct that weight, or cap it."
        )


def _screen(n_rows: int) -> slice:
    return slice(None, None, max(1, n_rows // _SCREEN_ROWS))


def find_copy(matrix: np.ndarray, outcome: np.ndarray) -> int | None:
    """A column that ranks the rows as this outcome, or dose, does, or in reverse."""
    rows = _screen(len(outcome))
    sample = matrix[rows][np.argsort(outcome[rows])]
    steps = np.diff(sample, axis=0)[np.diff(np.sort(outcome[rows])) > 0]
    monotone = np.flatnonzero((steps >= 0).all(axis=0) | (steps <= 0).all(axis=0))
    # A rare indicator is flat, and so monotone, on a small sample.
    suspects = [j for j in monotone if np.count_nonzero(steps[:, j]) >= len(steps) / 2]
    if not suspects:
        return None
    order = np.argsort(outcome)
    rises = np.sign(np.diff(outcome[order]))
    for position in suspects:
        moves = np.sign(np.diff(matrix[order, position]))
        # Rounding to float32 merges a few neighbours, so ties need not agree exactly.
        ordered = np.all(moves * rises >= 0) or np.all(moves * rises <= 0)
        if ordered and np.count_nonzero(np.abs(moves) != rises) <= 0.1 * rises.sum():
            return int(position)
    return None


def _find_treatment(matrix: np.ndarray, data: Dataset) -> int | None:
    """A column that is constant within each arm, and differs between them."""
    by_arm = matrix[[np.argmax(data.arm == arm) for arm in range(data.n_arms)]]
    rows = _screen(len(matrix))
    suspects = (np.ptp(by_arm, axis=0) > 0) & (matrix[rows] == by_arm[data.arm[rows]]).all(axis=0)
    for position in np.flatnonzero(suspects):
        if np.array_equal(matrix[:, position], by_arm[data.arm, position]):
            return int(position)
    return None
