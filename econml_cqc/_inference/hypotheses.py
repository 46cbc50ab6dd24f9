"""Tests of the comparator's shape, from the same corrected CDFs and bucket errors as the intervals.

Each hypothesis says what an untreated outcome y becomes: y itself, y + δ(x), or one ḡ(y) at every
x. At several sites x and outcomes y, the gap in rank

    h = F̃₁(what y becomes | x) − F̃₀(y | x)

then has mean 0. It is linear in the sums of scores, so it is close to normal. The direction in
which an error in δ or ḡ would move it is projected out. Contrasts of h over sites and ranks fall
into families. Each family gives a statistic, and the smallest of their p-values is judged against
its own simulated distribution (Westfall and Young, 1993).
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.special import ndtri, stdtr, stdtrit
from scipy.stats import rankdata, zscore

from econml_cqc._inference.answers import Z95
from econml_cqc._inference.comparator import Comparator
from econml_cqc._inference.rank_gaps import RankGaps, joined, rank_gaps

HYPOTHESES = {
    "no_effect": "the effect is 0 everywhere",
    "pure_shift": "the effect is the same at every y0",
    "no_heterogeneity": "the effect at a given y0 is the same for every x",
}
NO_PRE_TREND = "no_pre_trend"
STATEMENTS = HYPOTHESES | {NO_PRE_TREND: "the effect is 0 at every rank in every placebo period"}
_UNSEARCHED = "departures in products of columns, which this model_final does not look for"
_DRAWS = 10_000
_UNEXPLAINED = 1e-3
"""A contrast that keeps less of its standard error under the hypothesis is rounding error."""
_FEW_TERMS = 3
"""A family with more terms is also tested by its largest, which finds one that stands out."""
_MOST_MULTIPLIED = 12
"""With more columns, their products are left to the contrasts of single sites."""


@dataclass(frozen=True)
class HypothesisTest:
    """The result of `CQCLearner.test_hypothesis`."""

    name: str
    statistic: float
    """The root mean square z-score of the kind of departure that stands out most."""
    pvalue: float
    """By simulation, and so never below 0.0001."""
    untested: str | None = None
    """What it could not see, if that is more than the features that no interval sees."""

    def __str__(self) -> str:
        verdict = "Rejected" if self.pvalue <= 0.05 else "Not rejected"
        limit = f" Not tested: {self.untested}." if self.untested else ""
        hypothesis = f"the hypothesis that {STATEMENTS[self.name]}"
        return f"{verdict} at the 5% level (p = {self.pvalue:.2g}): {hypothesis}.{limit}"


def run_test(
    comparator: Comparator, anchors: np.ndarray, name: str, rng: np.random.Generator
) -> HypothesisTest:
    gaps = rank_gaps(comparator, anchors, name)
    searched = comparator.along is None or comparator.along.sandwich is None
    untested = None if searched or anchors.shape[1] < 2 else _UNSEARCHED
    return _judged(gaps, comparator.features(gaps.modifiers), name, rng, untested)


def run_pre_trend_test(placebos: dict[int, Comparator], rng: np.random.Generator) -> HypothesisTest:
    """Of no effect in any placebo. Each one's whole population is a site, at its event time."""
    gaps = joined([rank_gaps(comparator, None, "no_effect") for comparator in placebos.values()])
    return _judged(gaps, np.array([*placebos], float)[:, None], NO_PRE_TREND, rng)


def _judged(
    gaps: RankGaps,
    features: np.ndarray,
    name: str,
    rng: np.random.Generator,
    untested: str | None = None,
) -> HypothesisTest:
    normals = rng.standard_normal((gaps.errors.shape[-1], _DRAWS), np.float32)
    statistics, sizes = [], []
    for family in _families(gaps, features, name):
        value, errors = family[:, :1], family[:, 1:]
        squares = np.hstack([value, errors.astype(np.float32) @ normals]) ** 2
        statistics += [squares.mean(axis=0)] + [squares.max(axis=0)] * (len(family) > _FEW_TERMS)
        sizes.append(float(np.sqrt(squares[:, 0].mean())))
    if not statistics:
        return HypothesisTest(name, 0.0, 1.0, "anything, as no two points could be compared")
    # Many draws are the most extreme in some family, so those ties go to the furthest out.
    furthest = rankdata(zscore(statistics, axis=1).max(axis=0)) / (_DRAWS + 2)
    extremity = rankdata(statistics, method="min", axis=1).max(axis=0) + furthest
    return HypothesisTest(name, max(sizes), float(np.mean(extremity >= extremity[0])), untested)


def _families(gaps: RankGaps, features: np.ndarray, name: str) -> list[np.ndarray]:
    """For each family, (contrasts, 1 + buckets): z-scores, and their standardised errors."""
    score = ndtri(np.clip(gaps.ranks, 1e-3, 1 - 1e-3))
    precision = gaps.precision
    # Over ranks: the level, a tilt and a bend, each weighted by the gaps' precision.
    shapes = [precision * f for f in (np.ones_like(score), score, score**2 - 1)]
    shapes = shapes[name == "pure_shift" :]
    both = np.concatenate([gaps.values[..., None], gaps.errors], axis=2)
    by_site = [np.einsum("sk,skb->sb", shape, both) for shape in shapes]
    families = [over @ sums for over in _over_sites(features, precision, name) for sums in by_site]
    if name != "no_heterogeneity":
        families.append(np.einsum("sk,skb->kb", precision, both))
    return [kept for family in families if len(kept := _standardised(family, precision))]


def _over_sites(features: np.ndarray, precision: np.ndarray, name: str) -> list[np.ndarray]:
    """Families of weights on the sites: their average, slopes, curves and products, and each."""
    average = [np.ones((1, len(features)))] * (name != "no_heterogeneity")
    if len(features) == 1:
        return average
    weight = precision.sum(axis=1) + 1e-300

    def centred(terms: np.ndarray) -> np.ndarray:
        return terms - np.average(terms, axis=0, weights=weight)

    slopes = centred(rankdata(features, axis=0) / len(features))
    curved = np.array([len(np.unique(column)) > 2 for column in features.T])
    pairs = combinations(slopes.T if len(curved) <= _MOST_MULTIPLIED else (), 2)
    products = np.reshape([one * other for one, other in pairs], (-1, len(features))).T
    terms = slopes, centred(slopes[:, curved] ** 2), centred(products)
    return [*average, *(family.T for family in terms), np.eye(len(features))]


def _standardised(family: np.ndarray, precision: np.ndarray) -> np.ndarray:
    stderr = np.linalg.norm(family[:, 1:], axis=1)
    typical = np.sqrt(precision[precision > 0].min(initial=np.inf))
    informative = stderr > _UNEXPLAINED * typical
    family = family[informative] / stderr[informative, None]
    # The errors allow for Student's t at 5% alone, and a family is judged further out. Were they
    # normal with ν degrees of freedom, Σ e⁴ would average 3/(ν + 3).
    freedom = np.maximum(3 / np.sum(family[:, 1:] ** 4, axis=1) - 3, 1)
    tail = stdtr(freedom, -np.abs(family[:, 0]) * stdtrit(freedom, 0.975) / Z95)
    family[:, 0] = -np.sign(family[:, 0]) * ndtri(np.maximum(tail, 1e-300))
    return family
