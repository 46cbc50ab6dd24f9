"""Where in X the data say nothing of an arm, so that only a model could answer."""

from dataclasses import dataclass

import numpy as np

from econml_cqc._numeric.arrays import column_ranges, spaced_rows

_EXPECTED_ROWS = 10
"""An arm that would have had this many rows in a region is not absent from it by chance."""
_COUNTED_ROWS = 50_000


@dataclass(frozen=True)
class Support:
    columns: np.ndarray
    ranges: np.ndarray
    """(columns, 2): past either end of one of these features, some arm has no rows."""

    @classmethod
    def find(cls, features: np.ndarray, weights: list[np.ndarray], n_terms: int) -> "Support":
        """Each weight is positive on a kind of row that an answer needs.

        Some rows always lie past an arm's last one. In a continuous column that counts only if they
        fill half the stretch between two of the `n_terms` knots, which the basis cannot bridge.
        """
        rows = features[spaced_rows(len(features), _COUNTED_ROWS)]
        whole = column_ranges(features)
        binary = ((rows == whole[:, 0]) | (rows == whole[:, 1])).all(axis=0)
        least_share = np.where(binary, 0, 1 / (2 * n_terms + 2))
        ranges = np.tile([-np.inf, np.inf], (features.shape[1], 1))
        for weight in weights:
            seen, count = column_ranges(features[weight > 0]), np.count_nonzero(weight)
            shares = np.array([(rows < seen[:, 0]).mean(axis=0), (rows > seen[:, 1]).mean(axis=0)])
            empty = (shares >= least_share) & (shares * count >= _EXPECTED_ROWS)
            ranges[:, 0] = np.maximum(ranges[:, 0], np.where(empty[0], seen[:, 0], -np.inf))
            ranges[:, 1] = np.minimum(ranges[:, 1], np.where(empty[1], seen[:, 1], np.inf))
        columns = np.flatnonzero(np.isfinite(ranges).any(axis=1))
        return cls(columns, ranges[columns])

    def lacking(self, features: np.ndarray) -> np.ndarray:
        """(n,)."""
        values = features[:, self.columns]
        outside = (values < self.ranges[:, 0]) | (values > self.ranges[:, 1])
        return np.asarray(outside.any(axis=1))
