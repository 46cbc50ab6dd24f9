"""`balance_table`: how alike weighting makes the arms."""

from typing import Any

import numpy as np
import pandas as pd

from econml_cqc._fitting.pipeline import Fit
from econml_cqc._inference.answers import critical_value


class BalanceTable:
    @property
    def _fitted(self) -> Fit:
        raise NotImplementedError

    def balance_table(self, *, T0: Any = None, T1: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """Standardised differences of X and W between two arms, before and after weighting.

        Each is the mean under `T1` less that under `T0`, over the root of the arms' average
        variance before weighting. `before` uses `sample_weight` alone. `after` also uses the
        inverse-propensity weights for the fit's `population`. Within ±0.1 is the usual aim.

        If outcomes are missing, both are of the rows that are seen, and `after` is weighted for
        that too.

        Args:
            T0: The base arm, as in `effect`.
            T1: The arm that is compared with it.
            alpha: Sets `attrs["noise"]`: the size that `after` would pass with this chance, in a
                randomised trial of independent rows with the same effective sizes.

        Returns:
            The columns `before` and `after`, indexed by covariate. A category has a row
            `name_level` for every level. A column with missing values is compared where it is
            present, and a row `name_missing` compares the shares that are missing.
        """
        fit, critical = self._fitted, critical_value(alpha)
        base, target = fit.schema.arm_pair(T0, T1)
        if base == target:
            raise ValueError(f"T0 and T1 are both {T0!r}. Name two different arms.")
        balance = fit.diagnostics.balance
        if balance is None:
            raise ValueError(
                "This fit was stored by a release that did not measure balance. Fit it again, or "
                "call refit_final() if it was made with cache_values=True."
            )
        pair = min(base, target), max(base, target)
        table = pd.DataFrame(
            balance.differences[pair] * (1 if base < target else -1),
            index=pd.Index(balance.names, name="covariate"),
            columns=["before", "after"],
        )
        variance = sum(1 / size for size in balance.effective_sizes[pair])
        table.attrs["noise"] = critical * float(np.sqrt(variance))
        return table
