"""`CQCLearner.dowhy`: EconML's arrays in, DoWhy's workflow out."""

from collections.abc import Sequence
from typing import Any

import networkx as nx
import pandas as pd
from dowhy import CausalModel
from dowhy.causal_identifier import IdentifiedEstimand
from dowhy.graph import check_valid_backdoor_set
from scipy import sparse
from sklearn.exceptions import NotFittedError

from econml_cqc._stored.format import Stored
from econml_cqc.dowhy_plugin._dowhy_private import graph_of
from econml_cqc.dowhy_plugin._estimand import check_estimand
from econml_cqc.learner import CQCLearner

Names = Sequence[str] | str | None


class DoWhyWrapper(Stored):
    """A learner's settings, fitted through DoWhy so that its refuters apply.

    After `fit`, the fitted learner's methods (`effect`, `comparator`, ...) and the model's
    (`view_model`, ...) can be called on the wrapper. The learner passed in is left as it is.

    Attributes:
        dowhy_ (CausalModel): The data and the graph.
        identified_estimand_ (IdentifiedEstimand): What the graph identifies.
        estimate_ (CausalEstimate): The estimate, which refuters take.
    """

    def __init__(self, learner: CQCLearner) -> None:
        self._template = learner

    def fit(
        self,
        Y: Any,
        T: Any,
        X: Any = None,
        W: Any = None,
        *,
        outcome_names: Names = None,
        treatment_names: Names = None,
        feature_names: Names = None,
        confounder_names: Names = None,
        graph: Any = None,
        missing_nodes_as_confounders: bool = False,
        control_value: Any = None,
        treatment_value: Any = None,
        target_units: Any = None,
        y0: float | None = None,
        quantile: float | None = None,
        sample_weight: Any = None,
        groups: Any = None,
        event: Any = None,
        cache_values: bool = True,
        inference: Any = "auto",
    ) -> "DoWhyWrapper":
        """Build the model, identify the effect and estimate it.

        Args:
            Y, T, X, W, sample_weight, groups, event, inference: As in `CQCLearner.fit`. Values are
                always cached, whatever `cache_values` says.
            outcome_names, treatment_names, feature_names, confounder_names: Names for the columns;
                by default their own, else Y0, T0, X0, X1, ..., W0, W1, ...
            graph: A `networkx.DiGraph`, or GML or DOT text. By default every column of X and W
                causes both T and Y. With a graph, the columns of W that are adjusted for are those
                of the set it identifies.
            missing_nodes_as_confounders: Whether a column that `graph` lacks is a common cause.
                Otherwise it is an error.
            control_value, treatment_value: The arms to compare; by default the learner's first two.
            target_units: As in DoWhy; by default the learner's `population`.
            y0, quantile: Where `estimate_.value` is read.
        """
        by_row = {"sample_weight": sample_weight, "groups": groups, "event": event}
        _check_indexes(Y=Y, T=T, X=X, W=W, **by_row)
        parts = {
            "Y": _as_frame(Y, "Y", outcome_names),
            "T": _as_frame(T, "T", treatment_names),
            "X": _as_frame(X, "X", feature_names),
            "W": _as_frame(W, "W", confounder_names),
        }
        outcome, treatment, modifiers, controls = (list(part) for part in parts.values())
        fit_params = {"inference": inference}
        for name, values in by_row.items():
            if values is not None:
                fit_params[name] = f"_{name}"
                parts[name] = _as_frame(values, name, f"_{name}")
        data = _join(parts)

        covariates = list(dict.fromkeys(modifiers + controls))
        drawn = _role_graph(treatment, outcome, covariates) if graph is None else graph
        model = CausalModel(data, treatment, outcome, graph=drawn)
        absent = [name for name in covariates if name not in graph_of(model)]
        if absent and not missing_nodes_as_confounders:
            raise ValueError(
                f"graph has no node for the columns {absent}. Add them to it, leave them out of X "
                "and W, or pass missing_nodes_as_confounders=True."
            )
        if absent:
            whole = nx.compose(_role_graph(treatment, outcome, absent), graph_of(model))
            model = CausalModel(data, treatment, outcome, graph=whole)
        # DoWhy's default search tries every subset of the common causes before it takes them all.
        search = "maximal-adjustment" if graph is None else "default"
        estimand = model.identify_effect(method_name=search)
        _check_modifiers(graph_of(model), estimand, modifiers)

        params = self._template.get_params(deep=False)
        if target_units is None:
            target_units = {"treated": "att", "untreated": "atc"}.get(params["population"], "ate")
        estimate = model.estimate_effect(
            estimand,
            method_name="backdoor.econml_cqc.CQCEstimator",
            control_value=control_value,
            treatment_value=treatment_value,
            target_units=target_units,
            effect_modifiers=modifiers,
            method_params={
                "init_params": params,
                "fit_params": fit_params,
                "y0": y0,
                "quantile": quantile,
            },
        )
        self.dowhy_, self.identified_estimand_, self.estimate_ = model, estimand, estimate
        return self

    def refute_estimate(self, *, method_name: str, **options: Any) -> Any:
        """Run one of DoWhy's refuters, or one of the `cqc_*` ones, on the estimate."""
        return self.dowhy_.refute_estimate(
            self.identified_estimand_, self.estimate_, method_name=method_name, **options
        )

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if "estimate_" not in vars(self):
            raise NotFittedError(f"Call fit on this DoWhyWrapper before using {name!r}.")
        if name in ("refit_final", "set_params"):
            raise AttributeError(
                f"{name} would leave estimate_ out of date. Change the learner and fit its "
                "`dowhy` again."
            )
        learner = self.estimate_.estimator.learner
        if hasattr(type(learner), name) or hasattr(learner, name):
            return getattr(learner, name)
        return getattr(self.dowhy_, name.removeprefix("dowhy__"))


CQCLearner._dowhy_wrapper = DoWhyWrapper


def _check_indexes(**arguments: Any) -> None:
    indexed = [
        (name, value.index)
        for name, value in arguments.items()
        if isinstance(value, pd.Series | pd.DataFrame)
    ]
    for name, index in indexed[1:]:
        if len(index) == len(indexed[0][1]) and not index.equals(indexed[0][1]):
            raise ValueError(
                f"The indexes of {indexed[0][0]} and {name} differ, so their rows may not belong "
                "together. Align them, or pass arrays to pair the rows by position."
            )


def _as_frame(values: Any, argument: str, names: Names) -> pd.DataFrame:
    if values is None:
        return pd.DataFrame()
    if sparse.issparse(values):
        values = values.toarray()
    elif hasattr(values, "to_pandas"):
        values = values.to_pandas()
    frame = pd.DataFrame(values).reset_index(drop=True).infer_objects()
    if names is None:
        names = [
            name if isinstance(name, str) and name else f"{argument}{position}"
            for position, name in enumerate(frame.columns)
        ]
    names = [names] if isinstance(names, str) else list(names)
    if len(set(names)) != frame.shape[1] or len(names) != frame.shape[1]:
        raise ValueError(
            f"{argument} has {frame.shape[1]} columns but the names {names}. Give each column "
            "one name of its own."
        )
    return frame.set_axis(names, axis=1)


def _join(parts: dict[str, pd.DataFrame]) -> pd.DataFrame:
    n_rows = len(parts["Y"])
    columns: dict[str, pd.Series] = {}
    for argument, part in parts.items():
        if part.shape[1] and len(part) != n_rows:
            raise ValueError(
                f"{argument} has {len(part)} rows but Y has {n_rows}. Pass the same rows in each."
            )
        for name in part:
            shared = argument == "W" and name in parts["X"] and part[name].equals(columns[name])
            if name in columns and not shared:
                raise ValueError(
                    f"{argument} has a column {name!r}, a name that another argument uses too. "
                    "Rename it; if it is the outcome or the treatment, leave it out."
                )
            columns[name] = part[name]
    return pd.DataFrame(columns)


def _role_graph(treatment: list[str], outcome: list[str], causes: list[str]) -> nx.DiGraph:
    graph = nx.DiGraph((cause, effect) for cause in causes for effect in treatment + outcome)
    graph.add_edges_from((cause, effect) for cause in treatment for effect in outcome)
    return graph


def _check_modifiers(graph: nx.DiGraph, estimand: IdentifiedEstimand, modifiers: list[str]) -> None:
    """The fit conditions on the modifiers too, which DoWhy's identification does not check."""
    treatment, outcome = estimand.treatment_variable, estimand.outcome_variable
    if estimand.no_directed_path:
        raise ValueError(
            f"graph has no directed path from {treatment} to {outcome}, so it says that there is "
            "no effect. Add the edge to estimate one."
        )
    estimand.set_identifier_method("backdoor")
    check_estimand(estimand)
    later = [name for name in modifiers if name in nx.descendants(graph, treatment[0])]
    if later:
        raise ValueError(
            f"X holds {later}: in the graph, a descendant of the treatment {treatment[0]!r}. An "
            "effect modifier must come before the treatment; leave it out of X."
        )
    adjusted = {*estimand.get_adjustment_set(), *modifiers}
    if not check_valid_backdoor_set(graph, treatment, outcome, adjusted)["is_dseparated"]:
        raise ValueError(
            f"Conditioning on X, {modifiers}, opens a backdoor path through a collider in the "
            "graph, so the estimate would be confounded. Leave the collider out of X."
        )
