"""The user's featurizer, behind one that takes the encoded X."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from econml_cqc._inputs import Columns
from econml_cqc._inputs.views import Kind, View
from econml_cqc._nuisance.copies import seeded_copy
from econml_cqc._nuisance.frozen import frozen_views
from econml_cqc._nuisance.showing import first_that_works, picks_by_type
from econml_cqc._nuisance.wrappers import is_frozen


@dataclass(frozen=True, repr=False)
class Featurizer:
    model: Any
    columns: Columns
    seed: int
    view: View = View()

    def fit(self, encoded: Any) -> "Featurizer":
        """A fitted copy, which keeps the first view of X that gave numbers."""

        def attempt(view: View) -> Featurizer:
            model = self.model
            if not is_frozen(model):
                model = seeded_copy(model, self.seed).fit(view(np.asarray(encoded)))
            fitted = replace(self, model=model, view=view)
            fitted.transform(np.array(encoded[:2]))
            return fitted

        kinds: tuple[Kind, ...] = (
            ("own", "encoded") if picks_by_type(self.model) else ("encoded", "own")
        )
        views = frozen_views(self.model, (self.columns,), "featurizer")
        if not views and is_frozen(self.model):
            views = [View()]  # it, or X, has no names
        return first_that_works(views or [View((self.columns,), kind) for kind in kinds], attempt)

    def transform(self, encoded: Any) -> np.ndarray:
        values = self.model.transform(self.view(np.asarray(encoded)))
        return np.asarray(values.toarray() if sparse.issparse(values) else values, dtype=float)

    def get_feature_names_out(self, encoded_names: list[str]) -> Any:
        names = list(self.columns.names) if self.view.kind == "own" else encoded_names
        return self.model.get_feature_names_out(list(self.view.order) or names)

    def __repr__(self) -> str:
        return repr(self.model)


def supplied_featurizer(model: Any, columns: Columns, seed: int) -> Any:
    """`model` itself, unless it is frozen, or X has names by which it might pick."""
    needs_adapter = model is not None and (columns.named or is_frozen(model))
    return Featurizer(model, columns, seed) if needs_adapter else model
