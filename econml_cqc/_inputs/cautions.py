"""Data that can be fitted, but whose answer deserves doubt."""

from collections.abc import Iterator

import numpy as np

from econml_cqc._inputs.dataset import Dataset
from econml_cqc._inputs.schema import Schema
from econml_cqc._inputs.wording import quote

_SMALL_ARM = 30
_FEW_CLUSTERS = 20
_FEW_CLUSTERS_IN_ARM = 5
_WILD = 50  # times the width of the middle 98%; skewed money data stays far below it
_SAMPLE_ROWS = 5_000


def find_cautions(data: Dataset, schema: Schema) -> list[str]:
    return [
        *(_about_arms(data, schema) if schema.arms_in_treatment else ()),
        *_about_clusters(data, schema),
        *_about_outliers(data, schema),
        *_about_width(data),
    ]


def _about_arms(data: Dataset, schema: Schema) -> Iterator[str]:
    sizes = np.bincount(data.arm)
    totals = np.bincount(data.arm, data.weight)
    squares = np.bincount(data.arm, data.weight**2)
    for arm, label in enumerate(map(quote, schema.arms)):
        effective = totals[arm] ** 2 / squares[arm] if squares[arm] else 0.0
        if sizes[arm] < _SMALL_ARM:
            yield (
                f"Arm {label} has only {sizes[arm]} rows. Its quantiles are poorly known, and "
                "intervals may be too narrow; prefer model_final='shift' with few columns in X."
            )
        elif round(effective) < _SMALL_ARM:
            yield (
                f"sample_weight is so uneven that the {sizes[arm]:,} rows of arm {label} count "
                f"as about {effective:.0f}. Intervals may be too narrow; consider capping the "
                "largest weights."
            )
        first = data.outcome[np.argmax(data.arm == arm)]
        if not np.any((data.outcome != first) & (data.arm == arm)):
            yield (
                f"The outcome is constant in arm {label}: {first:g} in all {sizes[arm]:,} rows. "
                "Its ranks are all tied, so a comparator from that arm means little; ask for "
                "the mean effect or, unless Y is binary, with quantile=; and check that Y was "
                "recorded there."
            )


def _about_clusters(data: Dataset, schema: Schema) -> Iterator[str]:
    if data.cluster is None:
        return
    remedy = "Intervals rest on having many, and may be too narrow."
    n_clusters = int(data.cluster.max()) + 1
    if n_clusters < _FEW_CLUSTERS:
        yield f"groups has only {n_clusters} clusters. {remedy}"
        return
    for arm, label in enumerate(map(quote, schema.arms if schema.arms_in_treatment else ())):
        in_arm = np.count_nonzero(np.bincount(data.cluster[data.arm == arm]))
        if in_arm < _FEW_CLUSTERS_IN_ARM:
            yield f"Arm {label} is in only {in_arm} clusters of groups. {remedy}"


def _about_outliers(data: Dataset, schema: Schema) -> Iterator[str]:
    for _, value, low, high in _wild_values(data.outcome[:, None]):
        yield (
            f"Y has an extreme outlier: {value:g}, where 98% of its values lie between {low:g} "
            f"and {high:g}. Such a value can swamp the fit, and its mean effects above all. Check "
            "that it is not an error or a code for a missing value; if it is real, cap Y."
        )
    for matrix, columns in ((data.modifiers, schema.modifiers), (data.controls, schema.controls)):
        for position, value, low, high in _wild_values(matrix):
            yield (
                f"{columns.argument} column {quote(columns.feature_names[position])} has an "
                f"extreme outlier: {value:g}, where 98% of its values lie between {low:g} and "
                f"{high:g}. It can hide that column's effect. Check that it is not an error or a "
                "code for a missing value; if it is real, cap the column or take its logarithm."
            )


def _wild_values(matrix: np.ndarray) -> Iterator[tuple[int, float, float, float]]:
    """For up to three columns: its position, its wildest value, and its middle range."""
    if matrix.size == 0:
        return
    sample = np.sort(matrix[:: max(1, len(matrix) // _SAMPLE_ROWS)], axis=0)
    last = np.maximum(np.count_nonzero(~np.isnan(sample), axis=0) - 1, 0)  # NaN sorts to the end
    trim = np.ceil(last / 100).astype(np.intp)
    each = np.arange(matrix.shape[1])
    low, high = sample[trim, each], sample[last - trim, each]
    smallest, largest = _reduce_columns(np.fmin, matrix), _reduce_columns(np.fmax, matrix)
    below, above = low - smallest, largest - high
    wild = (high > low) & (np.maximum(below, above) > _WILD * (high - low))
    for j in np.flatnonzero(wild)[:3]:
        yield int(j), largest[j] if above[j] > below[j] else smallest[j], low[j], high[j]


def _reduce_columns(function: np.ufunc, matrix: np.ndarray) -> np.ndarray:
    # NumPy reduces a tall, narrow matrix a row at a time; folding it wider is ten times faster.
    fold, width = 64, matrix.shape[1]
    whole = len(matrix) // fold * fold
    if whole:
        folded = function.reduce(matrix[:whole].reshape(-1, fold * width)).reshape(fold, width)
        matrix = np.vstack([folded, matrix[whole:]])
    return function.reduce(matrix)


def _about_width(data: Dataset) -> Iterator[str]:
    n_rows, n_columns = len(data.arm), data.modifiers.shape[1] + data.controls.shape[1]
    if n_columns >= n_rows:
        yield (
            f"X and W have {n_columns:,} columns once encoded, for {n_rows:,} rows. With more "
            "columns than rows, confounding is removed only if few of them matter; leave out "
            "those that do not, or pass sparse models."
        )
