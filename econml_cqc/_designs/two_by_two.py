"""What the designs with two binary factors share. A row's cell is 2·first + second."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from econml_cqc._designs import missing, nuisance_stage
from econml_cqc._designs.base import Design
from econml_cqc._designs.options import Options
from econml_cqc._designs.sample import AnySample, Sample
from econml_cqc._inputs import Dataset
from econml_cqc._nuisance import table as tables
from econml_cqc._nuisance.crossfit import CrossFit, covariates_of
from econml_cqc._nuisance.scale import OutcomeScale
from econml_cqc._nuisance.two_by_two import TwoByTwoModels


@dataclass(frozen=True)
class Layout:
    cell: np.ndarray
    """(n,)."""
    table_of: np.ndarray
    """(4,): the table that models each cell. Cells may share one."""
    scales: tuple[OutcomeScale, ...]
    """Each table's."""
    classifiers: tuple[Any, Any]
    labels: tuple[tuple, tuple]
    """The user's model of each factor, and the factor's two values."""
    names: tuple[str, str]


def fit_cells(
    design: Design,
    data: Dataset,
    layout: Layout,
    options: Options,
    from_cells: Callable[[Sample], Sample],
) -> tuple[Sample, CrossFit]:
    """`from_cells` makes the design's sample from one with the column "cell", whose propensities
    are the cells', and whose arms are the tables."""
    by_cell = _by_cell(data, layout.cell, layout.table_of)
    unchosen = TwoByTwoModels(
        layout.classifiers,
        options.distribution,
        layout.scales,
        options.seed,
        arms=layout.labels,
        columns=data.columns,
        names=layout.names,
    )

    def assemble(data: Dataset, predictions: list[np.ndarray], fold: np.ndarray) -> Sample:
        return from_cells(cell_sample(data, predictions, layout.scales, fold))

    return nuisance_stage.fit_nuisances(design, unchosen, by_cell, options, assemble)


def predict_cells(
    data: Dataset, cell: np.ndarray, table_of: np.ndarray, models: CrossFit
) -> Sample:
    """Such a sample, of rows that the models were not fitted to."""
    predictions = models.predict(covariates_of(data))
    scales, fold = models.all_models[0].scales, np.zeros(len(cell), dtype=int)
    by_cell = missing.with_seen_chances(_by_cell(data, cell, table_of), models)
    return cell_sample(by_cell, predictions, scales, fold)


def _by_cell(data: Dataset, cell: np.ndarray, table_of: np.ndarray) -> Dataset:
    return replace(data, arm=table_of[cell], n_arms=int(table_of.max()) + 1).with_extras(cell=cell)


def cell_sample(
    data: Dataset, predictions: list[np.ndarray], scales: tuple[OutcomeScale, ...], fold: np.ndarray
) -> Sample:
    """From the chances of the cells, then each table. A row's arm is its table."""
    sample = Sample(data, predictions[0], tuple(predictions[1:]), scales, fold)
    ranks = np.empty(len(sample))
    for k in np.unique(sample.data.arm):
        rows = np.flatnonzero(sample.data.arm == k)
        ranks[rows] = sample.ranks(k, rows)
    data = sample.data
    if data.has_missing:
        data = data.with_extras(own_table=np.choose(data.arm[:, None], sample.tables))
    return replace(sample, data=data, own_ranks=ranks)


def seen_within_cells(sample: AnySample, cells: list[np.ndarray], seed: int) -> AnySample:
    """In each set of rows, with every cell's own share that is seen, and the table of those."""
    if not sample.data.has_missing:
        return sample
    data, table = sample.data, sample.data.extras["own_table"].copy()
    for rows in cells:
        for cell in range(4):
            members = rows[data.extras["cell"][rows] == cell]
            if len(seen := members[data.seen[members]]):
                table[members] = table_of_rows(sample, seen, data.weight[seen], seed)
    return missing.within_cells(replace(sample, data=data.with_extras(own_table=table)), cells)


def table_of_rows(sample: Sample, rows: np.ndarray, weight: np.ndarray, seed: int) -> np.ndarray:
    """(1, levels): the table of these rows' outcomes, under those weights."""
    low, high = (end[rows] for end in sample.outcome)
    place = positions_in_ties([high], sample.data.weight[rows], seed)
    return empirical_table(low + place * (high - low), weight)


def cell_names(first: tuple[str, tuple], second: tuple[str, tuple]) -> list[str]:
    """From each factor's name and its two values."""
    return [f"{first[0]} = {a}, {second[0]} = {b}" for a in first[1] for b in second[1]]


def cell_shares(cell: np.ndarray, weight: np.ndarray) -> np.ndarray:
    return np.bincount(cell, weight, 4) / weight.sum()


def positions_in_ties(keys: Sequence[np.ndarray], weight: np.ndarray, seed: int) -> np.ndarray:
    """(n,): rows with equal keys are spread evenly over (0, 1), in a random order."""
    order = np.lexsort((np.random.default_rng(seed).random(len(weight)), *keys))
    starts = np.r_[True, np.any([np.diff(key[order]) != 0 for key in keys], axis=0)]
    tie, own = np.cumsum(starts) - 1, weight[order]
    before = np.cumsum(own) - own
    positions = np.empty(len(weight))
    positions[order] = (before - before[starts][tie] + own / 2) / np.bincount(tie, own)[tie]
    return positions


def empirical_table(unfolded: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """(1, levels): the table of one weighted sample."""
    order = np.argsort(unfolded)
    own = weight[order] / weight.sum()
    found = np.interp(tables.LEVELS, np.cumsum(own) - own / 2, unfolded[order])
    return (found + tables.STRICTLY * (tables.LEVELS - 0.5)).astype(np.float32)[None]


def total_stderr(influence: np.ndarray, cluster: np.ndarray | None) -> float:
    """Of a sum of terms whose mean is 0."""
    totals = influence if cluster is None else np.bincount(cluster, influence)
    units = max(int(np.count_nonzero(totals)), 2)
    return float(np.linalg.norm(totals) * np.sqrt(units / (units - 1)))
