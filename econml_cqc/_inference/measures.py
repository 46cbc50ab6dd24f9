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
    def numbers(pair: list[Distribution]) -> np.ndarray:
        """(2, arms, m, draws): the numbers, and the way in which an unknown tail may move them."""
        versions = [pair]
        if source.limits is not None and has_unknown_tails(source.limits):
            versions = list(completions(pair, source.limits, row.modifiers, source.is_chained))
        values = np.array([[measure.function(arm).T for arm in version] for version in versions])
        return np.array([values[0], direction(values[0], values[-1])])

    def estimated(by: Source) -> np.ndarray:
        return numbers([cdfs.distribution(0) for cdfs in by.cdfs(row)])

    (estimates, unknown), unbounded = estimated(source), comparator.vanishes(source)
    known = np.where(unknown, np.nan, estimates)[..., 0]
    if refits:
        values = [sum(w * estimated(by)[0] for by, _, w in refit.sources(row)) for refit in refits]
        arms = list(refit_draws(estimates[..., 0], np.array(values)[..., 0]).about(known))
        moves = np.zeros_like(unknown)
    elif comparator.has_errors:
        leaning, locally = source.drawn_distributions(row, measure.of_ranks)
        ends, directions = np.swapaxes([numbers(pair) for pair in leaning], 0, 1)
        moves, unbounded = directions[0], unbounded | locally
        arms = [Draws.between(known[arm], list(ends[:, arm])) for arm in (0, 1)]
    else:
        return [Draws.without_draws(values) for values in known]
    below, above = (unbounded | (moves == side) | (unknown == side) for side in (-1, 1))
    return [arm.opened(below[k], above[k]) for k, arm in enumerate(arms)]
