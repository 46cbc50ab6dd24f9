"""`interpret()`: an estimate or a refutation in plain sentences, and a plot."""

import textwrap
from importlib import import_module
from typing import Any

import numpy as np
from dowhy.interpreter import Interpreter

from econml_cqc.dowhy_plugin._analysis import Analysis, figure, list_names
from econml_cqc.dowhy_plugin._estimate import CQCEstimate
from econml_cqc.dowhy_plugin._figures import draw_profile
from econml_cqc.dowhy_plugin._quiet import quietly
from econml_cqc.dowhy_plugin._refuters.base import Refutation
from econml_cqc.dowhy_plugin._refuters.cells import levels_in_reach

_LEVELS = np.linspace(0.1, 0.9, 9)


class CQCInterpreter(Interpreter):
    """Prints the sentences and, unless `plot=False`, draws on `ax` or on a new figure."""

    def __init__(self, instance: Any, *, plot: bool = True, ax: Any = None, **unknown: Any) -> None:
        if not isinstance(instance, CQCEstimate | Refutation):
            raise ValueError(
                f"cqc_interpreter cannot read a {type(instance).__name__}. Use it on an estimate "
                "from 'backdoor.cqc' or 'iv.cqc', or on the result of a cqc_* refuter."
            )
        if unknown:
            raise ValueError(f"interpret takes plot and ax, not {sorted(unknown)}.")
        super().__init__(instance)
        self._plot, self._ax = plot, ax

    def interpret(self, data: Any = None) -> None:
        if self.refutation is not None:
            print(textwrap.fill(self.refutation.verdict, 96))
            if self._plot:
                self.refutation.plot(self._ax)
            return
        analysis, level = self.estimate.analysis, self.estimate.estimator.confidence_level
        interval = analysis.interval_if_any(level)
        if analysis.binary_values:
            print(_sentences(analysis, level, interval, ""))
            if self._plot:
                _draw_risks(self._ax, analysis, level)
            return
        levels = levels_in_reach(analysis, _LEVELS, share=1.0)
        asked = {"quantile": levels[None, :]}
        effects = quietly(analysis.average, asked)
        print(_sentences(analysis, level, interval, _profile(analysis, levels, effects)))
        if not self._plot:
            return
        band = None
        if interval is not None:
            lower, upper = quietly(analysis.bounds, asked, level)
            band = (f"{100 * level:g}% pointwise interval", lower, upper)
        draw_profile(
            self._ax,
            levels=levels,
            curves={"effect": effects},
            band=band,
            title=f"{analysis.contrast()}, over {analysis.target.description}",
            xlabel=f"Quantile of {analysis.roles.outcome}{analysis.within()}",
            ylabel=f"Effect on {analysis.roles.outcome}",
        )


def _draw_risks(ax: Any, analysis: Analysis, level: float) -> None:
    # By name: the plots are built on this package, and need matplotlib.
    plotting = import_module("econml_cqc.plotting")
    plotting.plot_distributions(analysis.learner, **analysis.arms, alpha=1 - level, ax=ax)


def _sentences(
    analysis: Analysis, level: float, interval: tuple[float, float] | None, profile: str
) -> str:
    roles = analysis.roles
    margin = ""
    if interval is not None:
        margin = f" ({100 * level:g}% interval {figure(interval[0])} to {figure(interval[1])})"
    value = "unknown" if np.isnan(analysis.value) else figure(analysis.value)
    covariates = list_names(roles.covariates) if roles.covariates else None
    sentences = [
        f"For {analysis.contrast()}, the {analysis.quantity()} is {value}"
        f"{margin}, over {analysis.target.description}.",
        profile,
        f"This assumes that {analysis.wording.assumption(covariates)}.",
        *analysis.notes(),
    ]
    return "\n".join(textwrap.fill(sentence, 96) for sentence in sentences if sentence)


def _profile(analysis: Analysis, levels: np.ndarray, effects: np.ndarray) -> str:
    """The effect at the first, middle and last of the levels that have an answer."""
    known = np.flatnonzero(~np.isnan(effects))
    outcome = f" of {analysis.roles.outcome}{analysis.within()}"
    if not len(known):
        return f"At every quantile{outcome}, some rows lie beyond the horizon."
    parts = [
        f"{figure(effects[k])} at the "
        + ("median" if np.isclose(levels[k], 0.5) else f"{levels[k]:g} quantile")
        for k in np.unique(known[[0, len(known) // 2, -1]])
    ]
    *first, last = parts[0] + outcome, *parts[1:]
    return f"The effect is {', '.join(first)}{' and ' if first else ''}{last}."
