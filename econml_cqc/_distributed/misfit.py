"""A check on all the rows for structure that was too faint for the search on the sample.

Where g is right, h has mean 0 in any region of X and range of ranks. It is summed on a coarse grid
in each pair of columns, for each third of the ranks.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from econml_cqc._numeric.arrays import spaced_rows
from econml_cqc._rows.totals import Totals, grouped_sums
from econml_cqc._surface.features import Features
from econml_cqc.models.base import Structure

_MOST_COLUMNS, _BINS, _CUT_ROWS = 6, 4, 20_000
"""The columns in which the effect has the clearest slope are each cut at their quartiles."""
_GROUPS = 256
"""Of buckets: enough for a variance to a tenth, which is all that a warning needs."""
_CLEAR = 5.5
"""Standard errors. Among the 720 sums of six columns, chance passes it once in 10,000 fits."""
_THIRDS = ("lowest", "middle", "highest")


@dataclass(frozen=True)
class MisfitGrid:
    cuts: dict[int, np.ndarray]
    """For each column of the standardised features."""

    @classmethod
    def over(cls, standardised: np.ndarray, structure: Structure, given: int) -> "MisfitGrid":
        strength = np.zeros(given) if structure.strength is None else structure.strength[:given]
        columns = np.sort(np.argsort(-strength, kind="stable")[:_MOST_COLUMNS])
        rows, levels = spaced_rows(len(standardised), _CUT_ROWS), np.arange(1, _BINS) / _BINS
        return cls({j: np.quantile(standardised[rows, j], levels) for j in columns.tolist()})

    @property
    def _planes(self) -> list[tuple[int, ...]]:
        return list(combinations(self.cuts, min(2, len(self.cuts))))

    def __call__(
        self, features: np.ndarray, h: np.ndarray, ranks: np.ndarray, bucket: np.ndarray
    ) -> Totals:
        third = (ranks * len(_THIRDS)).astype(np.int8)
        gaps = np.column_stack([np.einsum("nm,nm->n", h, third == k) for k in range(len(_THIRDS))])
        bins = {j: (features[:, j] > cuts[:, None]).sum(axis=0) for j, cuts in self.cuts.items()}
        sums = Totals()
        for plane in self._planes:
            shape = (*[_BINS] * len(plane), _GROUPS)
            slot = np.ravel_multi_index((*(bins[j] for j in plane), bucket % _GROUPS), shape)
            sums[plane] = grouped_sums(slot, int(np.prod(shape)), gaps).reshape(*shape, -1)
        return sums

    def warning(self, sums: Totals, features: Features) -> str | None:
        def z(plane: tuple[int, ...]) -> np.ndarray:
            own = sums[plane]
            # The uncentred sum of squares keeps a few clusters from looking precise.
            return np.abs(own.sum(axis=-2)) / np.sqrt(np.sum(own**2, axis=-2) + 1e-300)

        plane = max(self._planes, key=lambda own: z(own).max())
        if z(plane).max() < _CLEAR:
            return None
        *bins, third = np.unravel_index(z(plane).argmax(), z(plane).shape)
        ranges = []
        for j, own in zip(plane, bins, strict=True):
            edges = np.r_[-np.inf, features.centre[j] + features.scale[j] * self.cuts[j], np.inf]
            ranges.append(f"{features.names[j]} in ({edges[own]:.3g}, {edges[own + 1]:.3g}]")
        return (
            "The fitted comparator does not match the ranks of the two arms among rows with "
            f"{' and '.join(ranges)}, in the {_THIRDS[third]} third of the quantiles: over all "
            f"the rows, the doubly robust gap there is at least {z(plane).max():.1f} standard "
            "errors. Effects there may be off by more than their intervals allow. Raise "
            "sample_rows, so that the search for terms sees more, or fit those rows on their own."
        )
