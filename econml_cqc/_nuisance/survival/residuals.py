"""The term R(t) of the censored score, split into its jump δ/G(U) and a line.

With H(t) = ∫₀ᵗ d(1/S)/G, it is −S(t)·H(t) before the row's time U, and S(t)·c from U on, where
c = δ/(S(U)·G(U)) − H(U). For an event that is 1/(S·G) − H just before its bin, wherever in the bin
it lies.

Past the horizon the data say nothing. Each curve gets an exponential tail there only so that it is
a whole distribution, round whose last known point g and its slope are defined.
"""

import numpy as np

from econml_cqc._nuisance.survival.grid import TimeGrid
from econml_cqc._nuisance.survival.kaplan_meier import KaplanMeier

_TAIL = np.array([0.75, 0.45, 0.15, 0.0], np.float32)
"""The shares of those alive at the horizon who outlive the tail's knots."""
_TAIL_END, _TAIL_LENGTHS = 0.01, (0.05, 20)
"""The tail ends at this share. Its mean is between these multiples of the follow-up."""
_LATE = 2 / 3
"""The tail continues the hazard from this share of the follow-up on."""
_LEAST_SURVIVAL = 1e-6
_GOLDEN = (np.sqrt(5) - 1) / 2


def with_tail(survival: np.ndarray) -> np.ndarray:
    """(n, 1 + bins + tail): S at every knot, from S at the ends of the bins."""
    first = np.ones((len(survival), 1), survival.dtype)
    return np.hstack([first, survival, survival[:, -1:] * _TAIL])


def tail_times(grid: TimeGrid, survival: np.ndarray) -> np.ndarray:
    """(n, tail): how far beyond the horizon the tail's knots lie."""
    late = max(int(np.searchsorted(grid.edges, _LATE * grid.horizon, side="right")) - 1, 0)
    ends = np.maximum(with_tail(survival)[:, [late, survival.shape[1]]], _LEAST_SURVIVAL)
    hazard = np.maximum(np.log(ends[:, 0] / ends[:, 1]), 1e-9)
    mean = np.clip(
        (grid.horizon - grid.edges[late]) / hazard, *np.multiply(_TAIL_LENGTHS, grid.horizon)
    )
    return np.outer(mean, -np.log(np.maximum(_TAIL, _TAIL_END)))


def on_grid(
    grid: TimeGrid, time: np.ndarray, event: np.ndarray, survival: np.ndarray, followed: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The jump, the line and the row's rank, for S straight and G flat within each bin.

    `survival` and `followed` are the row's own S and G, (n, bins). A censored row's rank is spread
    over those that it may have.
    """
    curve, row = with_tail(survival).astype(float), np.arange(len(time))
    curve[:, : -len(_TAIL)] = np.maximum(curve[:, : -len(_TAIL)], _LEAST_SURVIVAL)
    hazard = _accumulated(curve[:, : -len(_TAIL)], followed)
    place, along = grid.locate(time)
    before, after, inverse = curve[row, place], curve[row, place + 1], 1 / followed[row, place]
    own, scatter = before + along * (after - before), row * _GOLDEN % 1
    later = inverse * (1 / before - (1 - event) / own) - hazard[row, place]
    jump = event * inverse.astype(float)
    tied = np.where(grid.single[place], after + scatter * (before - after), own)
    ranks = 1 - np.where(event, tied, own * scatter)
    return (
        jump,
        _line(curve, hazard, place[:, None] < np.arange(curve.shape[1]), later, jump),
        ranks,
    )


def exact(curve: KaplanMeier, event: np.ndarray, grid: TimeGrid) -> tuple[np.ndarray, ...]:
    """The CDF at the knots, the jump and the line, from the rows' own Kaplan-Meier curves."""
    survival, place = np.maximum(curve.survival, 1e-12), curve.place
    hazard = _accumulated(survival[None], curve.uncensored[None])[0]
    jump = event / curve.uncensored[place]
    later = np.where(event, jump / survival[place] - hazard[place], -hazard[place + 1])
    passed = np.r_[0, np.searchsorted(curve.times, grid.edges[1:], side="right")]
    at_knots = with_tail(curve.survival[None, passed[1:]])
    left = place[:, None] < np.pad(passed, (0, len(_TAIL)), "edge")
    return 1 - at_knots, jump, _line(at_knots, hazard[None, passed], left, later, jump)


def _accumulated(survival: np.ndarray, followed: np.ndarray) -> np.ndarray:
    """H at each of the times of `survival`."""
    return np.pad(np.cumsum(np.diff(1 / survival) / followed, axis=1), ((0, 0), (1, 0)))


def _line(
    survival: np.ndarray, hazard: np.ndarray, left: np.ndarray, later: np.ndarray, jump: np.ndarray
) -> np.ndarray:
    """`left` marks the knots from the row's time on, and `later` is c."""
    earlier = -survival * np.pad(hazard, ((0, 0), (0, len(_TAIL))), "edge")
    return np.where(left, survival * later[:, None] - jump[:, None], earlier).astype(np.float32)
