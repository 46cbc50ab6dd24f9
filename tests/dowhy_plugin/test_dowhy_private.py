"""The private names of DoWhy that we rely on. A failure here means that DoWhy renamed one."""

import inspect
import re
from pathlib import Path

import networkx as nx
import pytest
from dowhy import causal_estimator
from dowhy.causal_estimator import CausalEstimator
from dowhy.causal_refuters import data_subset_refuter

from econml_cqc.dowhy_plugin import _dowhy_private

METHODS = [
    "_set_identified_estimand",
    "_set_effect_modifiers",
    "_estimate_confidence_intervals",
    "_estimate_std_error",
    "_test_significance",
]
ATTRIBUTES = [
    "_target_estimand",
    "_bootstrap_estimates",
    "_bootstrap_null_estimates",
    "_significance_test",
    "_effect_strength_eval",
    "_confidence_intervals",
]


@pytest.mark.parametrize("name", METHODS)
def test_methods(name):
    assert callable(getattr(CausalEstimator, name))


@pytest.mark.parametrize("name", ATTRIBUTES)
def test_attributes(name):
    assert hasattr(CausalEstimator(None), name)


@pytest.mark.parametrize("name", METHODS[2:])
def test_dowhy_still_calls_the_hooks(name):
    assert f"self.{name}(" in inspect.getsource(causal_estimator)


def test_refuters_still_read_the_fit_params():
    assert "._fit_params" in inspect.getsource(data_subset_refuter)


def test_the_graph(sound):
    graph = _dowhy_private.graph_of(sound.model)
    assert isinstance(graph, nx.DiGraph) and graph.has_edge("t", "y")


def test_no_other_module_uses_them():
    names = "|".join([*METHODS, *ATTRIBUTES, "_fit_params", "_graph", "_data", "_target_units"])
    home = Path(_dowhy_private.__file__)
    for path in home.parent.rglob("*.py"):
        assert path == home or not re.search(rf"\.({names})\b", path.read_text()), path
