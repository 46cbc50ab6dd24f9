"""What the designs with two binary factors share. A row's cell is 2·first + second."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from econml_cqc._designs import nuisance_stage
from econml_cqc._designs.base import Design
from econml_cqc._designs.options import Options
from econml_cqc._designs.sample import Sample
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
    return cell_sample(_by_cell(data, cell, table_of), predictions, scales, fold)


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
    return replace(sample, own_ranks=ranks)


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
