"""`interpret()`: an estimate or a refutation in plain sentences, and a plot."""

import textwrap
from typing import Any

import numpy as np
from dowhy.interpreter import Interpreter

from econml_cqc.dowhy_plugin._analysis import RANK_CAVEAT, Analysis, figure, list_names
from econml_cqc.dowhy_plugin._estimate import CQCEstimate
from econml_cqc.dowhy_plugin._figures import draw_profile
from econml_cqc.dowhy_plugin._refuters.base import Refutation

_LEVELS = np.linspace(0.1, 0.9, 9)


class CQCInterpreter(Interpreter):
    """Prints the sentences and, unless `plot=False`, draws on `ax` or on a new figure."""

    def __init__(self, instance: Any, *, plot: bool = True, ax: Any = None, **unknown: Any) -> None:
        if not isinstance(instance, CQCEstimate | Refutation):
            raise ValueError(
                f"cqc_interpreter cannot read a {type(instance).__name__}. Use it on an estimate "
                "from 'backdoor.cqc', or on the result of a cqc_* refuter."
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
        asked = {**analysis.averaging, "quantile": _LEVELS[None, :]}
        effects = analysis.learner.ate(**asked)
        print(_sentences(analysis, level, interval, effects))
        if not self._plot:
            return
        band = None
        if interval is not None:
            lower, upper = analysis.learner.ate_interval(**asked, alpha=1 - level)
            band = (f"{100 * level:g}% pointwise interval", lower, upper)
        draw_profile(
            self._ax,
            levels=_LEVELS,
            curves={"effect": effects},
            band=band,
            title=f"{analysis.contrast()}, over {analysis.target.description}",
            xlabel=f"Quantile of {analysis.roles.outcome}{analysis.within()}",
            ylabel=f"Effect on {analysis.roles.outcome}",
        )


def _sentences(
    analysis: Analysis, level: float, interval: tuple[float, float] | None, effects: np.ndarray
) -> str:
    roles = analysis.roles
    margin = ""
    if interval is not None:
        margin = f" ({100 * level:g}% interval {figure(interval[0])} to {figure(interval[1])})"
    low, middle, high = (figure(effect) for effect in effects[[0, len(effects) // 2, -1]])
    assumption = (
        f"adjusting for {list_names(roles.covariates)} removes all confounding"
        if roles.covariates
        else f"nothing confounds {roles.treatment} and {roles.outcome}"
    )
    sentences = [
        f"For {analysis.contrast()}, the {analysis.quantity()} is {figure(analysis.value)}"
        f"{margin}, over {analysis.target.description}.",
        f"The effect is {low} at the 0.1 quantile of {roles.outcome}{analysis.within()}, {middle} "
        f"at the median and {high} at the 0.9 quantile.",
        f"This assumes that {assumption}.",
        RANK_CAVEAT,
        *(f"Warning: {text}" for text in analysis.learner.warnings_),
    ]
    return "\n".join(textwrap.fill(sentence, 96) for sentence in sentences)
