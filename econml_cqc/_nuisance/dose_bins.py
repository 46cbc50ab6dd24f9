"""Doses in narrow bins. The chance of each bin, given covariates, stands in for a density.

A ratio of two such chances exists whatever the dose is like: continuous, heaped, on a lattice or
with a mass at zero. What it leaves unadjusted is second order in a bin's width.
"""

from dataclasses import dataclass

import numpy as np

from econml_cqc._nuisance.table import tail_dense

_BINS_PER_CUBE_ROOT, _BINS = 1.5, (4, 64)
"""With ∛n bins, a bias that goes as their squared width vanishes beside 1/√n."""
_FEWEST_IN_A_BIN = 10
_ATOM_SHARE = 0.1
"""A dose that so many rows have, such as none at all, may have causes of its own."""
_POINTS_IN_A_BIN = 16


@dataclass(frozen=True)
class DoseBins:
    edges: np.ndarray
    """(bins − 1,): halfway between the doses on either side."""
    shares: np.ndarray
    """(bins,): of the population."""
    centres: np.ndarray
    """(bins,): each bin's mean dose."""
    points: np.ndarray
    """(bins, points): evenly spaced quantiles of each bin's doses."""
    span: tuple[float, float]
    """The least and the greatest dose."""
    atom: int | None
    """The bin of the commonest dose, if that is common enough to have it to itself."""

    @classmethod
    def place(cls, dose: np.ndarray, weight: np.ndarray) -> "DoseBins":
        """Bins that hold fewer rows towards the tails, where doses lie further apart."""
        distinct, code, counts = np.unique(dose, return_inverse=True, return_counts=True)
        mass = np.bincount(code, weight) / weight.sum()
        below, rows_below = np.r_[0, mass.cumsum()], np.r_[0, counts.cumsum()]
        size = int(np.clip(_BINS_PER_CUBE_ROOT * len(dose) ** (1 / 3), *_BINS))
        # A cut is the count of distinct doses below it. Each level takes the nearest.
        wanted = np.searchsorted(below[:-1] + mass / 2, tail_dense(np.arange(1, size) / size))
        cuts = [0]
        for cut in wanted:
            between = rows_below[cut] - rows_below[cuts[-1]], len(dose) - rows_below[cut]
            cuts += [cut] * bool(min(between) >= _FEWEST_IN_A_BIN)
        commonest = int(mass.argmax())
        has_atom = mass[commonest] >= _ATOM_SHARE and counts[commonest] >= _FEWEST_IN_A_BIN
        ends = np.unique([*cuts, len(distinct), *[commonest, commonest + 1] * bool(has_atom)])
        shares = np.diff(below[ends])
        levels = (np.arange(_POINTS_IN_A_BIN) + 0.5) / _POINTS_IN_A_BIN
        points = distinct[
            np.searchsorted(below[1:-1], below[ends[:-1], None] + np.outer(shares, levels))
        ]
        means = np.add.reduceat(mass * distinct, ends[:-1]) / np.add.reduceat(mass, ends[:-1])
        return cls(
            edges=(distinct[ends[1:-1] - 1] + distinct[ends[1:-1]]) / 2,
            shares=shares,
            centres=np.clip(means, distinct[ends[:-1]], distinct[ends[1:] - 1]),
            points=points,
            span=(float(distinct[0]), float(distinct[-1])),
            atom=int(np.searchsorted(ends, commonest)) if has_atom else None,
        )

    def __len__(self) -> int:
        return len(self.shares)

    def __call__(self, dose: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.edges, dose)

    @property
    def middle(self) -> int:
        """The first bin of the higher half of the doses."""
        return 1 + int(np.abs(self.shares.cumsum()[:-1] - 0.5).argmin())

    @property
    def end_atom(self) -> float | None:
        """A mass at the floor or the ceiling, from which the outcome may jump."""
        return float(self.centres[self.atom]) if self.atom in (0, len(self) - 1) else None

    def quantile(self, levels: np.ndarray, chance: np.ndarray | None = None) -> np.ndarray:
        """(n, m): doses at these levels, if the bins had the chances (n, bins), or their shares."""
        chance = np.broadcast_to(
            self.shares if chance is None else chance, (len(levels), len(self))
        )
        through, row = chance.cumsum(axis=1), np.arange(len(levels))[:, None]
        bins = np.column_stack([np.sum(through[:, :-1] <= u[:, None], axis=1) for u in levels.T])
        within = 1 - (through[row, bins] - levels) / np.maximum(chance[row, bins], 1e-300)
        size = self.points.shape[1]
        return self.points[bins, np.clip(within * size, 0, size - 1).astype(np.intp)]
