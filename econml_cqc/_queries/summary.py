"""A fit on one page, for a terminal, a notebook or a paper."""

import textwrap
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from econml.utilities import Summary

from econml_cqc._designs import seed_noise
from econml_cqc._fitting.pipeline import Fit
from econml_cqc._inference.answers import critical_value
from econml_cqc._inference.cells import Cell
from econml_cqc._inference.hypotheses import HYPOTHESES
from econml_cqc._inference.score_answers import ScoreAnswers
from econml_cqc._queries import markup, unanswered
from econml_cqc._queries.levels import default_levels
from econml_cqc._stored.format import Stored
from econml_cqc.exceptions import CQCWarning

_SHOWN = ["untreated", "effect", "lower", "upper"]
_WIDTH = 88
_MOST_ROWS = 20
_OFF_CENTRE = 0.25
"""Standard errors: a smaller bias is not worth a note."""
_RANKS = (
    "Effects compare distributions rank by rank. They are one person's effect only if the "
    "treatment keeps ranks."
)
_BLANK = "A blank effect lies beyond what the data reach, and has no estimate."


class FitSummary(Stored, Summary):
    """EconML's summary, with a heading and notes, as text, HTML or LaTeX."""

    def __init__(self, heading: list[str], notes: list[str]) -> None:
        super().__init__()
        self.heading, self.notes = heading, notes

    def as_text(self) -> str:
        def wrap(lines: list[str]) -> str:
            return "\n".join(
                textwrap.fill(line, _WIDTH, subsequent_indent="    ") for line in lines
            )

        tables = [table.as_text() for table in self.tables]
        return "\n\n".join([wrap(self.heading), *tables, wrap(self._closing)])

    def as_html(self) -> str:
        heading, notes = markup.html_lines(self.heading), markup.html_lines(self._closing)
        return "\n".join([heading, *map(markup.html_table, self.tables), notes])

    def as_latex(self) -> str:
        """The heading, a captioned `table` for each table, and the notes. It needs no package."""
        heading, notes = markup.latex_lines(self.heading), markup.latex_lines(self._closing)
        return "\n\n".join([heading, *map(markup.latex_table, self.tables), notes])

    def __repr__(self) -> str:
        return self.as_text()

    @property
    def _closing(self) -> list[str]:
        return self.notes + (self.extra_txt or "").splitlines()


def summarise(learner: Any, alpha: float, quantile: Any = None, X: Any = None) -> FitSummary:
    """The numbers come from the learner's public queries, so the two cannot disagree."""
    fit = learner._fitted
    levels = default_levels(fit) if quantile is None else _read_levels(quantile)
    arms, places = fit.schema.arms, _places(fit, X)
    summary = FitSummary(_heading(fit), _notes(fit))
    for k in range(1, len(arms)):
        for place in places:
            _add_effects(summary, learner, k, alpha, levels, place)
        names = [name for name in HYPOTHESES if fit.answers.can_test(name, (0, k))]
        names = [name for name in names if name == "no_effect" or not fit.schema.binary_values]
        if names:
            tests = [learner.test_hypothesis(name, T0=arms[0], T1=arms[k]) for name in names]
            summary.add_table(
                [[f"{test.pvalue:.4f}"] for test in tests],
                ["p-value"],
                [HYPOTHESES[name] for name in names],
                f"Tests, {arms[k]} against {arms[0]}{_among(fit)}",
            )
    for listing in (*learner._listings(levels), *(fit.report.listings if fit.report else ())):
        rows = [
            [f"{value:,.0f}" if abs(value) >= 1e3 else f"{value:.4g}" for value in row]
            for row in listing.rows.values()
        ]
        summary.add_table(rows, list(listing.columns), list(listing.rows), listing.title)
    return summary


def summarise_briefly(learner: Any) -> FitSummary:
    """The arms, the whole population's effects and the warnings."""
    fit = learner._fitted
    summary = FitSummary(_heading(fit)[:2], _notes(fit))
    for k in range(1, len(fit.schema.arms)):
        _add_effects(summary, learner, k, 0.05, default_levels(fit), _places(fit, None)[0])
    return summary


def _among(fit: Fit) -> str:
    return f", among {fit.diagnostics.population}" if fit.diagnostics.population else ""


def _read_levels(quantile: Any) -> np.ndarray:
    try:
        levels = np.atleast_1d(np.asarray(quantile, dtype=float))
    except (TypeError, ValueError):
        levels = np.empty(0)
    if levels.ndim != 1 or not len(levels) or not ((levels > 0) & (levels < 1)).all():
        raise ValueError(
            f"quantile={quantile!r} must be a level strictly between 0 and 1, or a list of them, "
            "such as [0.1, 0.5, 0.9]."
        )
    return levels


def _heading(fit: Fit) -> list[str]:
    info, schema = fit.diagnostics, fit.schema
    sizes = ", ".join(f"{a} ({n:,} rows)" for a, n in zip(schema.arms, info.arm_sizes, strict=True))
    sizes = fit.report and fit.report.sizes or f"Arms, control first: {sizes}"
    lines = [
        f"Conditional quantile comparator of {info.outcome_name} by {info.treatment_name}",
        sizes + (f"; {info.n_groups:,} groups" if info.n_groups else ""),
        *(fit.report.lines if fit.report else ()),
        *_effective_sizes(fit),
        f"Population: {info.population or fit.options.population}",
        f"Adjusted for: {', '.join(schema.modifiers.names + info.adjusted_for) or 'nothing'}",
        f"Effect varies with (typical x): {_describe(info.typical_values) or 'y0 alone'}",
        f"Propensity: {info.propensity_model}; {info.n_clipped:,} rows clipped",
    ]
    for arm, model in zip(schema.arms, info.distribution_models, strict=True):
        lines.append(f"Distribution under {arm}: {model}")
    return [
        *lines,
        *seed_noise.describe(fit.models, fit.options),
        f"Comparator: {info.final_model}",
    ]


def _effective_sizes(fit: Fit) -> list[str]:
    balance, arms = fit.diagnostics.balance, (fit.report and fit.report.sides) or fit.schema.arms
    if balance is None:
        return []
    pairs = [
        f"{arms[k]} ({sizes[1]:,.0f} rows) against {arms[0]} ({sizes[0]:,.0f} rows)"
        for (base, k), sizes in balance.effective_sizes.items()
        if base == 0
    ]
    return [f"Effective sample sizes, after weighting: {'; '.join(pairs)}"]


def _notes(fit: Fit) -> list[str]:
    notes = [] if fit.schema.binary_values else [_RANKS]
    if not fit.answers.has_intervals:
        notes.append("For intervals with this model, refit with inference='bootstrap'.")
    notes += _rounding(fit)
    return notes + [f"Warning: {text}" for text in fit.input_warnings + fit.fit_warnings]


def _rounding(fit: Fit) -> list[str]:
    """Where the average lies well off the centre of its interval. See `_inference.rounding`."""
    if not isinstance(fit.answers, ScoreAnswers) or fit.answers.refits:
        return []
    everyone = fit.answers.comparators[0, 1].population
    if not isinstance(everyone, Cell) or everyone.reported is None:
        return []
    centre = everyone.means.values[1, 0]
    if not abs(centre - fit.ate[0]) > _OFF_CENTRE * fit.ate_stderr[0]:
        return []
    return [
        f"The average effect of {fit.ate[0]:.3g} is biased by the gaps between the controls' "
        f"outcomes. Without that bias it is {centre:.3g}, where its interval is centred."
    ]


def _describe(row: Mapping) -> str:
    def show(value: Any) -> str:
        if not isinstance(value, float):
            return str(value)
        return f"{value:.0f}" if 1e3 <= abs(value) < 1e12 else f"{value:.4g}"

    return ", ".join(f"{name} = {show(value)}" for name, value in row.items())


def _places(fit: Fit, X: Any) -> list[tuple[Any, str]]:
    """The row of X that each table asks at, or None for everyone; and the end of its caption."""
    columns = fit.schema.modifiers
    encoded = columns.transform(fit.diagnostics.typical_row if X is None and columns.names else X)
    if not columns.names:
        return [(None, "")]
    everyone = [(None, ", over all x")] if fit.answers.has_population else []
    if X is None:
        return [*everyone, (fit.diagnostics.typical_row, ", at the typical x")]
    if len(encoded) > _MOST_ROWS:
        raise ValueError(
            f"X has {len(encoded):,} rows, and each gets a table. Pass at most {_MOST_ROWS}, or "
            "use effect and effect_interval."
        )
    rows = columns.decode(encoded)
    captions = (f", at {_describe(row)}" for row in rows.to_dict("records"))
    return [*((rows.iloc[[k]], caption) for k, caption in enumerate(captions)), *everyone]


def _add_effects(
    summary: FitSummary, learner: Any, arm: int, alpha: float, levels: np.ndarray, place: tuple
) -> None:
    """A table of the quantiles' effects at one of `_places`, closed by the mean's."""
    critical_value(alpha)
    fit, (row, caption) = learner._fitted, place
    arms, horizon = fit.schema.arms, fit.diagnostics.horizon
    asked = {"T0": arms[0], "T1": arms[arm], "alpha": alpha}
    ends = [f"{alpha / 2:.1%}", f"{1 - alpha / 2:.1%}"]
    contrast = f"{arms[arm]} against {arms[0]}{_among(fit)}{caption}"
    if fit.schema.binary_values:
        rows = learner._risk_rows(row, **asked)
        cells = [["" if np.isnan(v) else f"{v:.4f}" for v in values] for values in rows.values()]
        summary.add_table(cells, ["estimate", *ends], [*rows], f"{learner._risk_name}, {contrast}")
        return
    with warnings.catch_warnings():
        # The summary says this itself.
        warnings.filterwarnings("ignore", f".*{unanswered.PHRASE}", CQCWarning)
        quantiles = learner.effect_table(row, quantile=levels, **asked)[_SHOWN].to_numpy()
        if row is None:
            mean = learner.ate_[arm - 1], *fit.answers.average_interval(arm, alpha)
        else:
            mean = learner.effect_table(row, **asked)[_SHOWN[1:]].iloc[0]
    if np.isnan(quantiles[:, 1]).any() and _BLANK not in summary.notes:
        summary.notes.insert(1, _BLANK)
    average = "average"
    if row is None and not fit.diagnostics.population:
        average = "population average (AIPW)"
    if horizon:
        average = f"restricted mean, to {horizon:.6g}"
    summary.add_table(
        _format(np.vstack([quantiles, [np.nan, *mean]]) + 0.0),  # which turns −0 into 0
        ["untreated y0", "effect", *ends],
        [*(f"quantile {level:g}" for level in levels), average],
        f"Effect on {fit.diagnostics.outcome_name} of {contrast}",
    )


def _format(values: np.ndarray) -> list[list[str]]:
    """Four significant figures of the largest effect, and the same decimals throughout."""
    effects = values[:, 1:]
    largest = np.abs(effects[np.isfinite(effects)]).max(initial=0)
    style = ".4g"
    if 1e-3 < largest < 1e12:
        style = f",.{max(0, 3 - int(np.floor(np.log10(largest))))}f"
    return [["" if np.isnan(value) else format(value, style) for value in row] for row in values]
