"""A whole fit, once its nuisances are fitted: every pair's estimate, its checks and diagnostics."""

from dataclasses import dataclass, replace

import numpy as np

from econml_cqc._designs import seed_noise
from econml_cqc._designs.base import Design
from econml_cqc._designs.limits import Report
from econml_cqc._designs.options import Options
from econml_cqc._designs.sample import Pair, Sample
from econml_cqc._fitting import attrition, checks
from econml_cqc._fitting.anchors import make_anchors
from econml_cqc._fitting.balance import Balance, measure_balance
from econml_cqc._fitting.diagnostics import Diagnostics, summarise_data
from econml_cqc._fitting.estimation import Estimation, PairEstimate
from econml_cqc._fitting.outcome_balance import outcome_imbalance
from econml_cqc._fitting.reporting import make_report
from econml_cqc._fitting.scored_rows import ScoredRows
from econml_cqc._inference.answers import Answers
from econml_cqc._inference.lee import LeeBounds
from econml_cqc._inference.score_answers import ScoreAnswers
from econml_cqc._inputs import Schema
from econml_cqc._nuisance.crossfit import CrossFit
from econml_cqc._surface.features import Features
from econml_cqc._surface.query import Query
from econml_cqc._surface.structure import describe


@dataclass(frozen=True)
class Fit:
    """Everything that a fitted learner knows. It is replaced whole, and never changed."""

    schema: Schema
    options: Options
    design: Design
    models: CrossFit
    features: Features
    answers: Answers
    ate: np.ndarray
    ate_stderr: np.ndarray
    diagnostics: Diagnostics
    report: Report | None
    fit_warnings: tuple[str, ...]
    input_warnings: tuple[str, ...] = ()
    sample: Sample | None = None
    """The training rows, under `cache_values=True`."""
    lee_bounds: dict[Pair, LeeBounds] | None = None
    """If outcomes are missing, and the treatment is as good as random."""


def fit_final(
    design: Design,
    rows: ScoredRows,
    models: CrossFit,
    schema: Schema,
    features: Features,
    options: Options,
    with_errors: bool,
    earlier: Diagnostics | None = None,
) -> Fit:
    """`earlier` is from a fit on the same nuisances, whose summaries still hold."""
    sample, features = rows.sample, features.plain()
    report = make_report(design, rows, models, schema, options)
    estimates = Estimation(design, rows, models, features, options, with_errors).run()
    comparators = {key: estimate.comparator for key, estimate in estimates.items()}
    answers = ScoreAnswers(comparators, options, make_anchors(sample, schema.modifiers))

    messages = checks.recalibrated(design.arm_models(models), schema.arms)
    messages += report.warnings if report else ()
    messages += seed_noise.warning(models, options)
    averages, n_clipped, balance = {}, 0, measure_balance(design, sample, options, schema)
    for pair in design.pairs(len(schema.arms)):
        averages[pair], clipped, texts = _checked(estimates[pair], answers, balance)
        label = f"{schema.arms[pair[1]]!r} against {schema.arms[pair[0]]!r}: "
        messages += [(label if len(schema.arms) > 2 else "") + text for text in texts]
        n_clipped = max(n_clipped, clipped)

    ate, stderr, implied_ate = np.array([averages[0, k] for k in range(1, len(schema.arms))]).T
    of_nuisances = (
        summarise_data(design, sample, schema, models) if earlier is None else vars(earlier)
    )
    surface = estimates[0, 1].surface
    of_final_stage = {
        "final_model": _describe(estimates[0, 1], options),
        "n_clipped": n_clipped,
        "implied_ate": implied_ate,
        "solver_path": surface.solved.solution.path if surface else np.zeros(0),
        "solver_path_label": surface.solved.solution.path_label if surface else "",
        "balance": balance,
        "population": report and report.population,
        "horizon": report and report.horizon,
    }
    diagnostics = Diagnostics(**of_nuisances | of_final_stage)
    known = schema, options, design, models, features, answers, ate, stderr, diagnostics, report
    bounded = sample.data.has_missing and design.row_models.plain_aipw
    lee_bounds = attrition.lee_bounds(design, rows, options) if bounded else None
    return Fit(*known, tuple(messages), lee_bounds=lee_bounds)


def _checked(
    estimate: PairEstimate, answers: ScoreAnswers, balance: Balance
) -> tuple[tuple[float, float, float], int, list[str]]:
    """The average effect, its standard error and the one that g implies; the rows whose propensity
    was clipped; and the warnings."""
    shared, pair, fit = estimate.shared, estimate.pair, estimate.surface
    sample, options = shared.rows.sample, shared.options
    average = answers.average(pair)
    robust = float(average.estimate[0]), float(average.stderr()[0])
    implied = checks.implied_mean(
        lambda modifiers: np.diff(estimate.comparator.unlimited(Query.of_means(modifiers)), 1, 0),
        sample,
        estimate.comparison.treated.population_weight,
    )
    comparison = fit.rows.comparison if fit else estimate.comparison
    uses_nuisances = bool(fit) or not estimate.alike
    if not uses_nuisances:
        comparison = replace(comparison, n_clipped=0)
    thin = confounded = None
    if shared.design.checks_overlap:
        thin = checks.overlap(sample, pair, comparison, balance.effective_sizes[pair], options)
        if uses_nuisances:
            confounded = outcome_imbalance(sample, pair, estimate.comparison, robust[1])
    texts = [thin, confounded]
    if fit:
        texts += [
            fit.solved.solution.problem,
            describe(fit.misfit, fit.surface.features) if fit.misfit else None,
            checks.ties(sample, pair, options),
            checks.decreasing(fit.surface, sample),
            checks.mean_mismatch(implied, robust, options, thin is not None),
        ]
    return (*robust, implied[0]), comparison.n_clipped, [text for text in texts if text]


def _describe(estimate: PairEstimate, options: Options) -> str:
    comparator, fit, parts = estimate.comparator, estimate.surface, []
    n_cells = len(comparator.cells) if comparator.cells_answer else 0
    if n_cells:
        where = f" in {_count(n_cells, 'cell')}" if comparator.modifiers.shape[1] else ""
        parts.append(f"model-free{where}")
    if fit and (selection := fit.solved.solution.selection):
        parts.append(
            f"{selection.effective_df:.1f} degrees of freedom" + " elsewhere" * bool(n_cells)
        )
    if fit and (structure := fit.surface.features.structure) and structure.n_found:
        parts.append(_count(structure.n_found, "found term"))
    return ", ".join([type(options.model).__name__, *parts])


def _count(n: int, noun: str) -> str:
    return f"{n} {noun}{'s' * (n != 1)}"
