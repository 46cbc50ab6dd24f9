"""A source with its sample: all that `fit` needs to treat the one as standing for the other."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from econml_cqc._designs.base import Design
from econml_cqc._designs.options import Options
from econml_cqc._inputs import Dataset, Schema
from econml_cqc._inputs.wording import listing
from econml_cqc._nuisance.crossfit import CrossFit
from econml_cqc._rows.hashing import Use, seeded_uniform
from econml_cqc._streamed.census import Census, take_census
from econml_cqc._streamed.coarsening import coarsen
from econml_cqc._streamed.roles import ColumnRoles
from econml_cqc._streamed.sampling import SamplePlan, default_size, restore_categories
from econml_cqc._streamed.scoring import Scorer, StreamedRows, deal_folds, hash_units

if TYPE_CHECKING:
    from econml_cqc._rows.source import Source


@dataclass(frozen=True)
class SampledSource:
    source: "Source"
    roles: ColumnRoles
    census: Census
    plan: SamplePlan
    frame: pd.DataFrame
    seed: int

    @classmethod
    def draw(
        cls, given: Any, roles: ColumnRoles, size: int | None, options: Options
    ) -> "SampledSource":
        """Check every value of the source, then draw about `size` of its rows."""
        try:
            import_module("pyarrow")
        except ImportError as error:
            raise ImportError(
                f"fit_dataset needs Arrow, which could not be imported ({error}). Run "
                "`pip install pyarrow`; or use fit, on rows that fit in memory."
            ) from error
        from econml_cqc._rows.source import open_source

        ids = [] if roles.cluster in roles.covariates else [roles.cluster]
        source = open_source(given, roles.arguments, options.workers, ids)
        census = take_census(source, roles)
        size = size or default_size(census)
        plan = SamplePlan.of(census, roles, size)
        frame = restore_categories(source.sample(size, options.seed, plan), census)
        return cls(source, roles, census, plan, frame, options.seed)

    @property
    def is_whole(self) -> bool:
        return len(self.frame) == self.census.n_rows

    @cached_property
    def chance(self) -> np.ndarray:
        return self.plan(self.frame)

    def values(self) -> dict[str, Any]:
        """The arguments of `fit` for the sample, with weights that make it stand for all rows."""
        values = self.roles.values(self.frame)
        if not self.is_whole:
            values["sample_weight"] = self.roles.weights(self.frame) / self.chance
        return values

    def cautions(self, schema: Schema, categories: Any) -> Iterator[str]:
        yield from self.source.warnings
        for argument, name in self.roles.assigned.items():
            where, is_arm = self.source.lost_order(name), name == self.roles.treatment
            if where is None or (is_arm and not isinstance(categories, str)):
                continue
            levels = schema.arms if is_arm else schema.levels_of(argument)
            yield (
                f"{argument} column {name!r} was written as an ordered category, but {where} does "
                f"not keep the order. Its levels are taken in the order {listing(levels)}"
                + (
                    f", so {levels[0]!r} is the control. Pass categories, control first, to "
                    "confirm or change that."
                    if is_arm
                    else ". Write it as 0 and 1, or as False and True, to confirm or change that."
                )
            )

    def settled(self, design: Design, data: Dataset, schema: Schema) -> Design:
        if design.settles_on_outcomes and not self.is_whole:
            data = coarsen(self.source, self.roles, design, data, schema)
        return design.settled(data)

    def fit_nuisances(
        self, design: Design, data: Dataset, schema: Schema, options: Options
    ) -> tuple[StreamedRows, CrossFit]:
        """`data` is the sample, as read from `values`."""
        roles, census = self.roles, self.census
        # Every model is given X, so the rare levels of X may count with their extra rows. Those of
        # an arm or of a level of W would change a propensity or the estimand.
        given_x = replace(
            data, weight=data.weight * self.plan.chance_by(self.frame, roles.modifiers)
        )
        fold_of_unit, folds = deal_folds(data, hash_units(roles, self.frame, self.seed), options)
        sample, models = design.fit_nuisances(given_x.rescaled(), replace(options, cv=folds))
        sample, models = replace(
            sample,
            data=replace(sample.data, weight=sample.from_given(data.weight)),
            whole=replace(sample.whole, n_rows=census.n_rows),
        ).shared_with(models)
        # The batches are shared among the threads, so each is scored on one.
        by_fold = [CrossFit([[replace(fold, threads=1)]], []) for fold in models.all_models]
        mean_weight = census.weight / census.n_rows
        scorer = Scorer(roles, schema, design, by_fold, fold_of_unit, mean_weight, self.seed)
        repeat = sample.from_given(data.weight / (roles.weights(self.frame) / mean_weight))
        # A design may score several copies of a row, or none.
        n_rows = max(round(sample.from_given(1 / self.chance).sum()), len(sample) + 1)
        n_rows = census.n_rows if len(sample) == len(self.frame) else n_rows
        return StreamedRows(sample, n_rows, repeat, self.source, scorer), models

    def evenly_drawn(self, but_for: list[str]) -> np.ndarray:
        """Which rows would be in the sample if only these columns' rare levels were favoured.

        Each column's extremes stay, and with them a row of every arm.
        """
        positions = self.frame.index.to_numpy()
        drawn = seeded_uniform(positions, self.seed, Use.SAMPLE)
        even = drawn < self.plan.chance_by(self.frame, but_for)
        return even | np.isin(positions, self.plan.extremes)

    def count_clusters(self) -> int | None:
        roles = self.roles
        if roles.cluster is None:
            return None
        columns = [name for name in (roles.cluster, roles.weight) if name is not None]
        return self.source.count_distinct(
            lambda frame: roles.keys(roles.counted(frame)), columns, "Counting clusters"
        )
