"""What a fit says of its instrument: its strength, whom it moves, and if it can be valid."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from econml_cqc._designs.base import Comparison
from econml_cqc._designs.limits import Report, covariate_means
from econml_cqc._designs.sample import Rows, Sample
from econml_cqc._designs.two_by_two import total_stderr
from econml_cqc._inputs import Schema
from econml_cqc._nuisance import table as tables
from econml_cqc._nuisance.budget import SUMMARY_ROWS
from econml_cqc._numeric.arrays import spaced_rows
from econml_cqc._scores.moments import cluster_totals

WEAK_F = 23.1
"""Below this F, the bias may pass a tenth of its worst case (Montiel Olea and Pflueger, 2013)."""
_THIN, _THIN_SHARE = 0.02, 0.03
"""As for the overlap of the treatment."""
CUTS = np.array([0.03, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.97])
"""The noncompliers' ranks between which the compliers' share is checked for a sign."""


@dataclass(frozen=True, kw_only=True)
class ComplierReport(Report):
    share: float
    first_stage: float
    """The share's z-score."""
    masses: np.ndarray
    """(2 arms, 2, cuts + 1): the compliers' probabilities between the noncompliers' quantiles,
    those of everyone and those of the row's own covariates."""
    covariance: np.ndarray
    """Of those, flattened, with the compliers' share held fixed."""


def first_stage(sample: Sample, comparison: Comparison, rows: Rows) -> float:
    """The z-score of the compliers' share among these rows."""
    share, weight = comparison.treated.target_weight[rows], sample.counted_weight[rows]
    cluster = None if sample.data.cluster is None else sample.data.cluster[rows]
    return _z_score(share, weight, cluster)


def _z_score(share: np.ndarray, weight: np.ndarray, cluster: np.ndarray | None) -> float:
    stderr = total_stderr(share - weight * share.sum() / weight.sum(), cluster)
    return float(abs(share.sum()) / stderr) if stderr > 1e-9 * abs(share.sum()) else np.inf


def report(sample: Any, comparison: Comparison, share: float, schema: Schema) -> ComplierReport:
    z, weight = first_stage(sample, comparison, slice(None)), sample.counted_weight
    name, levels = (
        schema.coding_of("Z").name,
        schema.levels_of("Z")[:: -1 if sample.reversed else 1],
    )
    lines = (
        f"Instrument: {name} = {levels[1]} raises the chance of "
        f"{schema.treatment_name} = {schema.arms[1]}",
        _strength(share, z),
    )
    found = (_weak(share, z), _thin(sample, weight))
    masses, covariance = _masses(sample, comparison)
    who = {"compliers": comparison.treated.target_weight, "everyone": weight}
    return ComplierReport(
        lines,
        tuple(text for text in found if text),
        covariate_means("Covariate means", who, sample.data, schema),
        population="compliers",
        sides=tuple(f"{name} = {label}" for label in levels),
        share=share,
        first_stage=z,
        masses=masses,
        covariance=covariance,
    )


def revised(of_sample: ComplierReport, compliers: np.ndarray, weight: np.ndarray) -> ComplierReport:
    """With the first stage of all the rows, from their buckets' sums."""
    share, z = float(compliers.sum() / weight.sum()), _z_score(compliers, weight, None)
    weak_sample = _weak(of_sample.share, of_sample.first_stage)
    warnings = [_weak(share, z), *(text for text in of_sample.warnings if text != weak_sample)]
    if share < 0:
        raise ValueError(
            "The instrument moves the treatment one way in the sample, and the other way in all "
            f"the rows, whose first-stage F is {z**2:.1f}. Raise sample_rows."
        )
    if weak_sample and not warnings[0]:
        warnings[0] = (
            "The instrument is weak in the sample that the models were fitted to: its first-stage "
            f"F is {of_sample.first_stage**2:.1f} there, and {z**2:,.1f} in all the rows. "
            "Estimates at continuous X may be far off. Raise sample_rows."
        )
    lines = of_sample.lines[0], _strength(share, z), *of_sample.lines[2:]
    return replace(
        of_sample, lines=lines, warnings=tuple(filter(None, warnings)), share=share, first_stage=z
    )


def _strength(share: float, z: float) -> str:
    return (
        f"Compliers: {share:.1%} (standard error {abs(share) / z:.1%}); first-stage F = {z**2:,.1f}"
    )


def _weak(share: float, z: float) -> str | None:
    if z**2 >= WEAK_F:
        return None
    return (
        f"The instrument is weak: it moves {share:.1%} of the rows into treatment (standard error "
        f"{abs(share) / max(z, 1e-12):.1%}), a first-stage F of {z**2:.1f} where {WEAK_F:g} is "
        "wanted. Estimates may be far off. Intervals allow for that, and a 95% one is unbounded "
        "below an F of 3.84. Report those, or the effect of the instrument itself, from "
        "CQCLearner."
    )


def _thin(sample: Any, weight: np.ndarray) -> str | None:
    chance = np.c_[1 - sample.offer, sample.offer]
    limits = _THIN * np.minimum(1, 2 * np.average(chance, axis=0, weights=weight))
    share = np.average((chance < limits).any(axis=1), weights=weight)
    if share < _THIN_SHARE:
        return None
    return (
        f"Poor overlap: {share:.1%} of the population has less than a {limits.max():.2g} chance of "
        "one value of Z. Effects for such rows are extrapolated by the models. Restrict the data "
        "to where both occur."
    )


def _masses(sample: Any, comparison: Comparison) -> tuple[np.ndarray, np.ndarray]:
    """A set that depends on the covariates still has a probability, and shows far more."""
    data, terms = sample.data, []
    for arm, score in enumerate((comparison.untreated, comparison.treated)):
        own = tables.quantile(sample.noncompliers[arm], CUTS)
        some = sample.noncompliers[arm][spaced_rows(len(own), SUMMARY_ROWS)]
        pooled = np.quantile(tables.quantile(some, np.linspace(0.01, 0.99, 50)), CUTS)
        for at in (pooled, own):
            terms.append(np.diff(score.cdf(at), prepend=0, append=score.target_weight[:, None]))
    rows = np.hstack(terms) / (comparison.treated.target_weight.sum() or 1e-12)
    masses = rows.sum(axis=0)
    rows -= np.outer(sample.counted_weight / sample.counted_weight.sum(), masses)
    rows = rows if data.cluster is None else cluster_totals(data.cluster, rows)[1]
    return masses.reshape(2, 2, -1), rows.T @ rows * len(rows) / (len(rows) - 1)
