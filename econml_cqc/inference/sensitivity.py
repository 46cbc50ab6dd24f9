"""Bounds on the effect under hidden confounding: the marginal sensitivity model.

If a hidden confounder moves the odds of treatment by a factor of at most Λ, each arm's CDF lies
between two tilted ones (see `loss.sides`). The lowest treated CDF with the highest untreated one
gives the highest g, and the reverse gives the lowest. Each is fitted as g itself is.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from econml_cqc.fitting import reference as references
from econml_cqc.fitting.comparator import Comparator, Query
from econml_cqc.fitting.pair import FinalStage, PairFit
from econml_cqc.fitting.pipeline import Fit
from econml_cqc.fitting.sample import Pair, Sample
from econml_cqc.fitting.stage import solve
from econml_cqc.inference.estimates import effects, evaluate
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
    stage = FinalStage(sample, fit.models, fit.comparators[pair].features, options)
    base = stage.fit(pair, with_sandwich=False)
    centre = evaluate(fit, query, base.comparator.effect)
    tilted = partial(_tilted, stage, base, pair, query.kind != "y0")
    (lowest, first), (highest, second) = tilted(strength), tilted(1 / strength)
    lowest, highest = (highest, lowest) if query.reverse else (lowest, highest)
    lower = estimate + np.minimum(evaluate(fit, query, lowest.effect) - centre, 0)
    upper = estimate + np.maximum(evaluate(fit, query, highest.effect) - centre, 0)
    return lower, upper, first or second


def _tilted(
    stage: FinalStage, base: PairFit, pair: Pair, with_reference: bool, tilt: float
) -> tuple[Comparator, str | None]:
    """The comparator if unseen treated outcomes lie lower by `tilt`, and untreated ones higher."""
    sample, options = stage.sample, stage.options
    untreated = replace(base.comparison.untreated, tilt=1 / tilt)
    treated = replace(base.comparison.treated, tilt=tilt)
    comparison = replace(base.comparison, untreated=untreated, treated=treated)
    reference, rng = replace(base.reference, side=untreated), options.rng(9, *pair)
    if with_reference and not sample.has_x:
        reference = references.marginal_reference(untreated, options.workers.threads)
    elif with_reference:
        reference = references.corrected(
            reference,
            sample,
            comparison.mass,
            pair[0],
            stage.features,
            stage.standardised,
            options,
            rng,
        )
    objective = stage.objective(pair, comparison, reference)
    solved = solve(objective, options, stage.features, sample.scales[pair[0]], rng)
    comparator = replace(base.comparator, curve=solved.curve, reference=reference.reference)
    return comparator, solved.solution.problem
