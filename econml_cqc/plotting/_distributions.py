"""Both counterfactual distributions, with bands: as CDFs, or as survival curves."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from econml_cqc._queries.estimator import BaseCQC
from econml_cqc.plotting import _limits, _style, _wording
from econml_cqc.plotting._asking import answers
from econml_cqc.plotting._risks import draw_risks
from econml_cqc.plotting._rows import curve_rows, describe_held, describe_row
from econml_cqc.plotting._untreated import drawn_tail

_POINTS = 200


def plot_distributions(
    learner: BaseCQC,
    X: Any = None,
    *,
    y: ArrayLike | None = None,
    T0: Any = None,
    T1: Any = None,
    alpha: float | None = 0.05,
    uniform: bool = False,
    units: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the CDF that the outcome would have in each arm.

    The horizontal gap between two curves is the quantile effect at that height. A curve stops where
    it has no answer. For a binary outcome it draws each arm's risk.

    Args:
        learner: A fitted learner.
        X: One row, as a dict or DataFrame of some columns; the others are held at their median or
            commonest level. The default is the whole population.
        y: The outcomes to draw along. The default spans the bulk of them, or censored times up to
            the horizon.
        T0: The base arm, as in `distribution_table`.
        T1: The other arm.
        alpha: The bands cover 1 − alpha. `None` draws none, as does a fit without intervals.
        uniform: Whether the bands hold at all the points at once.
        units: The outcome's units, for the label.
        ax: Where to draw. The default is a new figure.

    Returns:
        The axes.
    """
    return _plot(learner, X, y, {"T0": T0, "T1": T1}, alpha, uniform, units, ax, survival=False)


def plot_survival(
    learner: BaseCQC,
    X: Any = None,
    *,
    y: ArrayLike | None = None,
    T0: Any = None,
    T1: Any = None,
    alpha: float | None = 0.05,
    uniform: bool = False,
    units: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw each arm's survival curve, adjusted for X and W, up to the horizon.

    The curves are one less those of `plot_distributions`, whose arguments these are. The area
    between two of them, up to the horizon, is the effect on the restricted mean.

    Returns:
        The axes.
    """
    return _plot(learner, X, y, {"T0": T0, "T1": T1}, alpha, uniform, units, ax, survival=True)


def _plot(
    learner: BaseCQC,
    X: Any,
    y: ArrayLike | None,
    arms: dict[str, Any],
    alpha: float | None,
    uniform: bool,
    units: str | None,
    ax: Any,
    survival: bool,
) -> Axes:
    _style.check_learner(learner)
    learner, info = learner._between(**arms), learner.diagnostics_
    if learner._binary_values and y is None:
        return draw_risks(learner, X, arms, alpha, uniform, ax)
    rows, chosen = (None, []) if X is None else curve_rows(learner, X)
    if rows is not None and len(rows) > 1:
        raise ValueError(
            f"X gives {len(rows)} rows, but a plot shows one. Draw each on its own ax."
        )
    outcomes = _default_outcomes(learner) if y is None else np.unique(np.asarray(y))
    asked = {"y": outcomes, "uniform": uniform, "alpha": 0.05 if alpha is None else alpha, **arms}
    table = answers(learner.distribution_table, rows, **asked)
    banded = alpha is not None and table["lower"].notna().all()
    if table["cdf"].isna().all():
        raise ValueError(
            f"No y from {outcomes[0]:.4g} to {outcomes[-1]:.4g} has an answer: all lie "
            f"{learner._wording.why_unanswered}. Pass another y, or another row of X."
        )

    ax = _style.axes_or_new(ax, (7, 4.8))
    for k, (arm, own) in enumerate(table.groupby("arm", sort=False)):
        label = _style.plain(learner._wording.arm(learner.arms_.index(arm)), 40)
        shares = own[["cdf", "lower", "upper"]].to_numpy().T
        share, *ends = 1 - shares if survival else shares
        # Or the last step would run on to the first outcome that has no answer.
        along, style = own["y"].where(own["cdf"].notna()), _style.line_style(k)
        ax.step(along, share, where="post", linewidth=2, label=label, **style)
        if banded:
            ax.fill_between(along, *ends, step="post", color=style["color"], alpha=0.18, lw=0)
    if marked := info.horizon is not None and outcomes[-1] >= info.horizon:
        ax.axvline(info.horizon, **_limits.HORIZON)
    what = "Survival" if survival else f"Distribution of {info.outcome_name}"
    where = "" if rows is None else f", at {describe_row(rows, 0, chosen)}"
    ax.set(
        title=_style.plain(f"{what} {learner._wording.distributions()}{where}"),
        xlabel=_style.plain(info.outcome_name + (f" ({units})" if units else "")),
        ylabel="Share with no event yet" if survival else "Share at or below",
        ylim=(0, 1.02),
    )
    ax.locator_params(axis="x", nbins=6, integer=bool(np.all(info.outcome_quantiles % 1 == 0)))
    ax.spines[["top", "right"]].set_visible(False)
    place = "best" if survival or info.horizon is not None else "lower right"
    ax.legend(loc=place, frameon=False, fontsize="small", handlelength=3)
    notes = [] if rows is None else describe_held(learner, chosen)
    if alpha is not None:
        band = f"Bands: {100 * (1 - alpha):g}%, {'uniform' if uniform else 'pointwise'}."
        notes.insert(0, band if banded else "This fit has no intervals.")
    if banded and (table["cdf"].notna() & (table["upper"] - table["lower"] >= 1)).any():
        notes.append("A band from 0 to 1 means that the interval is unbounded.")
    if table["cdf"].isna().any():
        notes.append(f"Past a curve's end: no answer, {learner._wording.why_unanswered}.")
    notes += _wording.describe_horizon(learner, marked) + learner._wording.doubts()
    if survival and info.horizon is None:
        notes.append("Fitted without event=, so no time counts as censored.")
    elif survival and marked and outcomes[0] <= 0 and table["cdf"].notna().all():
        notes.append("The area between curves is the effect on the restricted mean.")
    _style.write_notes(ax, notes)
    return ax


def _default_outcomes(learner: BaseCQC) -> np.ndarray:
    """An even grid, and the percentiles themselves, so that steps fall at the tied values."""
    percentiles, horizon = learner.diagnostics_.outcome_quantiles, learner.diagnostics_.horizon
    if horizon is not None:
        return np.union1d(np.linspace(0, horizon, _POINTS), percentiles[percentiles <= horizon])
    cut = min(int(np.ceil(100 * drawn_tail(learner.diagnostics_.arm_sizes.min()))), 2)
    low, high = percentiles[:, cut].min(), percentiles[:, 100 - cut].max()
    margin = (high - low or np.ptp(percentiles)) / 40
    seen = percentiles[(percentiles >= low) & (percentiles <= high)]
    return np.union1d(np.linspace(low - margin, high + margin, _POINTS), seen)
