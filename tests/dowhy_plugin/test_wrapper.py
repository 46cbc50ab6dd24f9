"""`CQCLearner.dowhy`."""

import pickle

import networkx as nx
import numpy as np
import pytest
from sklearn.exceptions import NotFittedError

from econml_cqc import CQCLearner

EDGES = [("w", "t"), ("w", "y"), ("t", "y")]


def fit(data, learner=None, **options):
    arguments = {"Y": data["y"], "T": data["t"], "X": data[["x"]], "W": data[["w"]], **options}
    return (learner or CQCLearner(random_state=0)).dowhy.fit(**arguments)


def test_equals_the_learner_and_refutes(small, sound):
    learner = CQCLearner(random_state=0)
    wrapper = pickle.loads(pickle.dumps(fit(small, learner)))
    assert wrapper.estimate_.value == sound.estimate.value
    X = small[["x"]].head()
    np.testing.assert_array_equal(wrapper.effect(X, y0=1), sound.learner.effect(X, y0=1))
    assert set(wrapper.get_common_causes()) == {"x", "w"}
    assert "Not refuted" in str(
        wrapper.refute_estimate(method_name="cqc_calibration_refuter", random_seed=0)
    )
    assert not hasattr(learner, "arms_")
    with pytest.raises(AttributeError, match="out of date"):
        wrapper.refit_final()


@pytest.mark.filterwarnings("error")
def test_arrays_weights_and_the_learners_own_arms_and_population(small):
    learner = CQCLearner(random_state=0, categories=["no", "yes"], population="treated")
    Y, T = small["y"].to_numpy(), np.where(small["t"] == 1, "yes", "no")
    X, W, weight = small[["x"]].to_numpy(), small[["w"]].to_numpy(), 1 + small["x"].to_numpy()
    wrapper = learner.dowhy.fit(Y, T, X=X, W=W, sample_weight=weight, quantile=0.5)
    effects = learner.fit(Y, T, X=X, W=W, sample_weight=weight).effect(X, quantile=0.5)
    np.testing.assert_allclose(wrapper.effect(X, quantile=0.5), effects)
    assert wrapper.estimate_.value == pytest.approx(np.average(effects, 0, weight * (T == "yes")))


def test_the_users_graph_decides_what_is_adjusted_for(small, sound):
    graph = nx.DiGraph([*EDGES, ("x", "y"), ("t", "gain"), ("gain", "y")])
    wrapper = fit(small, W=small[["w", "gain"]], graph=graph)
    assert wrapper.estimate_.value == sound.estimate.value


def test_columns_missing_from_the_graph(small, sound):
    graph = nx.DiGraph([("t", "y"), ("x", "y")])
    with pytest.raises(ValueError, match=r"no node for the columns \['w'\]"):
        fit(small, graph=graph)
    wrapper = fit(small, graph=graph, missing_nodes_as_confounders=True)
    assert wrapper.estimate_.value == sound.estimate.value


@pytest.mark.filterwarnings("ignore:.*assumed unobserved")
@pytest.mark.parametrize(
    ("edges", "message"),
    [
        ([*EDGES, ("t", "x")], "descendant of the treatment"),
        ([*EDGES, ("a", "t"), ("a", "x"), ("b", "x"), ("b", "y")], "collider"),
        ([*EDGES, ("x", "y"), ("u", "t"), ("u", "y")], "not identified"),
        ([("w", "t"), ("w", "y"), ("x", "y")], "no directed path"),
    ],
)
def test_graphs_that_would_mislead_are_refused(small, edges, message):
    with pytest.raises(ValueError, match=message):
        fit(small, graph=nx.DiGraph(edges))


def test_bad_input_is_refused(small):
    with pytest.raises(ValueError, match="indexes of Y and W differ"):
        fit(small, W=small[["w"]].iloc[::-1])
    with pytest.raises(ValueError, match="W has 5 rows"):
        fit(small, W=small[["w"]].head())
    with pytest.raises(ValueError, match="W has a column 'y'"):
        fit(small, W=small[["w", "y"]])
    with pytest.raises(ValueError, match="X has 1 columns"):
        fit(small, feature_names=["a", "b"])
    with pytest.raises(NotFittedError):
        CQCLearner().dowhy.effect()
