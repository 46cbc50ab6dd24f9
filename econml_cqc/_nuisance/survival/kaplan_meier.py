"""Kaplan and Meier's (1958) estimates of the time and of the censoring, and the follow-up."""

from typing import NamedTuple

import numpy as np


class KaplanMeier(NamedTuple):
    times: np.ndarray
    """(m,): the distinct times."""
    place: np.ndarray
    """(n,): each row's among them."""
    survival: np.ndarray
    """(m + 1,): 1, then P(time > t) at each."""
    uncensored: np.ndarray
    """(m,): P(censoring time ≥ t). Where an event and a censoring tie, the event counts first."""

    def last_time(self, least_uncensored: float = 0.0) -> float:
        """The end of the follow-up; infinite if everyone's event is seen before then."""
        followed = self.uncensored >= least_uncensored
        return (
            np.inf if followed[-1] and self.survival[-1] <= 0 else float(self.times[followed][-1])
        )


def kaplan_meier(time: np.ndarray, event: np.ndarray, weight: np.ndarray) -> KaplanMeier:
    times, place = np.unique(time, return_inverse=True)
    events, censored = (np.bincount(place, weight * (event == k)) for k in (1, 0))
    later = np.r_[np.cumsum((events + censored)[::-1])[-2::-1], 0]
    survival = np.cumprod((later + censored) / (later + censored + events))
    uncensored = np.cumprod(later[:-1] / (later + censored)[:-1])
    return KaplanMeier(times, place, np.r_[1, survival], np.r_[1, uncensored])
