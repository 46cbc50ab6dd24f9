"""A forward search for structure in x that a linear function leaves in a doubly robust score.

The score s has mean w·f(x) for an unknown f. Each round fits f by weighted least squares on the
terms so far, and tries boxes of up to three edges (the leaves of small trees), products of two
columns, and a curve in one. A candidate's evidence is its robust score statistic χ², less
2·log of the number like it that were tried: Foster and George's risk inflation criterion, or a
Bonferroni bound. The best is added while its evidence exceeds a margin.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import comb

from econml_cqc._numeric.arrays import RANK_DECIMALS, spaced_rows
from econml_cqc._numeric.products import product_scores
from econml_cqc._numeric.splines import Splines
from econml_cqc._rows import budgets
from econml_cqc._surface.boosted import boost_score
from econml_cqc._surface.least_squares import LeastSquares
from econml_cqc._surface.quadrants import BINS, FEW_BINS, best_quadrants
from econml_cqc._surface.terms import Box, Edge, Product, Term, bounded

_MOST_ROUNDS = 25
_ROWS_PER_SLOPE = 20
"""With fewer, only the strongest columns get slopes before the search."""
_PAIR_ROWS = 5e7
"""Rows times pairs in one scan. Beyond it, a box has an edge in one of the strongest columns."""
_FEWEST_LEADING = 4
_INDEPENDENT_CUTS = 8
"""About how many independent tries a column's thresholds amount to."""
_SCREEN_ERROR = 4.0
"""A candidate whose rough χ² falls short by less than this is worked out exactly."""
_TESTED_SHAPES, _ADDED_SHAPES = (4, 14), 24
_COST_OF_A_TERM = 1.5
"""In a group that is tried as one: the χ² of 1 that chance gives, and a share of its spread."""
_OCCAMS_WINDOW = 2 * np.log(20)
"""A box that the slopes beat by odds of less than 20 to 1 is still offered."""
_FEWEST_INSIDE = 10
_RAMP, _CREDIBLE = 0.1, 0.005
"""Tail probabilities of a threshold's posterior."""


@dataclass(frozen=True)
class Finding:
    term: Term | int
    """A number is the column that bends."""
    statistic: float
    """χ²."""
    cost: float
    """Minus twice the logarithm of its prior probability."""
    values: np.ndarray | None = None
    """For trees: their out-of-fold values at the rows searched."""
    worst: Box | None = None
    """For trees: the square of two columns where the score is furthest from 0."""

    @property
    def evidence(self) -> float:
        return self.statistic - self.cost


class Search:
    """`features` is (n, d), standardised."""

    def __init__(self, features: np.ndarray, cluster: np.ndarray | None, seed: int) -> None:
        self.features, self.cluster, self.seed = features, cluster, seed
        some = np.sort(self.features[spaced_rows(len(features), budgets.SEARCH_CUTS)], axis=0)
        self.cuts = [_cuts(column) for column in some.T]
        # The last row is spare, for a box that is being given another edge.
        self.bins = np.zeros((features.shape[1] + 1, len(features)), np.uint8)
        for bins, column, cuts in zip(self.bins, self.features.T.copy(), self.cuts, strict=False):
            for cut in cuts:
                bins += column > cut
        self.splines: dict[int, Splines] = {}
        self.counts = np.array([len(cuts) + 1 for cuts in self.cuts] + [2])

    def run(
        self, score: np.ndarray, weight: np.ndarray, margin: float, known: np.ndarray | None = None
    ) -> list[Finding]:
        """The terms that improve on the features' slopes and on the `known` columns.

        If `known` is None, nothing has been fitted yet. Then curves are tried too; and a box that
        explains more than all the slopes is taken before them, as they would blur its edges.
        """
        fit = LeastSquares(score, weight, self.cluster)
        strongest = np.argsort(-self.strength(score, weight), kind="stable")
        sloping = self.features[:, np.sort(strongest[: len(score) // _ROWS_PER_SLOPE])]
        slopes, pairs = self._bin_slopes(weight), self._pairs(strongest)
        found: list[Finding] = []

        def take_best(tried: list[Finding], least: float) -> bool:
            best = max(tried, key=lambda finding: finding.evidence, default=None)
            if best is None or best.evidence < least:
                return False
            found.append(best)
            if isinstance(best.term, int):
                fit.add(self._shapes(best.term, _ADDED_SHAPES))
            else:
                fit.add(best.term(self.features)[:, None])
            return True

        if known is None:
            rival = max(fit.statistic(sloping) - _COST_OF_A_TERM * sloping.shape[1], 0) + margin
            least = max(rival - _OCCAMS_WINDOW, margin)
            tried = [*self._boxes(fit, least, 0 * slopes, pairs)]
            rivals = [curve.evidence for curve in self._curves(fit, [])] if tried else []
            take_best([box for box in tried if _spans_columns(box)], max([least, *rivals]))
        fit.add(sloping if known is None else np.hstack([sloping, known]))
        while len(found) < _MOST_ROUNDS:
            tried = [*self._products(fit, margin), *self._boxes(fit, margin, slopes, pairs)]
            if known is None:
                tried += self._curves(fit, [f.term for f in found if isinstance(f.term, int)])
            if not take_best(tried, margin):
                break
        more = [] if known is None else self._trees(fit, score, weight, margin)
        return more if more and more[0].values is not None else found + more

    def _trees(
        self, fit: LeastSquares, score: np.ndarray, weight: np.ndarray, margin: float
    ) -> list[Finding]:
        """If the other terms leave a pattern in some pair of columns: trees in their place, when
        those predict the score on unseen rows; or else the pattern's worst square."""
        pairs, found = self.last_scan
        cells, statistics = np.maximum(found[:, 6], 1), found[:, 5] / fit.design_effect()
        # Wilson and Hilferty's cube root turns a χ² of many degrees into a normal score.
        z = (np.cbrt(statistics / cells) - 1 + 2 / (9 * cells)) / np.sqrt(2 / (9 * cells))
        cost = 2 * np.log(len(pairs)) + margin
        if max(z.max(), 0) ** 2 < cost + margin:
            return []
        worst = self._worst_square(fit, pairs[z.argmax()])
        trees, values = boost_score(self.features, score, weight, self.cluster, self.seed)
        # The halves' errors pull in opposite directions, so only agreement with the score counts.
        statistic = fit.statistic(values[:, None]) * (fit.residual @ values > 0)
        # Their stopping was chosen on the held-out rows, which costs about what a margin does.
        if statistic > 2 * margin:
            return [Finding(trees, statistic, margin, values, worst)]
        return [Finding(worst, z.max() ** 2, cost)]

    def _worst_square(self, fit: LeastSquares, pair: np.ndarray) -> Box:
        widths = [1 + (self.counts[column] > FEW_BINS) for column in pair]
        square = (
            BINS * (self.bins[pair[0]] // widths[0]).astype(np.intp)
            + self.bins[pair[1]] // widths[1]
        )
        sums, squares = (np.bincount(square, r) for r in (fit.residual, fit.residual**2))
        places = divmod(int(np.argmax(sums**2 / np.maximum(squares, 1e-300))), BINS)
        sides = [
            (column, cut, sign)
            for column, place, width in zip(pair, places, widths, strict=True)
            for cut, sign in ((place * width - 1, 1), (place * width + width - 1, -1))
            if 0 <= cut < len(self.cuts[column])
        ]
        return Box(self._edges([side[0] for side in sides], np.array(sides)[:, 1:]))

    def strength(self, score: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """(d,): the size of each column's own slope, in proportion to its z-score."""
        residual = score - weight * score.sum() / weight.sum()
        strength = np.abs(residual @ self.features)
        return (strength / max(strength.max(initial=0), 1e-300)).round(RANK_DECIMALS)

    def _products(self, fit: LeastSquares, margin: float) -> Iterator[Finding]:
        d = len(self.cuts)
        if d < 2:
            return
        z = product_scores(bounded(self.features), fit.residual, fit.weight, None)
        rough = np.nan_to_num(z**2)
        rough, cost = np.triu(rough, 1), 2 * np.log(comb(d, 2))
        for place in np.argsort(-rough, axis=None)[:2]:
            if rough.flat[place] > cost + margin - _SCREEN_ERROR:
                term = Product((int(place // d), int(place % d)))
                yield Finding(term, fit.statistic(term(self.features)[:, None]), cost)

    def _curves(self, fit: LeastSquares, done: list[int]) -> Iterator[Finding]:
        columns = [j for j in np.flatnonzero(self.counts[:-1] > 2).tolist() if j not in done]
        rough = []
        for j in columns:
            sums, squares = (np.bincount(self.bins[j], r) for r in (fit.residual, fit.residual**2))
            rough.append(np.sum(sums**2 / np.maximum(squares, 1e-300)) - self.counts[j])
        for k in np.argsort(rough)[::-1][:2]:
            for size in _TESTED_SHAPES if rough[k] > _SCREEN_ERROR else ():
                shapes = self._shapes(columns[k], size)
                cost = 2 * np.log(2 * len(columns)) + _COST_OF_A_TERM * (shapes.shape[1] - 2)
                yield Finding(columns[k], fit.statistic(shapes), cost)

    def _boxes(
        self, fit: LeastSquares, margin: float, slopes: np.ndarray, pairs: np.ndarray
    ) -> Iterator[Finding]:
        def scan(pairs: np.ndarray) -> np.ndarray:
            return best_quadrants(self.bins, self.counts, slopes, pairs, fit.residual, fit.weight)

        found, d = scan(pairs), len(self.cuts)
        self.last_scan = pairs, found
        single = pairs[:, 0] == pairs[:, 1]
        ranked = np.argsort(-found[:, 0], kind="stable")
        rough = [
            (found[p, 0], self._edges(pairs[p], found[p, 1:5]))
            for p in [*ranked[~single[ranked]][:2], *ranked[single[ranked]][:1]]
            if found[p, 0] > 0
        ]
        if d > 2 and rough:
            edges = rough[0][1]
            self.bins[d] = Box(edges)(self.features) > 0.5
            deeper = scan(np.column_stack([np.arange(d), np.full(d, d)]))
            third = int(np.argmax(deeper[:, 0] * (deeper[:, 4] > 0)))
            if deeper[third, 4] > 0:
                rough.append((deeper[third, 0], edges + self._edges([third], deeper[third, 1:3])))
        for statistic, edges in rough:
            if statistic > self._cost(edges) + margin - _SCREEN_ERROR:
                # An edge may be idle, or the step may lie in one of the columns alone.
                simpler = [edges[:k] + edges[k + 1 :] for k in range(len(edges)) if len(edges) > 1]
                # Once slopes are taken out, the four corners of a pair of cuts look much alike.
                turned = [
                    (*edges[:k], edge.turned(), *edges[k + 1 :]) for k, edge in enumerate(edges)
                ]
                others = [*simpler, *turned, tuple(edge.turned() for edge in edges)]
                edges = max([edges, *others], key=lambda some: self._box(fit, some).evidence)
                for _ in range(min(len(edges), 2)):
                    for k in range(len(edges)):
                        edges = (*edges[:k], self._placed(fit, edges, k), *edges[k + 1 :])
                yield self._box(fit, edges)

    def _box(self, fit: LeastSquares, edges: tuple[Edge, ...]) -> Finding:
        box = Box(edges)
        return Finding(box, fit.statistic(box(self.features)[:, None]), self._cost(edges))

    def _cost(self, edges: tuple[Edge, ...]) -> float:
        cuts = [2 * min(len(self.cuts[edge.column]), _INDEPENDENT_CUTS) for edge in edges]
        columns = comb(len(self.cuts), len(edges), repetition=True)
        return float(2 * np.log(columns * np.prod(cuts)))

    def _edges(self, columns: np.ndarray | list[int], found: np.ndarray) -> tuple[Edge, ...]:
        edges: dict[tuple, Edge] = {}
        for column, (cut, sign) in zip(columns, found.reshape(-1, 2), strict=True):
            ends = sign * (self.cuts[column][int(cut)] + np.array([0, 1e-9]))
            edge = Edge.sharp(int(column), sign, *np.sort(ends))
            if (column, sign) not in edges or edges[column, sign].ramp < edge.ramp:
                edges[column, sign] = edge
        return tuple(edges.values())

    def _placed(self, fit: LeastSquares, edges: tuple[Edge, ...], k: int) -> Edge:
        """Edge k at the posterior of its threshold, ∝ exp(χ²/2), given the other edges."""
        edge, others = edges[k], edges[:k] + edges[k + 1 :]
        rows = np.flatnonzero(Box(others)(self.features) > 0.5) if others else slice(None)
        values = edge.sign * self.features[rows, edge.column]
        order = np.argsort(-values, kind="stable")
        values, rows = values[order], np.arange(len(self.features))[rows][order]
        last = np.flatnonzero(values[:-1] > values[1:] + 1e-9)
        last = last[last >= _FEWEST_INSIDE - 1]
        if not len(last):
            return edge
        statistics = fit.nested_statistics(rows)[last]
        posterior = np.cumsum(np.exp((statistics - statistics.max()) / 2))

        def between(tail: float) -> tuple[float, float]:
            inner, outer = last[np.searchsorted(posterior, posterior[-1] * np.r_[tail, 1 - tail])]
            # Just clear of the values themselves, which rounding could put on either side.
            return float(values[outer + 1] + 1e-10), float(values[inner] - 1e-10)

        return replace(edge, ramp=between(_RAMP), credible=between(_CREDIBLE))

    def _shapes(self, column: int, size: int) -> np.ndarray:
        """The column, and its `size` smoothest bends."""
        values = np.ascontiguousarray(self.features[:, [column]])
        if column not in self.splines:
            some = values[spaced_rows(len(values), budgets.SEARCH_CUTS)]
            self.splines[column] = Splines.build(
                some, np.array([0]), np.ones(len(some)), _ADDED_SHAPES
            )
        places = self.splines[column].places(1)
        places = np.where(places <= size, places, -1)
        shapes = np.zeros((len(values), 1 + np.sum(places >= 0)))
        shapes[:, :1] = values
        self.splines[column].add_to(shapes, values, places)
        return shapes

    def _bin_slopes(self, weight: np.ndarray) -> np.ndarray:
        slopes = np.zeros((len(self.bins), BINS))
        rows = spaced_rows(len(weight), budgets.SEARCH_SLOPES)
        weight = weight[rows] * weight.sum() / max(weight[rows].sum(), 1e-300) + 1e-300
        for j, column in enumerate(self.features[rows].T):
            column = column - weight @ column / weight.sum()
            sums, sizes = (
                np.bincount(self.bins[j, rows], w, BINS) for w in (weight * column, weight)
            )
            slopes[j] = sums / (sizes + 1e-300) / np.sqrt(weight @ column**2 + 1e-300)
        return slopes

    def _pairs(self, strongest: np.ndarray) -> np.ndarray:
        d = len(self.cuts)
        leading = np.isin(
            np.arange(d), strongest[: max(_FEWEST_LEADING, int(_PAIR_ROWS / self.bins.size))]
        )
        return np.argwhere(np.triu(leading | leading[:, None] | np.eye(d, dtype=bool))).copy()


def _spans_columns(finding: Finding) -> bool:
    return isinstance(finding.term, Box) and len({edge.column for edge in finding.term.edges}) > 1


def _cuts(ordered: np.ndarray) -> np.ndarray:
    """Up to BINS − 1 values, each the top of a bin."""
    distinct = np.unique(ordered)
    if len(distinct) > BINS:
        distinct = np.unique(np.r_[ordered[np.arange(1, BINS) * len(ordered) // BINS], ordered[-1]])
    return distinct[:-1]
