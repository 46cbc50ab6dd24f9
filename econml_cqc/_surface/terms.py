"""Columns that are derived from the features: boxes, products and boosted trees."""

from dataclasses import dataclass

import numpy as np

from econml_cqc._surface.boosted import Boosted
from econml_cqc.models.curve_kernels import LARGEST_FACTOR


@dataclass(frozen=True)
class Edge:
    """sign·x > a threshold, whose place is known only roughly."""

    column: int
    sign: float
    ramp: tuple[float, float]
    """Between these, membership rises from 0 to 1."""
    credible: tuple[float, float]
    """The threshold's 99% credible interval."""

    @classmethod
    def sharp(cls, column: int, sign: float, outside: float, inside: float) -> "Edge":
        """Between two neighbouring values of sign·x."""
        middle = (outside + inside) / 2
        ends = (outside + middle) / 2, (middle + inside) / 2
        return cls(column, sign, ends, ends)

    def turned(self) -> "Edge":
        """The other side of the same threshold."""
        ramp, credible = ((-high, -low) for low, high in (self.ramp, self.credible))
        return Edge(self.column, -self.sign, ramp, credible)

    def __call__(self, features: np.ndarray, stretch: int = 0) -> np.ndarray:
        value = self.sign * features[:, self.column]
        if stretch:
            return 1.0 * (value > self.credible[0] if stretch > 0 else value >= self.credible[1])
        return np.clip((value - self.ramp[0]) / (self.ramp[1] - self.ramp[0]), 0, 1)


@dataclass(frozen=True)
class Box:
    edges: tuple[Edge, ...]

    def __call__(self, features: np.ndarray, stretch: int = 0) -> np.ndarray:
        """Membership, (n,). A `stretch` of 1 or −1 gives the largest or least plausible box."""
        return np.prod([edge(features, stretch) for edge in self.edges], axis=0)


@dataclass(frozen=True)
class Product:
    columns: tuple[int, int]

    def __call__(self, features: np.ndarray, stretch: int = 0) -> np.ndarray:
        return bounded(features[:, self.columns]).prod(axis=1)


Term = Box | Product | Boosted


def bounded(features: np.ndarray) -> np.ndarray:
    return np.clip(features, -LARGEST_FACTOR, LARGEST_FACTOR)
