"""What a fit keeps of its missing outcomes: who they are, and the sums for Lee's bounds."""

from dataclasses import dataclass, replace

import numpy as np

from econml_cqc._designs import missing
from econml_cqc._designs.base import Comparison, Design
from econml_cqc._designs.limits import Listing, Report, covariate_means
from econml_cqc._designs.options import Options
from econml_cqc._designs.sample import Pair, Sample
from econml_cqc._fitting.estimation import population_scores
from econml_cqc._fitting.scored_rows import ScoredRows
from econml_cqc._inference.buckets import MOST_BUCKETS, Batch, small_sample_factor
from econml_cqc._inference.cell_sums import place_knots
from econml_cqc._inference.lee import LeeBounds, SeenArm
from econml_cqc._inputs import Schema
from econml_cqc._nuisance.crossfit import CrossFit
from econml_cqc._nuisance.missingness import strata_of
from econml_cqc._rows.totals import Totals
from econml_cqc._scores.cdf import AIPWScore
from econml_cqc._scores.knots import CellKnots

_RARELY_SEEN, _RARELY_SEEN_SHARE = 0.05, 0.03
"""These decide only when to warn, and are conventional."""


def report(design: Design, sample: Sample, models: CrossFit, schema: Schema) -> Report:
    data, weight = sample.data, sample.counted_weight
    strata, names = strata_of(data), design.strata_names(schema)
    by_stratum = {}
    for code, name in enumerate(names):
        if (rows := strata == code).any():
            share = np.average(~data.seen[rows], weights=data.weight[rows])
            by_stratum[name] = int(rows.sum()), int(np.sum(rows & ~data.seen)), 100 * float(share)
    weights = {
        "missing": weight * ~data.seen,
        "seen": weight * data.seen,
        "seen, weighted": weight * missing.seen_weight(sample),
        "everyone": weight,
    }
    listings = (
        Listing("Missing outcomes", ("rows", "missing", "percent"), by_stratum),
        *covariate_means("Covariate means, by whether Y is seen", weights, data, schema),
    )
    line = f"Missing outcomes, taken to be at random: {models.all_models[0].missingness!r}"
    return Report((line,), _rarely_seen(sample), listings)


def _rarely_seen(sample: Sample) -> tuple[str, ...]:
    data = sample.data
    chance = data.extras["seen_chance"][np.arange(len(sample)), strata_of(data)]
    limit = _RARELY_SEEN * min(1, 2 * np.average(data.seen, weights=data.weight))
    share = np.average(chance < limit, weights=sample.counted_weight)
    if share < _RARELY_SEEN_SHARE:
        return ()
    return (
        f"{share:.1%} of the rows have less than a {limit:.2g} chance that their outcome is seen. "
        "Effects for such rows are extrapolated by the models. Restrict the data, by its "
        "covariates, to where outcomes are seen.",
    )


def lee_bounds(design: Design, rows: ScoredRows, options: Options) -> dict[Pair, LeeBounds]:
    """For a design whose scores are plain AIPW."""
    sample = rows.sample
    alike = rows.is_whole and not (sample.has_x or sample.has_w)
    knots = {}
    for pair in design.pairs(sample.data.n_arms):
        for arm, score in zip(pair, _of_seen(design, sample, pair, options)[1], strict=True):
            known = sample.data.outcome, sample.scales[arm], alike, rows.n_rows / len(sample)
            knots[pair, arm] = place_knots(score, *known)
    sums = rows.total(_SeenSums(design, options, knots, min(MOST_BUCKETS, rows.n_units), alike))
    bounds = {}
    for pair in design.pairs(sample.data.n_arms):
        first, second = (
            SeenArm(knots[pair, arm].outcomes.repeat(2), **sums[pair, arm]) for arm in pair
        )
        factor = small_sample_factor(sums[pair]) * np.hypot(1, sample.seed_noise)
        bounds[pair] = LeeBounds((first, second), float(factor))
    return bounds


@dataclass(frozen=True)
class _SeenSums:
    design: Design
    options: Options
    knots: dict[tuple[Pair, int], CellKnots]
    n_buckets: int
    alike: bool

    def __call__(self, batch: Batch) -> Totals:
        sample, bucket, sums = batch.sample, batch.unit % self.n_buckets, Totals()
        if self.alike:
            sample = self.design.within_cells(sample, [np.arange(len(sample))], self.options)

        def by_bucket(weight: np.ndarray) -> np.ndarray:
            return np.bincount(bucket, weight, self.n_buckets)

        for pair in self.design.pairs(sample.data.n_arms):
            complete, scores = _of_seen(self.design, sample, pair, self.options)
            sums[pair] = np.array([by_bucket(score.inverse_weight) for score in scores])
            for arm, score, whole in zip(pair, scores, complete.scores, strict=True):
                known = sample.data.outcome, bucket, self.n_buckets, self.alike
                # With no covariates, the scores' sums are the arm's own shares.
                seen, population = (
                    by_bucket(each.inverse_weight if self.alike else each.target_weight)
                    for each in (score, whole)
                )
                below = score.term_sums(self.knots[pair, arm], *known).sum(axis=0).T
                sums[pair, arm] = Totals(below=below, seen=seen, population=population)
        return sums


def _of_seen(
    design: Design, sample: Sample, pair: Pair, options: Options
) -> tuple[Comparison, list[AIPWScore]]:
    """The scores if no outcome were missing, with weights s and w; and those of S·1{Y ≤ t}, which
    are (s − w)·ρ·F(t) + w·S·1{Y ≤ t}."""
    data, chance = sample.data, missing.seen_chances(sample)
    extras = {name: column for name, column in data.extras.items() if name != "seen"}
    as_complete = replace(sample, data=replace(data, extras=extras))
    complete = population_scores(design, as_complete, pair, replace(options, augmented=True))
    scores = []
    for arm, score in zip(pair, complete.scores, strict=True):
        inverse = score.inverse_weight * data.seen
        target = (score.target_weight - score.inverse_weight) * chance[:, arm] + inverse
        scores.append(replace(score, target_weight=target, inverse_weight=inverse))
    return complete, scores
