"""Through DoWhy: missing and binary outcomes, the overlap population, and controls."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from dowhy import CausalModel
from matplotlib.figure import Figure
from scipy.special import expit

from econml_cqc.exceptions import CQCWarning
from econml_cqc.plotting import plot_graph

CONFOUNDED = [("t", "y"), ("w", "t"), ("w", "y")]
OFFERED = [*CONFOUNDED, ("z", "t"), ("u", "t"), ("u", "y")]
N = 4000
pytestmark = pytest.mark.filterwarnings("ignore:.*assumed unobserved")


def estimate(data, edges, method="backdoor.cqc", modifiers=(), init=(), **params):
    model = CausalModel(data, "t", "y", graph=nx.DiGraph(edges))
    estimand = model.identify_effect()
    params["init_params"] = {"random_state": 0, "mc_iters": None, **dict(init)}
    asked = {"method_params": params, "effect_modifiers": list(modifiers)}
    return model, estimand, model.estimate_effect(estimand, method, **asked)


def is_near(result, truth):
    return abs(result.value - truth) < 2.5 * result.get_standard_error()


def confounded(slope):
    rng = np.random.default_rng(0)
    w, e = rng.normal(size=(2, N))
    t = 1 * (rng.random(N) < expit(slope * (w - 0.5)))
    return pd.DataFrame({"w": w, "t": t, "y": w + e + t * (1 + w)}), rng


def test_missing_outcomes():
    data, rng = confounded(1)
    data["y"] = data["y"].where(rng.random(N) < expit(1 - data["w"]))
    model, estimand, result = estimate(data, CONFOUNDED, init={"missing_outcomes": "at_random"})
    assert is_near(result, 1) and np.isfinite(result.estimator.estimate_effect_naive().value)
    for name in ("calibration", "placebo", "planted_effect"):
        settings = {"random_seed": 0, "num_simulations": 5, "n_jobs": 1}
        check = model.refute_estimate(estimand, result, f"cqc_{name}_refuter", **settings)
        assert check.verdict.startswith("Not refuted")


def test_a_binary_outcome(capsys):
    data, rng = confounded(1)
    data["y"] = rng.random(N) < 0.1 + 0.3 * (data["w"] > 0) + 0.2 * data["t"]
    model, estimand, result = estimate(data, CONFOUNDED)
    assert is_near(result, 0.2)
    result.interpret(ax=Figure().subplots())
    assert "risk ratio" in " ".join(capsys.readouterr().out.split())
    settings = {"random_seed": 0, "num_simulations": 5, "n_jobs": 1}
    check = model.refute_estimate(estimand, result, "cqc_placebo_refuter", **settings)
    assert check.verdict.startswith("Not refuted")
    with pytest.raises(ValueError, match="binary"):
        model.refute_estimate(estimand, result, "cqc_planted_effect_refuter")


@pytest.mark.parametrize("modifiers", [[], ["w"]])
def test_the_overlap_population(modifiers):
    data, _ = confounded(4)
    chance = expit(4 * data["w"] - 2)
    result = estimate(data, CONFOUNDED, modifiers=modifiers, init={"population": "overlap"})[2]
    assert is_near(result, 1 + np.average(data["w"], weights=chance * (1 - chance)))
    assert result.get_standard_error() < 0.1 and "overlap population" in str(result)


@pytest.fixture(scope="module")
def offered():
    """The offer is random only given w. The effect is 1."""
    rng = np.random.default_rng(0)
    w, u, e = rng.normal(size=(3, N))
    z = 1 * (rng.random(N) < expit(w))
    t = 1 * (u + 2 * z > 1)
    return pd.DataFrame({"w": w, "z": z, "t": t, "y": w + u + e + t})


def test_an_instrument_with_controls(offered):
    model, estimand, result = estimate(offered, OFFERED, "iv.cqc", controls=["w"])
    assert is_near(result, 1) and "Adjusted for: w" in str(result)
    assert not is_near(estimate(offered, OFFERED, "iv.cqc")[2], 1)
    for identified in (estimand, model.identify_effect()):
        legend = plot_graph(model, identified, ax=Figure().subplots()).get_legend()
        assert "instrument" in [text.get_text() for text in legend.get_texts()]
        assert "backdoor" not in legend.get_title().get_text()


def test_an_instrument_that_is_valid_only_given_its_controls(offered):
    edges = [*OFFERED, ("w", "z")]
    with pytest.raises(ValueError, match="iv_instrument_name"):
        estimate(offered, edges, "iv.cqc", controls=["w"])
    with pytest.warns(CQCWarning, match="not checked against the graph"):
        model, estimand, result = estimate(
            offered, edges, "iv.cqc", controls=["w"], iv_instrument_name="z"
        )
    assert is_near(result, 1) and "as good as random given w" in str(result)
    check = model.refute_estimate(estimand, result, "data_subset_refuter", num_simulations=2)
    assert check.new_effect == pytest.approx(result.value, abs=0.2)


@pytest.mark.parametrize(
    ("edges", "method", "controls", "message"),
    [
        (OFFERED, "iv.cqc", ["y"], "controls holds 'y'"),
        (OFFERED, "iv.cqc", ["z"], "instrument 'z' is also"),
        (OFFERED, "iv.cqc", ["age"], "'age' names 0 columns"),
        (OFFERED, "iv.cqc", 3, "list of column names"),
        (CONFOUNDED, "backdoor.cqc", ["z"], "is for 'iv.cqc'"),
    ],
)
def test_bad_controls_are_refused(offered, edges, method, controls, message):
    with pytest.raises(ValueError, match=message):
        estimate(offered, edges, method, controls=controls)
