"""What `CQCLearner`, `CQCIV` and `CQCDiD` share: all but their arguments and their design."""

import copy
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any, ClassVar, TypeVar

import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from econml_cqc._designs import nuisance_stage
from econml_cqc._designs.base import Design
from econml_cqc._designs.options import Options, resolve
from econml_cqc._fitting import pipeline
from econml_cqc._fitting.bootstrap import bootstrap, count_draws
from econml_cqc._fitting.choice import choose_final
from econml_cqc._fitting.scored_rows import ScoredRows, WholeSample
from econml_cqc._inputs import Schema
from econml_cqc._nuisance.featurizer import supplied_featurizer
from econml_cqc._numeric.parallel import single_threaded_blas
from econml_cqc._queries.attributes import FittedAttributes
from econml_cqc._queries.balance import BalanceTable
from econml_cqc._queries.coefficients import coefficient_table
from econml_cqc._queries.marginal import MarginalEffects
from econml_cqc._queries.notebook import NotebookDisplay
from econml_cqc._queries.queries import Queries, cached_sample
from econml_cqc._queries.risks import Risks
from econml_cqc._queries.summary import FitSummary, summarise
from econml_cqc._queries.tables import Tables
from econml_cqc._queries.view import EffectAt
from econml_cqc._stored.format import Stored
from econml_cqc._streamed.describing import describe_all_rows
from econml_cqc._streamed.roles import ColumnRoles
from econml_cqc._streamed.sampled import SampledSource
from econml_cqc._streamed.support import refuse_unsupported
from econml_cqc._surface.features import Features
from econml_cqc.exceptions import warn

Self = TypeVar("Self", bound="BaseCQC")


class BaseCQC(
    Stored,
    FittedAttributes,
    Queries,
    MarginalEffects,
    BalanceTable,
    Tables,
    Risks,
    NotebookDisplay,
    BaseEstimator,
):
    """A comparator's queries, tables and summary."""

    categories: Any
    allow_missing: bool
    interval_basis: Any = "auto"
    missing_outcomes: str = "refuse"
    model_missing: Any = "auto"
    _design: Design
    _fixed: ClassVar[dict[str, Any]] = {}
    """The learner's arguments that do not apply, with the values that they then have."""

    def fit_dataset(
        self: Self,
        source: Any,
        *,
        Y: str,
        T: str | None = None,
        X: str | Sequence[str] | None = None,
        W: str | Sequence[str] | None = None,
        sample_weight: str | None = None,
        groups: str | None = None,
        inference: str | None = "auto",
        sample_rows: int | str = "auto",
        **columns: str | None,
    ) -> Self:
        """Fit to data that need not fit in memory. If this fails, an earlier fit stays.

        The nuisances are trained on a sample. Every row counts in the estimates and their
        intervals. The rows are read on Ray if it is running or `RAY_ADDRESS` is set, and otherwise
        in local threads. The result opens and answers without Ray.

        Args:
            source: A Parquet file, a folder of them, a list of either, or a `ray.data.Dataset`.
            Y: The outcome's column.
            T: The arm's column.
            X: The columns that the effect may vary with. They are adjusted for too.
            W: The columns that are only adjusted for.
            sample_weight: A column of sampling weights.
            groups: A column of clusters, which may be spread over files.
            inference: `"auto"` for intervals and tests, or `None`.
            sample_rows: About how many rows the calling process holds. A source with no more is
                fitted whole, as by `fit`. `"auto"` is at most a million; fewer if rows are wide.
            **columns: The column for each further argument of `fit`, such as `event="died"`,
                `Z="offer"` or `post="after"`.
        """
        names = {"Y": Y, "T": T, "X": X, "W": W, "sample_weight": sample_weight, "groups": groups}
        given = {argument: name for argument, name in (names | columns).items() if name is not None}
        design = self._design_for(given)
        options = self._options(design.survival_models)
        refuse_unsupported(self.get_params(deep=False), options, inference, sample_rows)
        roles = ColumnRoles.named(
            given, design, self.allow_missing, options.missingness is not None
        )
        size = None if sample_rows == "auto" else int(sample_rows)
        sampled = SampledSource.draw(source, roles, size, options)
        return self._fit_rows(sampled.values(), design, False, inference, sampled)

    def refit_final(self: Self, inference: Any = "auto", *, rows: ArrayLike | None = None) -> Self:
        """Refit g with the present settings, on the nuisances that `cache_values=True` kept.

        Args:
            inference: `"auto"` or `None`.
            rows: A boolean mask over the rows given to `fit`, which makes them the population.
                It must depend only on X and W.
        """
        earlier = self._fitted
        sample = cached_sample(earlier, "refit_final").selecting(rows)
        if count_draws(inference):
            raise ValueError(
                f"inference={inference!r} refits the nuisances too, so it needs fit, not "
                "refit_final."
            )
        options, schema = self._options(earlier.design.survival_models), earlier.schema
        with single_threaded_blas():
            modifiers = sample.data.modifiers
            features = learn_features(modifiers, schema, options)
            options = choose_final(
                earlier.design, sample, earlier.models, schema, features, options
            )
            fit = pipeline.fit_final(
                earlier.design,
                WholeSample(sample),
                earlier.models,
                schema,
                features,
                options,
                inference is not None,
                earlier.diagnostics,
            )
        fit = replace(fit, input_warnings=earlier.input_warnings, sample=sample)
        return self._adopt(fit, fit.fit_warnings)

    def coefficients(self, *, T0: Any = None, T1: Any = None) -> pd.DataFrame:
        """For `"linear"` and `"shift"`: g = shift(x) + scale(x)·y0, in the data's units.

        The rows are `intercept` and the features; the columns are `shift` and `scale`.
        """
        return coefficient_table(self._fitted, T0, T1)

    def summary(
        self, alpha: float = 0.05, *, quantile: ArrayLike | None = None, X: Any = None
    ) -> FitSummary:
        """The arms, the models chosen, effects with intervals, the tests and any warnings.

        Args:
            alpha: The intervals cover 1 − alpha.
            quantile: The levels to list. The default is 0.1, 0.25, 0.5, 0.75 and 0.9; or if most
                outcomes are one value, such as 0, levels spread likewise over the other ranks.
            X: Up to 20 rows, each of which gets a table, before the whole population's. By default
                the whole population's comes first, and then the typical row's.
        """
        return summarise(self, alpha, quantile, X)

    def at(self, *, y0: float | None = None, quantile: float | None = None) -> EffectAt:
        """The effect at one y0 or quantile as a plain CATE estimator, for interpreters and SHAP."""
        self._fitted  # noqa: B018 - raises if there is no fit
        return EffectAt(copy.copy(self), y0, quantile)

    def _listings(self, levels: Any) -> list:
        """Further tables for the summary, at its levels."""
        return []

    def _options(self, censored: bool = False) -> Options:
        return resolve(self._fixed | self.get_params(deep=False), censored)

    def _design_for(self, arguments: Collection[str]) -> Design:
        """The design of a fit that is given these arguments."""
        return self._design

    def _fit_rows(
        self: Self,
        rows: dict[str, Any],
        design: Design,
        cache_values: bool,
        inference: Any,
        source: SampledSource | None = None,
    ) -> Self:
        """`rows` holds the data, by the names that `fit` gives them; or the sample of `source`."""
        options, draws = self._options(design.survival_models), count_draws(inference)
        with single_threaded_blas():
            data, schema, cautions = design.read(
                rows, self.categories, self.allow_missing, options.missingness is not None
            )
            design = source.settled(design, data, schema) if source else design.settled(data)
            features = learn_features(data.modifiers, schema, options)
            # The arrays may be the caller's own, which they are free to change afterwards.
            data = copy.deepcopy(data) if cache_values else data
            if source is None or source.is_whole:
                sample, models = design.fit_nuisances(data, options)
                scored: ScoredRows = WholeSample(sample)
            else:
                scored, models = source.fit_nuisances(design, data, schema, options)
            options = choose_final(design, scored.sample, models, schema, features, options)
            fit = pipeline.fit_final(
                design, scored, models, schema, features, options, inference is not None
            )
            if source is not None:
                fit = fit if source.is_whole else describe_all_rows(fit, scored, source)
                cautions = [*source.cautions(schema, self.categories), *cautions]
        fit = replace(
            fit,
            input_warnings=tuple(cautions + nuisance_stage.repair_warnings(models)),
            sample=scored.sample if cache_values else None,
        )
        if draws:
            refits = bootstrap(design, data, features, options, draws)
            fit = replace(fit, answers=replace(fit.answers, refits=refits))  # type: ignore[type-var]
        return self._adopt(fit, fit.input_warnings + fit.fit_warnings, stacklevel=5)

    def _adopt(
        self: Self, fit: pipeline.Fit, messages: tuple[str, ...], stacklevel: int = 4
    ) -> Self:
        # Warnings come first: if the caller has made them errors, the earlier fit survives.
        for message in messages:
            warn(message, stacklevel=stacklevel)
        self._fit = fit
        return self


def learn_features(modifiers: Any, schema: Schema, options: Options) -> Features:
    featurizer = supplied_featurizer(options.featurizer, schema.modifiers, options.seed)
    return Features.learn(modifiers, schema.modifiers, replace(options, featurizer=featurizer))
