"""Ways of coding the arms, seeding and naming the method that DoWhy treats differently."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from dowhy import CausalModel
from dowhy.causal_estimator import estimate_effect

from econml_cqc import CQCIV, CQCEstimator

N = 600
QUICK = {"random_state": 0, "cv": 2, "n_jobs": 1}


def confounded(labels=(0, 1)):
    w, noise, chance = np.random.default_rng(0).normal(size=(3, N))
    treated = 1 * (w / 2 + chance > 0)
    data = pd.DataFrame({"w": w, "t": np.array(labels)[treated], "y": w + noise + treated})
    model = CausalModel(data, "t", "y", common_causes=["w"])
    return model, model.identify_effect()


@pytest.mark.parametrize("labels", [(0, 1), (1, 2), (-1, 1), (0, 2)])
def test_a_flip_that_would_leave_the_arms_is_refused(labels):
    model, estimand = confounded(labels)
    estimate = model.estimate_effect(
        estimand, "backdoor.cqc", *labels, method_params={"init_params": QUICK}
    )

    def refute():
        return model.refute_estimate(
            estimand,
            estimate,
            method_name="add_unobserved_common_cause",
            confounders_effect_on_treatment="binary_flip",
            effect_strength_on_treatment=0.3,
            effect_strength_on_outcome=0.0,
        )

    if labels == (0, 1):
        assert refute().new_effect < 0.8 * estimate.value
    else:
        with pytest.raises(ValueError, match="not among its arms.*code the arms 0 and 1"):
            refute()


def test_the_learner_and_the_resamples_may_have_seeds_of_their_own():
    model, estimand = confounded()
    first, second = (
        model.estimate_effect(
            estimand,
            "backdoor.econml_cqc.CQCEstimator",
            method_params={"init_params": QUICK, "random_state": seed},
        )
        for seed in (1, 2)
    )
    assert first.value == second.value
    errors = [e.get_standard_error(method="bootstrap", num_simulations=2) for e in (first, second)]
    assert errors[0] != errors[1]


@pytest.mark.filterwarnings("ignore:1 variables are assumed unobserved")
def test_the_functional_api_takes_an_instrument():
    hidden, noise, chance = np.random.default_rng(0).normal(size=(3, N))
    data = pd.DataFrame({"z": 1 * (chance > 0), "t": 1 * (hidden + 2 * (chance > 0) > 1)})
    data["y"] = hidden + noise + data.t
    graph = nx.DiGraph([("z", "t"), ("t", "y"), ("u", "t"), ("u", "y")])
    estimand = CausalModel(data, "t", "y", graph=graph).identify_effect()
    estimator = CQCEstimator(estimand, init_params={**QUICK, "model_instrument": "auto"})
    estimate = estimate_effect(data, "t", "y", "iv", estimator, method_params={})
    assert estimate.value == pytest.approx(CQCIV(**QUICK).fit(data.y, data.t, Z=data.z).ate())
    with pytest.raises(ValueError, match="not identified.*iv.cqc"):
        CQCEstimator(estimand).fit(data)
