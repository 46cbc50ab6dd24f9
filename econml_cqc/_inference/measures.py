"""Numbers that are read off the two distributions at one row of X, and their draws."""

from collections.abc import Sequence
from functools import reduce
from operator import add

import numpy as np

from econml_cqc._inference.answers import Measure
from econml_cqc._inference.comparator import Comparator, Source
from econml_cqc._inference.draws import Compared, Draws, refit_draws
from econml_cqc._inference.unknown_tails import completions, direction, has_unknown_tails
from econml_cqc._surface.query import Query
from econml_cqc.statistics import Distribution


def measured(
    comparator: Comparator, refits: Sequence[Comparator], row: Query, measure: Measure
) -> Compared:
    """m numbers in each of the query's arms. A fit with no intervals has NaN for draws."""
    parts = [
        [arm.scaled(weights) for arm in _of_source(comparator, refits, source, row, measure)]
        for source, _, weights in comparator.sources(row)
    ]
    first, second = (reduce(add, arms) for arms in zip(*parts, strict=True))
    return Compared(second, first) if row.reverse else Compared(first, second)


def _of_source(
    comparator: Comparator,
    refits: Sequence[Comparator],
    source: Source,
    row: Query,
    measure: Measure,
) -> list[Draws]:
    def distributions(by: Source) -> list[Distribution]:
        return [cdfs.distribution(0) for cdfs in by.cdfs(row)]

    def numbers(pair: list[Distribution]) -> np.ndarray:
        """(2, arms, m, draws): with any unknown tail as near as it can lie, and far away."""
        versions = [pair]
        if source.limits is not None and has_unknown_tails(source.limits):
            versions = list(
                completions(pair, estimate, source.limits, row.modifiers, source.is_chained)
            )
        values = np.array([[measure.function(arm).T for arm in version] for version in versions])
        return values[[0, -1]]

    estimate = distributions(source)
    (near, far), unbounded = numbers(estimate), comparator.vanishes(source)
    unknown = direction(near, far)
    known = np.where(unknown, np.nan, near)[..., 0]
    if refits:
        values = [
            sum(w * numbers(distributions(by))[0] for by, _, w in refit.sources(row))
            for refit in refits
        ]
        drawn = np.array([arm.low for arm in refit_draws(near[..., 0], np.array(values)[..., 0])])
        ends = np.array([[drawn, drawn + far - near]])
    elif comparator.has_errors:
        leaning, locally = source.drawn_distributions(row, measure.of_ranks)
        ends, unbounded = np.array([numbers(pair) for pair in leaning]), unbounded | locally
    else:
        return [Draws.without_draws(values) for values in known]
    moves = direction(*ends[0])
    if measure.is_share and moves.any():
        # However far the unknown tail lies, a share moves by no more than its weight.
        least, most = ends.min(axis=(0, 1)), ends.max(axis=(0, 1))
        return [Draws(known[k], least[k], most[k]).opened(unbounded, unbounded) for k in (0, 1)]
    below, above = (unbounded | (moves == side) | (unknown == side) for side in (-1, 1))
    return [Draws.between(known[k], list(ends[:, 0, k])).opened(below[k], above[k]) for k in (0, 1)]
