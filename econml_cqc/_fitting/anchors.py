"""Made-up rows of X that span the data. The tests are taken at them, as a fit keeps no real row."""

import numpy as np

from econml_cqc._designs.sample import Sample
from econml_cqc._inputs import Columns
from econml_cqc._numeric.arrays import spaced_rows

_FEWEST, _PER_COLUMN, _MOST = 32, 12, 256
_POOL = 5000


def make_anchors(sample: Sample, columns: Columns) -> np.ndarray:
    """A Latin hypercube: each of the user's columns runs through its own quantiles, in its own
    order."""
    rows = sample.data.modifiers[spaced_rows(len(sample), _POOL)]
    size = min(_FEWEST + _PER_COLUMN * rows.shape[1], _MOST) if rows.shape[1] else 1
    anchors, rng = np.empty((size, rows.shape[1])), np.random.default_rng(0)
    places = ((np.arange(size) + 0.5) / size * len(rows)).astype(np.intp)
    for position in np.unique(columns.source):
        encoded = np.flatnonzero(np.equal(columns.source, position))
        block = rows[:, encoded]
        key = block[:, 0]
        if columns.names[position] in columns.levels:
            # Levels are put in the order of their first rows, which no relabelling changes.
            _, first, level = np.unique(block, return_index=True, return_inverse=True, axis=0)
            key = first[level.ravel()]
        anchors[:, encoded] = block[np.argsort(key, kind="stable")[rng.permutation(places)]]
    return anchors
