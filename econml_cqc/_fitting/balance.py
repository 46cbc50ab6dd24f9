"""Standardised differences of the covariates between arms, before and after weighting."""

import math
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from econml_cqc._designs.base import Design
from econml_cqc._designs.options import Options
from econml_cqc._designs.sample import Pair, Sample
from econml_cqc._inputs import Schema
from econml_cqc._inputs.columns import Columns
from econml_cqc._numeric.compiled import kernel, plain
from econml_cqc._rows.totals import Totals


@dataclass(frozen=True)
class Balance:
    """For each pair of arms, the later one less the earlier."""

    names: tuple[str, ...]
    differences: dict[Pair, np.ndarray]
    """(names, 2): before and after weighting."""
    effective_sizes: dict[Pair, tuple[float, float]]
    """Kish's effective number of rows in each of the two arms, after weighting."""

    def __repr__(self) -> str:
        return f"Balance({len(self.names)} rows; see balance_table())"


def measure_balance(design: Design, sample: Sample, options: Options, schema: Schema) -> Balance:
    sums = BalanceSums.plan(design, sample, options, schema)
    return sums.finish(sums(sample))


@dataclass(frozen=True)
class BalanceSums:
    """(m1 − m0) / sqrt((v0 + v1) / 2) for every column of X and W, from sums over any batches.

    The means m are under the sampling weights (before), or those times the inverse-propensity
    weights (after). The variances v are under the sampling weights both times, so that only a
    change in the means moves the ratio.
    """

    design: Design
    options: Options
    columns: tuple[Columns, Columns]
    centres: list[np.ndarray]
    """Taken from each numeric column, so that its squares keep their precision."""

    @classmethod
    def plan(
        cls, design: Design, sample: Sample, options: Options, schema: Schema
    ) -> "BalanceSums":
        both, data = (schema.modifiers, schema.controls), sample.data
        centres = [
            np.where([columns.names[k] in columns.levels for k in columns.source], 0, matrix[0])
            for columns, matrix in zip(both, (data.modifiers, data.controls), strict=True)
        ]
        return cls(design, options, both, [np.nan_to_num(centre) for centre in centres])

    def __call__(self, sample: Sample) -> Totals:
        data, sums = sample.data, Totals()
        for pair in combinations(range(data.n_arms), 2):
            side, after = self.design.balance_weights(sample, pair, self.options)
            weights, by_arm = (side, *pair, sample.counted_weight * data.seen, after), []
            for arm in pair:
                in_arm = after[side == arm]
                by_arm.append([in_arm.sum(), in_arm @ in_arm])
            sums[pair] = Totals(after=np.array(by_arm))
            for k, matrix in enumerate((data.modifiers, data.controls)):
                if self.columns[k].names:
                    sums[pair][k] = Totals(enumerate(_sums(matrix, self.centres[k], *weights)))
        return sums

    def finish(self, sums: Totals) -> Balance:
        differences, sizes = {}, {}
        tables = [k for k, columns in enumerate(self.columns) if columns.names]
        lacking: dict[int, Any] = {
            k: sum(of_pair[k][2].sum(axis=0) for of_pair in sums.values()) > 0 for k in tables
        }
        for pair, of_pair in sums.items():
            total, squares = of_pair["after"].T
            untreated, treated = (total**2 / np.maximum(squares, 1e-300)).tolist()
            sizes[pair] = untreated, treated
            rows = [
                row
                for k in tables
                for row in _rows(self.columns[k], _moments(*of_pair[k].values()), lacking[k])
            ]
            differences[pair] = np.array([values for _, values in rows]).reshape(-1, 2)
        return Balance(_distinct([name for name, _ in rows]), differences, sizes)


def _rows(columns: Columns, moments: tuple, lacking: np.ndarray) -> list[tuple[str, np.ndarray]]:
    """A row for each number, each level of a category, and each column's missing share."""
    means, variances, missing = moments
    starts = np.searchsorted(columns.source, np.arange(len(columns.names) + 1))
    rows = []
    for name, start, stop in zip(columns.names, starts, starts[1:], strict=False):
        if name in columns.levels:
            # The first level has no indicator: it is what the others leave.
            shares = [1 - means[:, start:stop].sum(axis=1), *means[:, start:stop].T]
            labels = ["missing" if level is None else level for level in columns.levels[name]]
            rows += [(f"{name}_{k}", _of_shares(p)) for k, p in zip(labels, shares, strict=True)]
            continue
        rows.append((name, _standardised(means[:, start], variances[:, start])))
        if lacking[start]:
            rows.append((f"{name}_missing", _of_shares(missing[:, start])))
    return rows


def _moments(
    sums: np.ndarray, squares: np.ndarray, absent: np.ndarray, totals: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Centred means (4, d) and variances (2, d) of what is present; shares missing (4, d).

    The four are the two arms before weighting, and then the two after.
    """
    totals = totals[:, None]
    present = np.where(totals - absent > 1e-12 * totals, totals - absent, np.nan)
    means = sums / present
    return means, squares / present[:2] - means[:2] ** 2, absent / totals


def _sums(matrix: np.ndarray, centre: np.ndarray, *weights: Any) -> tuple[np.ndarray, ...]:
    """Of the values, their squares, the weight of those missing, and the weight of all.

    `weights` is each row's arm, the two arms, and each row's weight before and after weighting.
    """
    width = matrix.shape[1]
    found = np.zeros((4, width)), np.zeros((2, width)), np.zeros((4, width)), np.zeros(4)
    _add_rows(plain(matrix), centre, *weights, *found)
    return found


@kernel
def _add_rows(
    matrix: np.ndarray,
    centre: np.ndarray,
    arm: np.ndarray,
    first: int,
    second: int,
    before: np.ndarray,
    after: np.ndarray,
    sums: np.ndarray,
    squares: np.ndarray,
    absent: np.ndarray,
    totals: np.ndarray,
) -> None:
    for i in range(len(matrix)):
        if arm[i] != first and arm[i] != second:
            continue
        k, given, weighted = 1 if arm[i] == second else 0, before[i], after[i]
        totals[k] += given
        totals[k + 2] += weighted
        for j in range(len(centre)):
            value = matrix[i, j] - centre[j]
            if math.isnan(value):
                absent[k, j] += given
                absent[k + 2, j] += weighted
            else:
                sums[k, j] += given * value
                sums[k + 2, j] += weighted * value
                squares[k, j] += given * value * value


def _of_shares(shares: np.ndarray) -> np.ndarray:
    shares = shares.round(12)  # or a level that neither arm has would compare rounding errors
    return _standardised(shares, shares[:2] * (1 - shares[:2]))


def _standardised(means: np.ndarray, variances: np.ndarray) -> np.ndarray:
    gaps = means[1::2] - means[::2]
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(gaps == 0, 0.0, gaps / np.sqrt(np.maximum(variances.mean(), 0)))


def _distinct(names: list[str]) -> tuple[str, ...]:
    taken: dict[str, None] = {}
    for name in names:
        while name in taken:
            name += "_"
        taken[name] = None
    return tuple(taken)
