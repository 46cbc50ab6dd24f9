"""From the encoded X to the standardised features that g sees."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from econml_cqc._designs.options import Options
from econml_cqc._inputs import Columns
from econml_cqc._inputs.limits import MAX_FINAL_PARAMETERS
from econml_cqc._nuisance.supplied import seeded_copy
from econml_cqc._numeric.arrays import column_ranges, spaced_rows, standardise
from econml_cqc._numeric.levels import dropped_levels, factors
from econml_cqc._rows import budgets
from econml_cqc._surface.terms import Box, Edge, Term
from econml_cqc.models.base import Structure

_SCREENED_ROWS = 2000


@dataclass(frozen=True)
class Features:
    columns: Columns
    featurizer: Any
    names: tuple[str, ...]
    centre: np.ndarray
    scale: np.ndarray
    derived: tuple[tuple[Term, float, float], ...] = ()
    """Further columns, each from those before it, with its own centre and scale."""
    structure: Structure | None = None

    @classmethod
    def learn(cls, modifiers: np.ndarray, columns: Columns, options: Options) -> "Features":
        featurizer, seed = options.featurizer, options.seed
        features = cls(columns, None, columns.feature_names, np.zeros(0), np.zeros(0))
        if featurizer is not None:
            if not modifiers.shape[1]:
                raise ValueError(
                    f"featurizer={featurizer!r} has no X to transform. Pass X, or drop it."
                )
            fitted = seeded_copy(featurizer, seed).fit(features._labelled(modifiers))
            features = replace(features, featurizer=fitted)
        check_size(options.model.terms_per_feature * features.featurize(modifiers[:1]).shape[1])
        values = features.featurize(modifiers)
        sample = values[spaced_rows(len(values), budgets.STANDARDISING)]
        centre, scale = sample.mean(axis=0), sample.std(axis=0)
        # A column that the sample shows as constant may still vary in a few rows.
        for column in np.flatnonzero(scale <= 1e-13 * np.abs(centre)):
            varies = np.ptp(values[:, column]) > 0
            centre[column] = values[:, column].mean() if varies else values[0, column]
            scale[column] = values[:, column].std() if varies else 1.0
        return replace(features, names=features._name(len(centre)), centre=centre, scale=scale)

    def __call__(self, modifiers: np.ndarray, stretch: int = 0) -> np.ndarray:
        """The standardised features, then the derived ones. See `Box` for `stretch`."""
        given = standardise(self.featurize(modifiers), self.centre, self.scale)
        if not self.derived:
            return given
        out = np.pad(given, ((0, 0), (0, len(self.derived))))
        for column, (term, centre, scale) in enumerate(self.derived, start=given.shape[1]):
            out[:, column] = (term(out, stretch) - centre) / scale
        return out

    def plain(self) -> "Features":
        return replace(self, derived=(), structure=None)

    def with_all_levels(self, standardised: np.ndarray) -> tuple["Features", np.ndarray]:
        """With an indicator for each category's first level, and those features of the rows."""
        rows = standardised[spaced_rows(len(standardised), _SCREENED_ROWS)]
        if any(len(run) > 1 for run in factors(rows)):
            rows = standardised
        runs = {run[0]: run for run in factors(rows)}
        terms: list[Term] = []
        ranges = column_ranges(rows)
        for run in dropped_levels(rows):
            edges = [Edge.sharp(j, -1, *-ranges[j, ::-1]) for j in run if np.ptp(ranges[j])]
            if len(edges) > 1:
                runs[run[0]] = np.r_[run, rows.shape[1] + len(terms)]
                terms.append(Box(tuple(edges)))
        return replace(self, structure=Structure(tuple(runs.values()))).extended(
            terms, [term(standardised) for term in terms], standardised
        )

    def extended(
        self, terms: Sequence[Term], columns: list[np.ndarray], standardised: np.ndarray
    ) -> tuple["Features", np.ndarray]:
        """With these terms too, whose values at the rows are `columns`; and the rows' features."""
        if not terms:
            return self, standardised
        values = np.column_stack(columns)
        centres, scales = values.mean(axis=0), np.maximum(values.std(axis=0), 1e-12)
        derived = self.derived + tuple(zip(terms, centres, scales, strict=True))
        return replace(self, derived=derived), np.hstack(
            [standardised, (values - centres) / scales]
        )

    def featurize(self, modifiers: np.ndarray) -> np.ndarray:
        """The features in their own units."""
        if self.featurizer is None:
            return modifiers
        values = self.featurizer.transform(self._labelled(modifiers))
        values = np.asarray(values.toarray() if sparse.issparse(values) else values, dtype=float)
        if not np.isfinite(values).all():
            raise ValueError(
                f"featurizer={self.featurizer!r} gave {np.sum(~np.isfinite(values)):,} missing or "
                "infinite values. Use one that is defined on all of X."
            )
        values = values.reshape(len(modifiers), -1)
        # The compiled loops trust the width.
        if len(self.centre) and values.shape[1] != len(self.centre):
            raise ValueError(
                f"featurizer={self.featurizer!r} gave {values.shape[1]} columns for these rows, "
                f"but {len(self.centre)} in the fit. Use one whose columns are fixed by its fit."
            )
        return np.ascontiguousarray(values)

    def _labelled(self, modifiers: np.ndarray) -> Any:
        if self.columns.named:
            return pd.DataFrame(modifiers, columns=list(self.columns.feature_names), copy=True)
        return modifiers.copy()

    def _name(self, width: int) -> tuple[str, ...]:
        if self.featurizer is None:
            return self.names
        try:
            return tuple(map(str, self.featurizer.get_feature_names_out(list(self.names))))
        except (AttributeError, TypeError, ValueError):
            return tuple(f"feature{k}" for k in range(width))


def check_size(n_parameters: int) -> None:
    if n_parameters > MAX_FINAL_PARAMETERS:
        raise ValueError(
            f"The final stage would have at least {n_parameters:,} parameters; the limit is "
            f"{MAX_FINAL_PARAMETERS:,}. Move the columns that the effect need not vary with from "
            "X to W, or use a smaller featurizer or model_final."
        )
