"""What the frozen reader keeps of an old fit."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from econml_cqc._numeric.parallel import Workers
from econml_cqc._stored.frozen.comparator import Comparator
from econml_cqc._surface.query import Piece, Query

Comparators = dict[tuple[int, int], Comparator]

BANDS, TESTS, CURVE_DRAWS, LOCAL_DRAWS = 6, 10, 12, 13
"""The streams of random numbers, as these formats numbered them."""


@dataclass(frozen=True)
class OldFit:
    comparators: Comparators
    replicates: list[Comparators]
    """Bootstrap refits."""
    ate: np.ndarray
    ate_stderr: np.ndarray
    seed: int
    workers: Workers

    @property
    def has_errors(self) -> bool:
        return bool(self.replicates) or self.comparators[0, 1].sandwich is not None

    def rng(self, stream: int, *keys: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, stream, *keys])


def pieces(query: Query, points: int = 16_384) -> Iterator[Piece]:
    """Blocks that are small enough to work on at once. A mean costs about 16 points."""
    return query.pieces(points // 16 if query.kind == "mean" else points, points)


def comparator_for(comparators: Comparators, query: Query) -> Comparator:
    return comparators[min(query.pair), max(query.pair)]
