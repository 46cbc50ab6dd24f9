"""The balance table as a dot plot."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from econml_cqc._queries.estimator import BaseCQC
from econml_cqc.plotting import _style
from econml_cqc.plotting._grid import find_pair

_USUAL_AIM = 0.1
_MOST_ROWS = 30


def plot_balance(
    learner: BaseCQC, *, T0: Any = None, T1: Any = None, ax: Axes | None = None
) -> Axes:
    """Draw `balance_table`: each covariate's standardised difference, before and after weighting.

    The least balanced before weighting come first. Of more than 30 rows, it draws those that are
    furthest out, before or after. A `CQCIV` compares the instrument's two values, and a `CQCDiD`
    the two groups.

    Args:
        learner: A fitted learner.
        T0: The base arm, as in `effect`.
        T1: The arm that is compared with it.
        ax: Where to draw. The default is a new figure.

    Returns:
        The axes.
    """
    _style.check_learner(learner)
    pair = find_pair(learner, T0, T1)
    base, target = (learner.arms_[k] for k in pair)
    table = learner.balance_table(T0=base, T1=target)
    if table.empty:
        raise ValueError("This fit has no covariates to balance. Fit it with X or W.")
    drawn = table[np.isfinite(table).all(axis=1)]
    drawn = drawn.loc[drawn.abs().max(axis=1).nlargest(_MOST_ROWS).index]
    drawn = drawn.sort_values("before", key=np.abs)
    rows = np.arange(len(drawn))

    ax = _style.axes_or_new(ax, (7, 1.9 + 0.26 * max(len(drawn), 3)))
    ax.axvspan(-_USUAL_AIM, _USUAL_AIM, color="#ECECEC", zorder=0, label=f"within ±{_USUAL_AIM}")
    ax.axvline(0, color=_style.INK, linewidth=0.8, zorder=1)
    ax.hlines(rows, drawn["before"], drawn["after"], color=_style.GREY, linewidth=1, zorder=1)
    hollow = {"color": _style.line_style(1)["color"], "markerfacecolor": "white"}
    ax.plot(drawn["before"], rows, "o", label="before weighting", **hollow)
    ax.plot(drawn["after"], rows, "o", color=_style.BLUE, markersize=5, label="after weighting")
    ax.set_yticks(rows, [_style.plain(name, 48) for name in drawn.index], fontsize="small")
    ax.set_ylim(-0.7, len(drawn) - 0.3)
    compared, notes = learner._wording.balance(pair)
    ax.set_title(_style.plain(f"Balance by {compared}"), pad=24)
    ax.set_xlabel("Standardised difference in means")
    ax.spines[["top", "right"]].set_visible(False)
    look = {"frameon": False, "fontsize": "small", "borderaxespad": 0.1}
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, **look)

    if unbounded := list(table.index[~np.isfinite(table).all(axis=1)]):
        notes.append(f"Not drawn, as the arms share no values: {', '.join(unbounded[:5])}.")
    if len(drawn) + len(unbounded) < len(table):
        notes.append(f"Shows the {len(drawn)} least balanced of {len(table)} rows.")
    if notes:
        _style.write_notes(ax, notes)
    return ax
