"""The surface's prior: how likely each kind of term is. It moves estimates, and not coverage."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from econml_cqc._numeric.shrinkage import Group
from econml_cqc.models.base import Structure
from econml_cqc.models.curves import Expansion

ORDINARY = 0.4
"""An ordinary change of slope. An ordinary change of level is this times the outcome's spread."""
_MOST_SINGLED_OUT = 60
"""Further columns are shrunk together. Each group costs a pass over the parameters' covariance."""


@dataclass(frozen=True)
class _Inclusion:
    """The prior probability that each kind of term matters.

    They are judgements, simpler being likelier, checked on the designs of `datasets`. A likelihood
    soon outweighs them: `examples/benchmarks/ablations.py` halves them all. Those for one column,
    pair or knot are shared among all of its kind.
    """

    # In y0.
    slope: float = 0.3
    slope_if_skewed: float = 0.75
    smooth_bend: float = 0.1
    rough_steps: float = 0.05
    rough_slopes: float = 0.03
    far_tail: float = 0.4
    corner: float = 0.12
    slope_at_a_tie: float = 0.5
    bend_in_a_tie: float = 0.3
    # Of x, on the shift.
    all_shifts: float = 0.25
    one_shift: float = 0.3
    curve: float = 0.25
    product: float = 0.15
    # Of x, on the rest of the curve.
    all_scales: float = 0.05
    one_scale: float = 0.1
    one_scale_if_skewed: float = 0.7
    one_side: float = 0.02
    curved_scale: float = 0.04
    all_bends: float = 0.01
    all_in_a_tie: float = 0.3
    tails_of_a_category: float = 0.05


INCLUSION = _Inclusion()


def singled_out(structure: Structure) -> Iterator[tuple[np.ndarray, float]]:
    """Columns that may matter on their own, each with its share of the prior's belief in that."""
    given = structure.n_given
    for column, chance in enumerate(structure.found, start=given):
        yield np.array([column]), chance
    strength = np.zeros(given) if structure.strength is None else structure.strength
    chosen = sorted(structure.factors, key=lambda own: -strength[own].max())[:_MOST_SINGLED_OUT]
    for own in chosen:
        yield own, 1 / len(structure.factors)


def term_groups(
    expansion: Expansion, structure: Structure, first: int, level: float
) -> Iterator[tuple[Group, bool]]:
    """Groups over φ(x), whose coefficients start at `first`, for changes of about `level`.

    With each comes whether it is part of the plain spline model.
    """
    d, places, n_pairs = len(expansion.centre), expansion.places, len(expansion.pairs)
    slopes = first + np.arange(d)
    yield Group.diagonal(slopes, level / np.sqrt(d), INCLUSION.all_shifts), True
    for own, share in singled_out(structure):
        yield Group.diagonal(slopes[own], level, INCLUSION.one_shift * share), False
        # One level of many may stand apart from the rest.
        for column in own if 2 < len(own) <= _MOST_SINGLED_OUT else ():
            inclusion = INCLUSION.one_shift * share / len(own)
            yield Group.diagonal(slopes[column], level, inclusion), False
    moved = np.where(places >= 0, places + first, -1)
    curves = expansion.splines.groups(moved, level, INCLUSION.curve / max(len(places), 2))
    for group in curves:
        yield group, group.inclusion == curves[0].inclusion
    for column in first + expansion.width - n_pairs + np.arange(n_pairs):
        inclusion = INCLUSION.product / max(n_pairs, 2)
        yield Group.diagonal(column, level, inclusion), False
