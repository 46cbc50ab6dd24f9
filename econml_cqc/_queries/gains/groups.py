"""Model-free effects in groups of the training rows."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from econml_cqc._inference.cells import FEW_VALUES, FEWEST_CLUSTERS, FEWEST_ROWS
from econml_cqc._inputs.tables import read_vector
from econml_cqc._inputs.values import Labels, read_labels
from econml_cqc._inputs.wording import listing
from econml_cqc._queries import tabulating
from econml_cqc._queries.asking import too_few_beyond
from econml_cqc._queries.gains.questions import GainQuestion, effect_columns, estimates
from econml_cqc._queries.gains.rows import TrainingRows
from econml_cqc.exceptions import warn

_MISSING = "missing"
ENOUGH = (
    f"{FEWEST_ROWS} effective rows in each arm, and {FEWEST_CLUSTERS} clusters if there are any"
)


def covariates(rows: TrainingRows) -> pd.DataFrame:
    """X and W, in the user's columns. A name that both have is X's."""
    schema, data = rows.fit.schema, rows.sample.data
    both = [schema.modifiers.decode(data.modifiers), schema.controls.decode(data.controls)]
    frame = pd.concat(both, axis=1)
    return frame.loc[:, ~frame.columns.duplicated()]


def read_groups(rows: TrainingRows, by: Any, bins: int) -> tuple[np.ndarray, pd.DataFrame]:
    """Each row's group, and a row of labels for each group that occurs, in their order."""
    frame, columns = covariates(rows), {}
    names = [by] if isinstance(by, str) else by
    if isinstance(names, list | tuple) and 0 < len(names) != rows.sample.data.n_given:
        for name in names:
            if not isinstance(name, str) or name not in frame:
                raise ValueError(
                    f"by holds {name!r}, which is not among the columns of X and W "
                    f"({listing(list(frame)) or 'there are none'}). Name some of those, or pass a "
                    f"label for each of the {rows.sample.data.n_given:,} rows given to fit."
                )
            columns[name] = _in_order(read_labels(frame[name], "by"), bins, cut=True)
    else:
        labels, name = rows.labels(by, "by"), (read_vector(by, "by").names or ("group",))[0]
        fractional = any(isinstance(v, float) and v % 1 > 0 for v in labels.levels)
        columns[name] = _in_order(labels, bins, cut=fractional)
    by_group = pd.DataFrame(columns).groupby(list(columns), observed=True)
    return by_group.ngroup().to_numpy(), by_group.size().index.to_frame(index=False)


def _in_order(labels: Labels, bins: int, cut: bool) -> pd.Categorical:
    """If `cut`, many numbers become `bins` ranges of about equally many rows."""
    levels = labels.in_order()
    codes = labels.recode(levels, "by", "")
    if cut and len(levels) > max(FEW_VALUES, bins) and isinstance(levels[0], float):
        seen, shares = codes[codes >= 0], np.arange(1, bins + 1) / bins
        lasts = np.unique(np.quantile(seen, shares, method="inverted_cdf")).astype(np.intp)
        ends = np.array(levels)[np.c_[np.r_[seen.min(), lasts[:-1] + 1], lasts]]
        codes, levels = np.where(codes < 0, -1, np.searchsorted(lasts, codes)), _ranges(ends)
    elif all(isinstance(level, float) and level % 1 == 0 for level in levels):
        levels = tuple(map(int, levels))
    if (codes < 0).any():
        unused = next(_MISSING + "_" * k for k in range(9) if _MISSING + "_" * k not in levels)
        codes, levels = np.where(codes < 0, len(levels), codes), (*levels, unused)
    return pd.Categorical.from_codes(codes, pd.Index(levels, tupleize_cols=False), ordered=True)


def _ranges(ends: np.ndarray) -> tuple[str, ...]:
    """From each range's least and greatest value, in enough figures to tell the ranges apart."""
    for figures in range(4, 18):
        shown = [
            [f"{float(f'{end:.{figures}g}'):.{figures + 8}g}" for end in both] for both in ends
        ]
        if len({low for low, _ in shown}) == len(ends):
            break
    return tuple(low if low == high else f"{low} to {high}" for low, high in shown)


def group_table(
    rows: TrainingRows,
    groups: np.ndarray,
    labels: pd.DataFrame,
    question: GainQuestion,
    reference: Any,
    relative: bool,
    alpha: float,
    uniform: bool,
) -> pd.DataFrame:
    fit, names = rows.fit, list(labels.itertuples(index=False, name=None))
    names = [name[0] if len(name) == 1 else name for name in names]
    codes, cell_of = rows.large_groups(question.pair, groups), np.full(len(labels), -1)
    cell_of[groups] = codes
    small = [name for name, cell in zip(names, cell_of, strict=True) if cell < 0]
    if len(small) == len(names):
        raise ValueError(f"No group of by is large enough: each needs {ENOUGH}. Use fewer groups.")
    if reference is not None and (reference not in names or reference in small):
        large = [name for name in names if name not in small]
        raise ValueError(
            f"reference={reference!r} is not a group that is large enough. Use one of "
            f"{listing(large)}."
        )
    if small:
        warn(
            f"Too few rows to answer in {len(small):,} of the {len(names):,} groups: "
            f"{listing(small)}. Each needs {ENOUGH}. They get NaN; merge them with others.",
            stacklevel=4,
        )

    answers, size = rows.in_cells(question.pair, codes), question.size
    both, query = question.in_cells(fit, answers), question.at(answers.anchors)
    if query.kind == "quantile" and (text := too_few_beyond(replace(fit, answers=answers), query)):
        warn(text, stacklevel=4)
    outcomes, effect = estimates(both), both.change(relative)
    if reference is not None:
        base = np.tile(cell_of[names.index(reference)] * size + np.arange(size), codes.max() + 1)
        outcomes, effect = outcomes - outcomes[:, base], effect - effect[base]
        # A draw that is a range does not cancel itself.
        is_base = ((base == np.arange(len(base))) & (effect.estimate == 0))[:, None]
        effect = effect.map(lambda values: np.where(is_base, 0.0, values))
    columns = effect_columns(outcomes, effect, alpha, uniform)
    if query.kind == "y0":
        columns = {"quantile": answers.ranks(query).ravel()} | columns

    def by_group(values: np.ndarray) -> np.ndarray:
        return np.vstack([values.reshape(-1, size), np.full(size, np.nan)])[cell_of].ravel()

    table = pd.DataFrame({name: by_group(values) for name, values in columns.items()})
    asked = np.tile(question.query.values[0], len(names))
    if query.kind == "quantile":
        table.insert(0, "quantile", asked)
    elif query.kind == "y0" and reference is None:
        table["untreated"] = asked
    table.insert(0, "rows", rows.count(groups).repeat(size))
    leading = labels.iloc[np.arange(len(names)).repeat(size)].reset_index(drop=True)
    leading.columns = tabulating.apart_from(list(leading.columns), set(table.columns))
    return pd.concat([leading, table], axis=1)
