"""What is reported of a binary outcome: each arm's risk, their difference and their ratio."""

from typing import Any

import numpy as np
import pandas as pd

from econml_cqc._inputs import Schema

_ENDS = ["lower", "upper"]


def why_not_quantiles(schema: Schema) -> str:
    low, high = schema.binary_values
    return (
        f"{schema.outcome_name} is binary, so every quantile and every matching outcome is "
        f"{low:g} or {high:g}, and says little. Ask with no y0 or quantile: effect_table() gives "
        "each arm's risk and their difference, or with relative=True their ratio less 1."
    )


class Risks:
    """For the summary, the plots and DoWhy. The numbers come from the public tables."""

    @property
    def _binary_values(self: Any) -> tuple[float, ...]:
        """The outcome's two values, if it has no others. A risk is that of the greater."""
        return self._fitted.schema.binary_values

    @property
    def _risk_name(self: Any) -> str:
        return f"Risk of {self.diagnostics_.outcome_name} = {self._binary_values[1]:g}"

    def _arm_risks(self: Any, X: Any, **asked: Any) -> pd.DataFrame:
        """`risk`, `lower`, `upper` and `arm`, for each row of X and each arm."""
        table = self.distribution_table(X, y=self._binary_values[0], **asked)
        shares = 1 - table[["cdf", *_ENDS[::-1]]].set_axis(["risk", *_ENDS], axis=1)
        return shares.assign(arm=table["arm"])

    def _risk_rows(self: Any, row: Any, **asked: Any) -> dict[str, np.ndarray]:
        """Estimates with their intervals, at one row of X or for everyone."""
        risks, (low, high) = self._arm_risks(row, **asked), self._binary_values
        names = (f"risk under {arm}" for arm in risks["arm"])
        rows = dict(zip(names, risks[["risk", *_ENDS]].to_numpy(), strict=True))
        difference, lift = (
            self.effect_table(row, relative=relative, **asked)[["effect", *_ENDS]].to_numpy()[0]
            for relative in (False, True)
        )
        rows["risk difference"] = difference / (high - low)
        # A lift is of the outcome's mean, which is in proportion to the risk only from 0.
        return rows if low else rows | {"risk ratio": 1 + lift}
