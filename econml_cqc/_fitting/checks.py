"""Reasons to doubt a fit. Each check gives a message with its figures, or None."""

from collections.abc import Callable

import numpy as np

from econml_cqc._designs.base import Comparison
from econml_cqc._designs.options import Options
from econml_cqc._designs.sample import Pair, Sample
from econml_cqc._nuisance.recalibration import Recalibrated
from econml_cqc._numeric.arrays import effective_size, spaced_rows
from econml_cqc._rows.budgets import Budget
from econml_cqc._surface.query import Query
from econml_cqc._surface.surface import Surface
from econml_cqc.models import Auto

# These decide only when to warn, and are conventional.
_THIN, _THIN_SHARE, _CLIPPED_SHARE = 0.02, 0.03, 0.01
_TIED_SHARE = 0.05
_CHECKED_ROWS, _CHECKED_LEVELS = 300, np.linspace(0.02, 0.98, 25)
_FALL, _FALLING_SHARE = 0.02, 0.01
_AVERAGED_ROWS, _AVERAGED_PER_ROOT_ROW = Budget(2000, 100), 3
_Z99, _ROUNDING = 2.6, 1e-3


def overlap(
    sample: Sample, pair: Pair, comparison: Comparison, sizes: tuple[float, float], options: Options
) -> str | None:
    """Only an arm that has to stand in for the population's rows needs to overlap with them.

    `sizes` are the arms' effective rows, as the summary gives them.
    """
    if options.population == "overlap":
        return None
    own = {"untreated": pair[0], "treated": pair[1]}.get(options.population)
    members = sample.data.weight * (comparison.treated.target_weight > 0)
    limits = {k: _THIN * min(1, 2 * sample.arm_shares[k]) for k in pair if k != own}
    thin = np.any([sample.propensity[:, k] < limit for k, limit in limits.items()], axis=0)
    share, clipped = members @ thin / members.sum(), comparison.n_clipped
    if share < _THIN_SHARE and clipped < _CLIPPED_SHARE * len(sample):
        return None
    clipping = f" {clipped:,} rows had a propensity clipped at {comparison.floor:.2g}."
    least = min(sample.propensity[:, k].min() for k in limits)
    return (
        f"Poor overlap: {share:.1%} of the population has less than a {max(limits.values()):.2g} "
        f"chance of one arm (the least is {least:.1g}), and the weighted arms are worth "
        f"{sizes[0]:,.0f} and {sizes[1]:,.0f} rows."
        f"{clipping if clipped else ''} Effects for such rows are extrapolated by the models. "
        "Ask about those who could have had either arm, with population='overlap'; or restrict the "
        "data to where both arms occur, or drop covariates that predict only the treatment."
    )


def recalibrated(distributions: list, arms: tuple) -> list[str]:
    return [
        f"model_distribution fits the outcomes under {arm!r} badly: its out-of-fold quantiles miss "
        f"their levels by up to {model.gap:.2f}. Only its median was kept, with a spread from the "
        "residuals, so the result leans on the propensity model. Try model_distribution='auto'."
        for arm, model in zip(arms, distributions, strict=True)
        if isinstance(model, Recalibrated)
    ]


def ties(sample: Sample, pair: Pair, options: Options) -> str | None:
    if options.model.sees_ties:
        return None
    data = sample.data
    share = max(np.isin(data.outcome[data.arm == k], sample.scales[k].values).mean() for k in pair)
    if share < _TIED_SHARE:
        return None
    return (
        f"{share:.0%} of one arm's outcomes are tied, and model_final="
        f"{type(options.model).__name__} cannot see where a rank falls within a tie, so its "
        "results are approximate. model_final='auto' and 'spline' handle ties exactly."
    )


def decreasing(surface: Surface, sample: Sample) -> str | None:
    if getattr(surface.curve.form, "monotone", False):
        return None
    modifiers = sample.data.modifiers[
        spaced_rows(len(sample), _CHECKED_ROWS if sample.has_x else 1)
    ]
    levels = np.tile(_CHECKED_LEVELS, (len(modifiers), 1))
    _, treated = surface.outcomes(Query(modifiers, "quantile", levels))
    fall = (np.maximum.accumulate(treated, axis=1) - treated).max(axis=1)
    falls = fall > _FALL * np.median(np.ptp(treated, axis=1))
    if falls.mean() < _FALLING_SHARE:
        return None
    return (
        f"The fitted comparator decreases in y0 for {falls.mean():.0%} of rows, by up to "
        f"{fall.max():.3g}, though the true one never does. model_final='auto' and 'spline' "
        "never decrease."
    )


def implied_mean(
    mean_effects: Callable[[np.ndarray], np.ndarray], sample: Sample, share: np.ndarray
) -> tuple[float, float]:
    """The population's mean of a function of X, and its error from using a subsample."""
    members = np.flatnonzero(share > 0)
    most = _AVERAGED_ROWS.fixed + int(_AVERAGED_PER_ROOT_ROW * np.sqrt(len(members)))
    size = min(_AVERAGED_ROWS(len(members)), most)
    rows = members[spaced_rows(len(members), size if sample.has_x else 1)]
    effects = mean_effects(sample.data.modifiers[rows]).ravel()
    mean = np.average(effects, weights=share[rows])
    variance = np.average((effects - mean) ** 2, weights=share[rows]) / effective_size(share[rows])
    return float(mean), float(np.sqrt(variance * (1 - len(rows) / len(members))))


def mean_mismatch(
    implied: tuple[float, float], robust: tuple[float, float], options: Options, poor_overlap: bool
) -> str | None:
    # The two share their data, so the error of either is a generous bound on their difference's.
    chance = np.hypot(implied[1], robust[1])
    if not abs(implied[0] - robust[0]) > _Z99 * chance + _ROUNDING * abs(robust[0]):
        return None
    if not isinstance(options.model, Auto):
        name = type(options.model).__name__
        cause = f"model_final={name} is probably too stiff for these data; try 'auto'"
    elif poor_overlap:
        cause = "The likely cause is the poor overlap, under which both extrapolate"
    else:
        cause = (
            "The likely cause is a few extreme outcomes, or an interaction that the model is too "
            "stiff for; look at the tails of Y, and try model_final='boosting'"
        )
    return (
        f"The fitted comparator implies a mean effect of {implied[0]:.4g}, but the doubly robust "
        f"average effect, ate_, is {robust[0]:.4g} (standard error {robust[1]:.2g}): further apart "
        f"than chance allows. {cause}."
    )
