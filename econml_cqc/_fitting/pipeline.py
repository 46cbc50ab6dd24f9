"""A whole fit: the nuisance stage, then the final stage for every pair of arms."""

from dataclasses import dataclass, field

import numpy as np

from econml_cqc._designs.base import Design
from econml_cqc._designs.limits import Report
from econml_cqc._designs.options import Options
from econml_cqc._designs.sample import Pair, Sample
from econml_cqc._designs.unconfounded import Unconfounded
from econml_cqc._fitting import checks
from econml_cqc._fitting.balance import measure_balance
from econml_cqc._fitting.diagnostics import Diagnostics, summarise_data
from econml_cqc._inputs import Schema
from econml_cqc._nuisance.crossfit import CrossFit
from econml_cqc._surface.comparator import Comparator
from econml_cqc._surface.features import Features
from econml_cqc._surface.pair import FinalStage, PairFit
from econml_cqc._surface.structure import describe

Comparators = dict[Pair, Comparator]


@dataclass(frozen=True)
class Fit:
    """Everything that a fitted learner knows. It is replaced whole, and never changed."""

    schema: Schema
    options: Options
    models: CrossFit
    comparators: Comparators
    ate: np.ndarray
    ate_stderr: np.ndarray
    diagnostics: Diagnostics
    input_warnings: tuple[str, ...]
    fit_warnings: tuple[str, ...]
    sample: Sample | None = None
    """The training rows, under `cache_values=True`."""
    replicates: list[Comparators] = field(default_factory=list)
    """Bootstrap refits."""
    design: Design = Unconfounded()
    report: Report | None = None


def fit_final(
    design: Design,
    sample: Sample,
    models: CrossFit,
    schema: Schema,
    features: Features,
    options: Options,
    with_sandwich: bool,
    earlier: Diagnostics | None = None,
) -> Fit:
    """`earlier` is from a fit on the same nuisances, whose summaries still hold."""
    stage = FinalStage(design, sample, models, features, options)
    comparators, averages, n_clipped = {}, {}, 0
    report = design.report(sample, models, schema, options)
    messages = checks.recalibrated(design.arm_models(models), schema.arms)
    messages += report.warnings if report else ()
    for pair in design.pairs(sample.data.n_arms):
        fit = stage.fit(pair, with_sandwich)
        comparators[pair] = fit.comparator
        robust = fit.average.estimate, fit.average.stderr
        implied = checks.implied_mean(fit.comparator, sample, fit.share)
        averages[pair] = (*robust, implied[0])
        thin = (
            checks.overlap(sample, pair, fit.comparison, options) if design.checks_overlap else None
        )
        found = [
            thin,
            fit.solved.solution.problem if fit.uses_curve else None,
            describe(fit.misfit, fit.comparator.features) if fit.misfit else None,
            checks.ties(sample, pair, options),
            checks.decreasing(fit.comparator, sample),
            checks.mean_mismatch(implied, robust, options, thin is not None),
        ]
        label = f"{schema.arms[pair[1]]!r} against {schema.arms[pair[0]]!r}: "
        messages += [(label if len(schema.arms) > 2 else "") + text for text in found if text]
        n_clipped = max(n_clipped, fit.comparison.n_clipped)
        if pair == (0, 1):
            solution, description = fit.solved.solution, _describe(fit, options)

    ate, stderr, implied_ate = np.array([averages[0, k] for k in range(1, len(schema.arms))]).T
    of_nuisances = (
        summarise_data(design, sample, schema, models) if earlier is None else vars(earlier)
    )
    of_final_stage = {
        "final_model": description,
        "n_clipped": n_clipped,
        "implied_ate": implied_ate,
        "solver_path": solution.path,
        "solver_path_label": solution.path_label,
        "balance": measure_balance(design, sample, options, schema),
        "population": report and report.population,
        "horizon": report and report.horizon,
    }
    diagnostics = Diagnostics(**of_nuisances | of_final_stage)
    return Fit(
        schema,
        options,
        models,
        comparators,
        ate,
        stderr,
        diagnostics,
        (),
        tuple(messages),
        design=design,
        report=report,
    )


def _describe(fit: PairFit, options: Options) -> str:
    name, selection = type(options.model).__name__, fit.solved.solution.selection
    cells, structure = fit.comparator.cells, fit.comparator.features.structure
    parts = []
    cells = cells if fit.comparator.cells_answer else None
    if cells:
        parts.append(
            "model-free" + (f" in {_count(len(cells.cells), 'cell')}" if structure else "")
        )
    if fit.uses_curve and selection:
        parts.append(
            f"{selection.effective_df:.1f} degrees of freedom" + (" elsewhere" if cells else "")
        )
    if structure and structure.n_found:
        parts.append(_count(structure.n_found, "found term"))
    return ", ".join([name, *parts])


def _count(n: int, noun: str) -> str:
    return f"{n} {noun}{'s' * (n != 1)}"
