"""What `CQCDose` and `CQCShift` share beyond the other estimators."""

from collections.abc import Collection
from typing import Any, NoReturn, TypeVar

from econml_cqc._designs.base import Design
from econml_cqc._queries.estimator import BaseCQC

Self = TypeVar("Self", bound="BaseDoseCQC")


class BaseDoseCQC(BaseCQC):
    categories = "auto"

    def fit(
        self: Self,
        Y: Any,
        T: Any,
        *,
        X: Any = None,
        W: Any = None,
        sample_weight: Any = None,
        groups: Any = None,
        cache_values: bool = False,
        inference: Any = "auto",
    ) -> Self:
        """As `CQCLearner.fit`, where `T`, (n,), holds the doses."""
        rows = {"Y": Y, "T": T, "X": X, "W": W, "sample_weight": sample_weight, "groups": groups}
        return self._fit_rows(rows, self._design_for(rows), cache_values, inference)

    def effect_bounds(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Refused, as is `ate_bounds`: those bounds are for the odds of an arm."""
        raise ValueError(
            "Bounds under hidden confounding limit the odds of an arm, and a dose has none. Cut it "
            "into arms for CQCLearner, or try an outcome that the dose cannot have changed."
        )

    ate_bounds = effect_bounds

    def _design_for(self, arguments: Collection[str]) -> Design:
        raise NotImplementedError
