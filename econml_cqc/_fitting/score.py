"""The doubly robust loss of a fit on other rows."""

from dataclasses import replace

import numpy as np

from econml_cqc._designs.base import Comparison
from econml_cqc._designs.sample import Sample
from econml_cqc._fitting.pipeline import Fit
from econml_cqc._inputs import Dataset
from econml_cqc._nuisance.table import as_points
from econml_cqc._surface.comparator import Comparator, Query

_LEVELS = (np.arange(24) + 0.5) / 24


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
        leader = None if guide is None else guide.comparators[0, arm]
        own = fit.comparators[0, arm]
        if leader is None and own.cells is not None and own.cells_answer:
            leader = own  # so that the cells' own g is scored, not the curve
        losses.append(_loss(own, comparison, data.modifiers, leader))
    return float(np.mean(losses))


def _loss(
    comparator: Comparator, comparison: Comparison, modifiers: np.ndarray, guide: Comparator | None
) -> float:
    n, total = len(modifiers), 0.0
    query = Query(modifiers, "quantile", np.broadcast_to(_LEVELS, (n, len(_LEVELS))))
    untreated_scale, plain = comparator.unfolded[0], comparator.unfolded[1].plain()
    for piece in query.pieces():
        untreated, treated = comparison.untreated.take(piece[0]), comparison.treated.take(piece[0])
        if guide is None:
            y0, g = comparator.match(query[piece], comparator.features(modifiers[piece[0]]))
            y0 = untreated_scale.narrow(y0) if comparator.sees_ties else y0
            g = comparator.scales[1].fold(g)
        else:
            asked = replace(query[piece], kind="y0", values=guide.outcomes(query[piece])[0])
            y0, g = comparator.outcomes(asked)
            y0 = as_points(untreated_scale.plain().interval(y0)[1], len(g))
        g = as_points(plain.interval(g)[1], len(g))
        total += treated.integral(untreated.cdf(y0), treated.high, g).sum()
    return total / n * plain.scale
