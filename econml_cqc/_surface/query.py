"""A checked question to a fit: rows of X, and the outcomes or levels at which they are asked."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

Piece = tuple[Any, slice]


@dataclass(frozen=True)
class Query:
    modifiers: np.ndarray
    """(n, d): the encoded X."""
    kind: Literal["y0", "quantile", "mean"]
    values: np.ndarray
    """(n, m): outcomes or levels. The mean has one column, whose values are not used."""
    pair: tuple[int, int] = (0, 1)
    """The arm that y0 belongs to, and the arm that it is compared with."""
    answered_by: Literal["fit", "cells", "everyone"] = "fit"
    """The others are model-free whatever the model: in the row's cell, or with X left aside."""
    doses: np.ndarray | None = None
    """(n, 2): for a continuous treatment, the doses that each row's two arms stand for."""

    @classmethod
    def of_means(cls, modifiers: np.ndarray, pair: tuple[int, int] = (0, 1)) -> "Query":
        return cls(modifiers, "mean", np.zeros((len(modifiers), 1)), pair)

    @classmethod
    def of_everyone(cls, pair: tuple[int, int] = (0, 1)) -> "Query":
        """The whole population's mean."""
        return replace(cls.of_means(np.empty((1, 0)), pair), answered_by="everyone")

    @property
    def reverse(self) -> bool:
        return self.pair[0] > self.pair[1]

    @property
    def order(self) -> slice:
        """Turns (earlier arm, later arm) into (first arm, second arm), and back."""
        return slice(None, None, -1 if self.reverse else 1)

    @property
    def fitted_pair(self) -> tuple[int, int]:
        return min(self.pair), max(self.pair)

    @property
    def places(self) -> np.ndarray:
        """(n, ...): all that tells the rows apart, but for their values."""
        return self.modifiers if self.doses is None else np.hstack([self.modifiers, self.doses])

    def at(self, kind: Literal["y0", "quantile"], values: np.ndarray) -> "Query":
        """The same rows at other values: (n, m), or (m,) for all."""
        shape = len(self.modifiers), np.shape(values)[-1]
        return replace(self, kind=kind, values=np.broadcast_to(values, shape))

    def pieces(self, rows: int, points: int = 2**16) -> Iterator[Piece]:
        """Blocks of at most so many rows, and so many points."""
        n, m = self.values.shape
        height = max(1, min(rows, points // m))
        for row in range(0, n, height):
            for column in range(0, m, points):
                yield slice(row, row + height), slice(column, column + points)

    def __getitem__(self, piece: Piece) -> "Query":
        rows, doses = piece[0], None if self.doses is None else self.doses[piece[0]]
        return replace(self, modifiers=self.modifiers[rows], values=self.values[piece], doses=doses)

    def rows(self, rows: Any) -> "Query":
        return self[rows, slice(None)]
