"""Bounds on the effect under hidden confounding: the marginal sensitivity model.

If a hidden confounder moves the odds of treatment by a factor of at most Λ, each arm's CDF lies
between two tilted ones (see `TiltedScore`). The lowest treated CDF with the highest untreated one
gives the highest g, and the reverse gives the lowest. Each is fitted as g itself is.
"""

from dataclasses import replace

import numpy as np

from econml_cqc._designs.base import Comparison
from econml_cqc._designs.options import Stream
from econml_cqc._designs.sample import Pair, Sample
from econml_cqc._fitting.checks import implied_mean
from econml_cqc._fitting.pipeline import Fit
from econml_cqc._scores.tilt import TiltedScore
from econml_cqc._surface import reference as references
from econml_cqc._surface.pair import SurfaceFit, SurfaceStage
from econml_cqc._surface.query import Query
from econml_cqc._surface.stage import solve
from econml_cqc._surface.surface import Surface
from econml_cqc.models import Auto

_ROWS_AT_ONCE = 2048


def bounds(
    fit: Fit, sample: Sample, query: Query, strength: float
) -> tuple[np.ndarray, np.ndarray, str | None]:
    """The lower and upper effects, (n, m) each, and a warning if a solve did not converge."""
    estimate = fit.answers.effects(query)
    if strength == 1 or query.pair[0] == query.pair[1]:
        return estimate, estimate.copy(), None
    pair = min(query.pair), max(query.pair)
    # Bounds bend where the estimate need not, so their distance from it is always found with
    # the flexible model, whichever one gave the estimate.
    options = replace(
        fit.options, model=Auto(), solver=None, penalty=None, average_folds=False, augmented=True
    )
    stage = SurfaceStage(fit.design, sample, fit.models, fit.features, options)
    base = stage.fit(pair, searching=False)

    def effect_under(tilt: float) -> tuple[np.ndarray, str | None]:
        comparison = _tilted_scores(base.rows.comparison, tilt)
        surface, problem = _tilted(stage, base, pair, query.kind != "y0", comparison, tilt)
        effects = _effects_or_open(surface, query)
        if query.kind == "mean":
            # A tilt moves weight into the tails, which a direct estimate follows better than g.
            weight = comparison.treated.target_weight
            means = [
                score.mean(sample.scales[arm], sample.data.outcome, sample.means[arm]).sum()
                for score, arm in zip(comparison.scores, pair, strict=True)
            ]
            implied = implied_mean(
                lambda modifiers: _effects_or_open(surface, Query.of_means(modifiers)),
                sample,
                weight,
            )
            gap = (means[1] - means[0]) / weight.sum() - implied[0]
            effects += -gap if query.reverse else gap
        return effects, problem

    tilts = (1 / strength, strength) if query.reverse else (strength, 1 / strength)
    (lowest, highest, centre), problems = zip(*map(effect_under, (*tilts, 1.0)), strict=True)
    lower = estimate + np.where(np.isnan(lowest - centre), -np.inf, np.minimum(lowest - centre, 0))
    upper = estimate + np.where(np.isnan(highest - centre), np.inf, np.maximum(highest - centre, 0))
    return lower, upper, problems[0] or problems[1]


def _effects_or_open(surface: Surface, query: Query) -> np.ndarray:
    """NaN where a tilt carries either outcome past a horizon, which leaves that bound open."""
    capped = surface.scales[0].capped and query.kind != "mean"
    ceiling, effects = (
        surface.scales[0].bounds[1] if capped else np.inf,
        np.empty(query.values.shape),
    )
    for piece in query.pieces(_ROWS_AT_ONCE):
        first, second = surface.outcomes(query[piece])
        effects[piece] = np.where(np.maximum(first, second) >= ceiling, np.nan, second - first)
    return effects


def _tilted_scores(comparison: Comparison, tilt: float) -> Comparison:
    """If unseen treated outcomes lie lower by `tilt`, and untreated ones higher."""
    untreated = TiltedScore(comparison.untreated, 1 / tilt)
    return replace(comparison, untreated=untreated, treated=TiltedScore(comparison.treated, tilt))


def _tilted(
    stage: SurfaceStage,
    base: SurfaceFit,
    pair: Pair,
    with_reference: bool,
    comparison: Comparison,
    tilt: float,
) -> tuple[Surface, str | None]:
    if tilt == 1:
        return replace(base.surface, curve=base.solved.curve), None
    sample, options = stage.sample, stage.options
    reference = replace(base.rows.reference, score=comparison.untreated)
    rng, features = options.rng(Stream.BOUNDS, *pair), stage.features
    if with_reference and not sample.has_x:
        reference = references.marginal_reference(comparison.untreated, options.store)
    elif with_reference:
        known = comparison.mass, pair[0], features, stage.standardised
        reference = references.corrected(reference, sample, *known, options, rng)
    objective = stage.objective(pair, comparison, reference, stage.standardised)
    solved = solve(objective, options, features, sample.scales[pair[0]], rng)
    surface = replace(base.surface, curve=solved.curve, reference=reference.reference)
    return surface, solved.solution.problem
