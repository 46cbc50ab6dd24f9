"""What a refit on a refuter's data keeps of the fit that it checks, and what it refuses."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from econml_cqc.dowhy_plugin._analysis import Analysis
from econml_cqc.dowhy_plugin._estimand import Roles
from econml_cqc.dowhy_plugin._target import arm_labels
from econml_cqc.exceptions import warn


@dataclass(frozen=True)
class Original:
    """What a refit on altered data needs to know of the fit that it checks."""

    arms: tuple[Any, Any] | None
    n_arms: int
    unique_index: bool
    roles: Roles | None = None
    horizon: float = np.inf
    counted_index: bool = True
    """Whether the index is 0, 1, 2, ..."""
    labels: tuple = ()
    """Of all the arms."""

    def roles_for(self, roles: Roles) -> Roles:
        """The event belongs to the original outcome, and censors no other."""
        old = self.roles
        if old is None:
            return roles
        foreign = roles.outcome != old.outcome and roles.event == old.event
        return replace(roles, event=None) if foreign else roles

    def settings_for(self, roles: Roles, data: pd.DataFrame) -> dict[str, Any]:
        """The changes to the learner's arguments."""
        old = self.roles
        if old is None or (old.event is None and roles.event is None):
            return {}
        if roles.outcome != old.outcome:
            # A model of a censored time does not fit any other outcome, nor the reverse.
            models = {"model_distribution": "auto", "model_censoring": "auto", "gradient": "dr"}
            return {"horizon": "auto", **(models if None in (old.event, roles.event) else {})}
        if np.isinf(self.horizon):
            return {}
        last = end_of_follow_up(data, roles)
        if last < self.horizon:
            warn(
                f"A refit's follow-up ends before the horizon of {self.horizon:g}, so it stops "
                "there, and its restricted mean is over a shorter time than the estimate's. To "
                "avoid that, pass an earlier horizon in init_params."
            )
        return {"horizon": min(self.horizon, last)}

    def check(self, data: pd.DataFrame, treatment: pd.Series, roles: Roles) -> None:
        """Some of DoWhy's refuters can destroy the design; name the argument that does not."""
        if roles.instrument is not None:
            self._check_instrument(data[roles.instrument], treatment.name == "placebo")
        n_arms = treatment.nunique()
        if treatment.name == "placebo" and n_arms < 2:
            raise ValueError(
                "DoWhy's default placebo turns a float treatment into all zeros. Pass "
                "placebo_type='permute', or use cqc_placebo_refuter."
            )
        if roles.is_dose:
            self._check_doses(treatment)
            return
        if n_arms > max(self.n_arms, len(treatment) / 2):
            raise ValueError(
                f"The refuter made the treatment {treatment.name!r} continuous, and the comparator "
                "needs arms. Pass confounders_effect_on_treatment='binary_flip', or use "
                "cqc_sensitivity."
            )
        foreign = [label for label in arm_labels(treatment) if label not in self.labels]
        if self.labels and foreign and treatment.name != "placebo":
            raise ValueError(
                f"The refuter gave the treatment {treatment.name!r} the values {foreign[:5]}, "
                f"which are not among its arms {list(self.labels)}, so those rows would drop out "
                "of the comparison. 'binary_flip' turns T into 1 - T: code the arms 0 and 1, or "
                "use cqc_sensitivity."
            )

    def _check_doses(self, treatment: pd.Series) -> None:
        doses, known = treatment.to_numpy(dtype=float), np.array(self.labels, dtype=float)
        new = doses[~np.isin(doses, known)]
        if len(new) and treatment.name != "placebo" and np.isin(new, 1 - known).all():
            raise ValueError(
                f"'binary_flip' turns T into 1 - T, which means nothing for the dose "
                f"{treatment.name!r}. Pass confounders_effect_on_treatment='linear'."
            )

    def _check_instrument(self, instrument: pd.Series, placebo: bool) -> None:
        if placebo and not self.counted_index:
            raise ValueError(
                "DoWhy's placebo parts the instrument from its rows unless the data's index is "
                "0, 1, 2, ... Use data.reset_index(drop=True), or cqc_placebo_refuter."
            )
        if instrument.nunique() > len(instrument) / 2:
            raise ValueError(
                f"The refuter added noise to the instrument {instrument.name!r}, which must stay "
                "binary. Store it as integers, or pass required_variables=False."
            )


def without_negative_times(data: pd.DataFrame, roles: Roles) -> pd.DataFrame:
    """`add_unobserved_common_cause` adds noise to the times, which takes the shortest below 0."""
    if roles.event is None:
        return data
    count = np.count_nonzero(data[roles.outcome][roles.weights(data) > 0] < 0)
    if not count:
        return data
    warn(
        f"The refuter made {count:,} of the {len(data):,} times in {roles.outcome!r} negative, and "
        "they count as 0. Pass a smaller effect_strength_on_outcome, or use cqc_sensitivity, which "
        "allows for censoring."
    )
    data = data.copy(deep=False)
    data[roles.outcome] = data[roles.outcome].clip(lower=0)
    return data


def check_same_design(roles: Roles, with_instrument: bool) -> None:
    """DoWhy writes each method's identifier into the one estimand that they share."""
    if (roles.instrument is not None) != with_instrument:
        own = "backdoor" if with_instrument else "iv"
        raise ValueError(
            f"The estimate is from '{own}.cqc', but the estimand has since been used for another "
            f"method, whose answer would differ. Call estimand.set_identifier_method({own!r})."
        )


def check_answered(analysis: Analysis) -> None:
    """DoWhy's tests and bootstrap would count NaN as a number, and give a wrong p-value."""
    if np.isnan(analysis.value) and analysis.has_horizon:
        raise ValueError(
            f"A refit has no answer for the {analysis.quantity()}, which lies beyond its "
            "follow-up. Ask at an earlier y0, quantile or horizon, or use the cqc_* refuters, "
            "which leave such points out."
        )


def end_of_follow_up(data: pd.DataFrame, roles: Roles) -> float:
    """The latest horizon that every arm allows. An arm whose last rows are events allows any."""
    data = data[roles.weights(data) > 0]
    last = data.groupby(roles.treatment, observed=True)[roles.outcome].transform("max")
    ends = last[(data[roles.outcome] == last) & (data[roles.event] == 0)]
    return float(ends.min()) if len(ends) else np.inf
