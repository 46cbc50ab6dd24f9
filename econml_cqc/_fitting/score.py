"""The doubly robust loss of a fit on other rows."""

from dataclasses import replace

import numpy as np

from econml_cqc._designs.base import Comparison
from econml_cqc._designs.sample import Sample
from econml_cqc._fitting.pipeline import Fit
from econml_cqc._inference.answers import Answers
from econml_cqc._inputs import Dataset
from econml_cqc._nuisance.scale import OutcomeScale
from econml_cqc._nuisance.table import as_points
from econml_cqc._surface.query import Query

_LEVELS = (np.arange(24) + 0.5) / 24
_ROWS_AT_ONCE = 2048


def score(fit: Fit, data: Dataset) -> float:
    """The mean of ℓ in the outcome's units, averaged over each arm against the control.

    Ties are left whole and the test points do not depend on the model of g, so that fits which
    share their nuisances can be compared.
    """
    sample = fit.design.on_new_rows(data, fit.models)
    if np.bincount(data.arm, minlength=data.n_arms).min() == 0:
        raise ValueError("score needs rows from every arm that the fit had. Pass more rows.")
    return sample_loss(fit, sample)


def sample_loss(fit: Fit, sample: Sample, guide: Fit | None = None) -> float:
    """`score`, for the selected rows of a sample that has its nuisances already.

    With a `guide`, the test points are its own, so that they are the same for every fit.
    """
    data, propensity, scales = sample.data, sample.propensity, sample.scales
    cancels = fit.options.overlap_weights and sample.has_x and not sample.has_w
    options, losses = replace(fit.options, augmented=True), []
    for arm in range(1, data.n_arms):
        comparison = fit.design.compare(sample, (0, arm), options, propensity if cancels else None)
        comparison = comparison.normalised().narrowed((scales[0], scales[arm]), data.arm == arm)
        query = Query.of_means(data.modifiers, (0, arm)).at("quantile", _LEVELS)
        leader = guide.answers if guide else None
        losses.append(_loss(fit.answers, comparison, query, scales[arm].plain(), leader))
    return float(np.mean(losses))


def _loss(
    answers: Answers,
    comparison: Comparison,
    query: Query,
    scale: OutcomeScale,
    guide: Answers | None,
) -> float:
    total = 0.0
    for piece in query.pieces(_ROWS_AT_ONCE):
        untreated, treated = (score.take(piece[0]) for score in comparison.scores)
        y0, g = answers.loss_points(query[piece], guide)
        g = as_points(scale.interval(g)[1], len(g))
        total += treated.integral(untreated.cdf(y0), treated.high, g).sum()
    return total / len(query.values) * scale.scale
