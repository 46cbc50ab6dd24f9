"""A fit's report: the design's own, and what any design may add to it."""

from dataclasses import replace
from functools import reduce

from econml_cqc._designs.base import Design
from econml_cqc._designs.limits import Listing, Report, covariate_means
from econml_cqc._designs.options import Options
from econml_cqc._designs.sample import Sample
from econml_cqc._designs.wording import OVERLAP
from econml_cqc._fitting import attrition, split
from econml_cqc._fitting.scored_rows import ScoredRows
from econml_cqc._inputs import Schema
from econml_cqc._nuisance.crossfit import CrossFit


def make_report(
    design: Design, rows: ScoredRows, models: CrossFit, schema: Schema, options: Options
) -> Report | None:
    sample = rows.sample
    parts = [design.report(sample, models, schema, options), split.report(rows, models)]
    if options.population == "overlap":
        parts.append(_of_overlap(design, sample, schema, options))
    if sample.data.has_missing:
        parts.append(attrition.report(design, sample, models, schema))
    reports = [part for part in parts if part is not None]
    return reduce(_extended, reports) if reports else None


def _of_overlap(design: Design, sample: Sample, schema: Schema, options: Options) -> Report:
    """Who that population is. Each pair of arms has its own."""
    data, arms, weight = sample.data, schema.arms, sample.counted_weight
    listings: tuple[Listing, ...] = ()
    for pair in design.pairs(data.n_arms):
        weights = {"overlap": design.compare(sample, pair, options, None).mass, "everyone": weight}
        weights |= {f"{schema.treatment_name} = {arms[k]}": weight * (data.arm == k) for k in pair}
        title = f"Covariate means in the overlap of {arms[pair[1]]} and {arms[pair[0]]}"
        listings += covariate_means(title, weights, data, schema)
    return Report((), listings=listings, population=OVERLAP)


def _extended(report: Report, addition: Report) -> Report:
    return replace(
        report,
        lines=report.lines + addition.lines,
        warnings=report.warnings + addition.warnings,
        listings=report.listings + addition.listings,
        population=report.population or addition.population,
    )
