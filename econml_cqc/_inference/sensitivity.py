"""Bounds on the effect under hidden confounding: the marginal sensitivity model.

If a hidden confounder moves the odds of treatment by a factor of at most Λ, each arm's CDF lies
between two tilted ones (see `TiltedScore`). The lowest treated CDF with the highest untreated one
gives the highest g, and the reverse gives the lowest. Each is fitted as g itself is.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from econml_cqc._designs.base import Comparison
from econml_cqc._designs.options import Stream
from econml_cqc._designs.sample import Pair, Sample
from econml_cqc._fitting.checks import implied_mean
from econml_cqc._fitting.pipeline import Fit
from econml_cqc._inference.estimates import effects, evaluate
from econml_cqc._nuisance import table as tables
from econml_cqc._nuisance.scale import OutcomeScale
from econml_cqc._scores.tilt import TiltedScore
from econml_cqc._surface import reference as references
from econml_cqc._surface.comparator import Comparator, Query, integration_nodes
from econml_cqc._surface.pair import CurveFit, FinalStage
from econml_cqc._surface.stage import solve
from econml_cqc.models import Auto


def bounds(
    fit: Fit, sample: Sample, query: Query, strength: float
) -> tuple[np.ndarray, np.ndarray, str | None]:
    """The lower and upper effects, (n, m) each, and a warning if a solve did not converge."""
    estimate = effects(fit, query)
    if strength == 1 or query.pair[0] == query.pair[1]:
        return estimate, estimate.copy(), None
    pair = min(query.pair), max(query.pair)
    # Bounds bend where the estimate need not, so their distance from it is always found with
    # the flexible model, whichever one gave the estimate.
    options = replace(
        fit.options, model=Auto(), solver=None, penalty=None, average_folds=False, augmented=True
    )
    stage = FinalStage(fit.design, sample, fit.models, fit.comparators[pair].features, options)
    base = stage.fit_curve(pair, searching=False)

    def effect_under(tilt: float) -> tuple[np.ndarray, str | None]:
        comparator, problem = _tilted(stage, base, pair, query.kind != "y0", tilt)
        found = evaluate(fit, query, partial(_effect_or_open, comparator))
        if query.kind == "mean":
            # A tilt moves weight into the tails, which a direct estimate follows better than g.
            gap = _mean_bound(sample, pair, base.comparison, tilt)
            gap -= implied_mean(comparator, sample, base.comparison.treated.target_weight)[0]
            found += -gap if query.reverse else gap
        return found, problem

    tilts = (1 / strength, strength) if query.reverse else (strength, 1 / strength)
    (lowest, highest, centre), problems = zip(*map(effect_under, (*tilts, 1.0)), strict=True)
    lower = estimate + np.where(np.isnan(lowest - centre), -np.inf, np.minimum(lowest - centre, 0))
    upper = estimate + np.where(np.isnan(highest - centre), np.inf, np.maximum(highest - centre, 0))
    return lower, upper, problems[0] or problems[1]


def _effect_or_open(comparator: Comparator, query: Query) -> np.ndarray:
    """NaN where a tilt carries either outcome past a horizon, which leaves that bound open."""
    first, second = comparator.outcomes(query)
    capped = comparator.scales[0].capped and query.kind != "mean"
    ceiling = comparator.scales[0].bounds[1] if capped else np.inf
    return np.where(np.maximum(first, second) >= ceiling, np.nan, second - first)


def _mean_bound(sample: Sample, pair: Pair, comparison: Comparison, tilt: float) -> float:
    """The doubly robust estimate of the average effect under a tilt."""
    scores = TiltedScore(comparison.untreated, 1 / tilt), TiltedScore(comparison.treated, tilt)
    untreated, treated = (
        _tilted_mean(score, sample.scales[arm], sample.data.outcome)
        for score, arm in zip(scores, pair, strict=True)
    )
    return treated - untreated


def _tilted_mean(score: TiltedScore, scale: OutcomeScale, outcome: np.ndarray) -> float:
    """Unseen outcomes weigh `tilt` below one quantile q and 1 / `tilt` above it."""
    kink = 1 / (1 + score.tilt)
    pivot = scale.fold(tables.quantile(score.table, np.array([kink])))

    def weighed(values: np.ndarray) -> np.ndarray:
        return pivot + (values - pivot) * np.where(values <= pivot, score.tilt, 1 / score.tilt)

    expected = weighed(scale.fold(score.table)) @ tables.trapezoid_weights(tables.LEVELS)
    unseen, stand_in = (weight[:, 0] for weight in score.unseen_weights())
    residual = score.score.observed(weighed, scale, outcome) - expected
    outcome = score.score.observed(np.asarray, scale, outcome)
    total = (score.target_weight - unseen) @ outcome + unseen @ expected + stand_in @ residual
    return float(total / score.target_weight.sum())


def _tilted(
    stage: FinalStage, base: CurveFit, pair: Pair, with_reference: bool, tilt: float
) -> tuple[Comparator, str | None]:
    """The comparator if unseen treated outcomes lie lower by `tilt`, and untreated ones higher."""
    if tilt == 1:
        return replace(base.comparator, curve=base.solved.curve), None
    sample, options = stage.sample, stage.options
    untreated = TiltedScore(base.comparison.untreated, 1 / tilt)
    treated = TiltedScore(base.comparison.treated, tilt)
    reference, rng = replace(base.reference, score=untreated), options.rng(Stream.BOUNDS, *pair)
    if with_reference and not sample.has_x:
        reference = references.marginal_reference(untreated, options.store)
    elif with_reference:
        reference = references.corrected(
            reference,
            sample,
            base.comparison.mass,
            pair[0],
            stage.features,
            stage.standardised,
            options,
            rng,
        )
    objective = stage.objective(
        pair, (untreated, treated), base.comparison.mass, reference, stage.standardised
    )
    solved = solve(objective, options, stage.features, sample.scales[pair[0]], rng)
    nodes = integration_nodes(reference.reference.levels, base.comparator.unfolded)
    comparator = replace(
        base.comparator, curve=solved.curve, reference=reference.reference, nodes=nodes
    )
    return comparator, solved.solution.problem
