"""A fit's cached rows, and two ways to sum their scores: in cells, and against a basis."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from econml_cqc._designs.base import Comparison
from econml_cqc._designs.limits import Limits
from econml_cqc._designs.sample import Pair, Sample
from econml_cqc._fitting.estimation import population_scores
from econml_cqc._fitting.pipeline import Fit
from econml_cqc._fitting.scored_rows import WholeSample
from econml_cqc._inference.buckets import (
    MOST_BUCKETS,
    Batch,
    count_buckets,
    overlap_factor,
    small_sample_factor,
)
from econml_cqc._inference.cell_sums import CellSums
from econml_cqc._inference.cells import Cell, find_cells, members, number_rows
from econml_cqc._inference.comparator import Comparator
from econml_cqc._inference.draws import Compared
from econml_cqc._inference.score_answers import ScoreAnswers
from econml_cqc._inference.sites import Denominator, MeansAtSites
from econml_cqc._inputs import Columns
from econml_cqc._inputs.tables import read_vector
from econml_cqc._inputs.values import Labels, read_labels
from econml_cqc._queries.queries import cached_sample
from econml_cqc._rows.totals import grouped_sums
from econml_cqc._surface.features import Features

_CELL_NUMBER = Features(Columns("X"), None, ("cell",), np.zeros(1), np.ones(1))


@dataclass(frozen=True)
class TrainingRows:
    """They keep the fit's units and buckets, so that their draws add to the fit's own."""

    fit: Fit
    sample: Sample
    unit: np.ndarray
    n_units: int
    alike: bool = False
    """Whether the nuisances have been replaced by each cell's own distributions."""

    @classmethod
    def of(cls, fit: Fit, call: str) -> "TrainingRows":
        if reason := fit.design.wording(fit.schema, fit.report).why_no_row_scores():
            raise ValueError(f"{call} does not apply to this fit. {reason}")
        whole = WholeSample(cached_sample(fit, call))
        sample, in_main_contrast = fit.design.part_of(whole.sample, None)
        rows = cls(fit, sample, whole.unit[in_main_contrast], whole.n_units)
        return rows if sample.selected is None else rows.take(np.flatnonzero(sample.selected))

    def __len__(self) -> int:
        return len(self.unit)

    def count(self, groups: np.ndarray) -> np.ndarray:
        """The user's rows in each group from 0 on. A design may hold several copies of one."""
        distinct = np.unique(number_rows(np.c_[groups, self.sample.data.kept]), return_index=True)
        return np.bincount(groups[distinct[1]] + 1)[1:]

    def take(self, rows: np.ndarray) -> "TrainingRows":
        return replace(self, sample=self.sample.take(rows), unit=self.unit[rows])

    def scores(self, pair: Pair) -> Comparison:
        """For arms in increasing order."""
        return population_scores(self.fit.design, self.sample, pair, self.fit.options)

    def labels(self, given: Any, argument: str) -> Labels:
        """From one label for each row that was given to `fit`."""
        table, data = read_vector(given, argument), self.sample.data
        if table.n_rows != data.n_given:
            raise ValueError(
                f"{argument} has {table.n_rows:,} values. Pass one for each of the "
                f"{data.n_given:,} rows given to fit, in their order."
            )
        labels = read_labels(table.columns[0], argument)
        return replace(labels, codes=labels.codes[data.kept])

    def deal(self, n_parts: int, rng: np.random.Generator) -> np.ndarray:
        """(n,): each row's part, at random. A cluster stays whole."""
        units, place = np.unique(self.unit, return_inverse=True)
        return (rng.permutation(len(units)) % n_parts)[place]

    def large_groups(self, pair: Pair, groups: np.ndarray) -> np.ndarray:
        """(n,): each row's cell; or −1 where its group is −1, or has too few rows to be one."""
        weights = self.fit.design.cell_weights(self.sample, self.scores(pair))
        grouped, codes = groups >= 0, np.full(len(groups), -1)
        cluster = self.sample.data.cluster
        codes[grouped] = find_cells(
            groups[grouped],
            [weight[grouped] for weight in weights],
            None if cluster is None else cluster[grouped],
        )
        return codes

    def within(self, codes: np.ndarray) -> "TrainingRows":
        """As in a fit: cells whose rows share every covariate need no nuisance model."""
        design, sample, inside = self.fit.design, self.sample, codes >= 0
        if not design.empirical_in_cells or sample.has_w or not inside.any():
            return self
        if number_rows(np.c_[codes, sample.data.modifiers][inside]).max() > codes.max():
            return self
        cells = design.within_cells(sample, list(_cells(codes).values()), self.fit.options)
        return replace(self, sample=cells, alike=True)

    def in_cells(self, pair: Pair, codes: np.ndarray | None = None) -> ScoreAnswers:
        """The answers of a fit whose X is each row's cell number. By default all are in cell 0."""
        codes = np.zeros(len(self), np.intp) if codes is None else codes
        rows = self.within(codes)
        scores = rows.scores(pair)
        limits = {
            code: self.fit.design.limits(rows.sample, pair, scores, inside, None)
            for code, inside in ({-1: slice(None)} | _cells(codes)).items()
        }
        return rows.summed(pair, codes, scores, limits)

    def summed(
        self, pair: Pair, codes: np.ndarray, scores: Comparison, limits: dict[int, Limits | None]
    ) -> ScoreAnswers:
        """`in_cells`, for any two scores. `limits` has one for each cell, and −1 for everyone."""
        sample, options = self.sample, self.fit.options
        plan = CellSums.plan(sample, scores, pair, codes, self.alike, len(self), self.n_units)
        n_buckets = count_buckets(plan.n_columns, self.n_units)
        sums = plan.total(Batch(sample, self.unit), scores, codes, n_buckets, options.store)
        cells, everyone = plan.finish(sums, limits, self._seed_noise, with_errors=True)
        numbers = np.arange(len(cells), dtype=float)[:, None]
        comparator = Comparator(
            features=_CELL_NUMBER,
            keys=numbers,
            modifiers=numbers,
            cells=cells,
            population=everyone,
            along=None,
            cells_answer=True,
            scales=(sample.scales[pair[0]], sample.scales[pair[1]]),
        )
        return ScoreAnswers({pair: comparator}, options, numbers)

    def everyone(self, pair: Pair) -> Cell:
        return self.in_cells(pair).comparators[pair].population

    def regressed(
        self, scores: Comparison, values: np.ndarray, basis: np.ndarray, denominator: Denominator
    ) -> Compared:
        """β = (Σ s·b·bᵀ)⁻¹·Σ b·ψ for two scores' values ψ, (2, n), and a basis b, (n, terms).

        A row's influence is (Σ s·b·bᵀ)⁻¹·b·(ψ − s·bᵀβ) (Semenova and Chernozhukov, 2021).
        """
        target = scores.treated.target_weight
        leverage = least_squares_weights(basis, target)
        values = np.diff(values, axis=0, prepend=0)
        beta = values @ leverage.T
        influence = (values - target * (beta @ basis.T))[:, None] * leverage
        inverse = np.array([score.inverse_weight for score in scores.scores])
        expected = sum(score.rms_weight**2 for score in scores.scores)
        inflation = (
            self._seed_noise
            * overlap_factor(leverage**2 @ np.sum(inverse**2, axis=0), leverage**2 @ expected)
            * small_sample_factor(self.by_unit(inverse[:, None] * np.abs(leverage)))
        )
        stderr = inflation * np.linalg.norm(self.by_unit(influence), axis=2)
        return MeansAtSites(beta, self.by_bucket(influence), stderr, denominator).draws(False)

    def by_unit(self, values: np.ndarray) -> np.ndarray:
        """From (..., n) to each unit's sum."""
        return _sums(values, self.unit, self.n_units)

    def by_bucket(self, values: np.ndarray, n_buckets: int = MOST_BUCKETS) -> np.ndarray:
        return _sums(values, self.unit % n_buckets, min(n_buckets, self.n_units))

    @property
    def _seed_noise(self) -> float:
        return float(np.hypot(1, self.sample.seed_noise))


def least_squares_weights(basis: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """(Σ w·b·bᵀ)⁻¹·b_i, (terms, n), for a basis whose first column is the constant."""
    centre, spread = basis.mean(axis=0), basis.std(axis=0)
    centre[0], spread[spread == 0] = 0, 1
    standard = (basis - centre) / spread
    weights = np.linalg.pinv(standard.T * weight @ standard) @ standard.T / spread[:, None]
    weights[0] -= centre @ weights
    return weights


def refuse_unknown_ranks(limits: Limits | None, call: str) -> None:
    """For results that mix the arms' distributions, in which unknown ranks could lie anywhere."""
    if limits is not None and not limits.has_mean and limits.outside != (0.0, 0.0):
        raise ValueError(
            f"{call} needs the whole untreated distribution, but {sum(limits.outside):.1%} of it "
            "lies beyond what the data show. Use group_table at quantiles that have an answer."
        )


def _cells(codes: np.ndarray) -> dict[int, Any]:
    return {code: rows for code, rows in members(codes).items() if code >= 0}


def _sums(values: np.ndarray, slot: np.ndarray, size: int) -> np.ndarray:
    totals = grouped_sums(slot, size, values.reshape(-1, len(slot)).T)
    return totals.T.reshape(*values.shape[:-1], size)
