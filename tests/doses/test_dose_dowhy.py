"""A continuous treatment in DoWhy, from the graph to the refuters."""

import pickle
from functools import partial

import networkx as nx
import numpy as np
import pytest
from dowhy import CausalModel

from econml_cqc import CQCDose, CQCShift

QUESTIONS = {
    "doses": ({}, {"control_value": -1, "treatment_value": 1}, CQCDose, 3.0),
    "shift": ({"shift": 0.5}, {}, CQCShift, 0.75),
}


def analyse(data, params=None, causes=("w",), modifiers=(), **options):
    graph = nx.DiGraph([("t", "y"), *((cause, end) for cause in causes for end in "ty")])
    model = CausalModel(data, "t", "y", graph=graph)
    estimand = model.identify_effect()
    params = {"init_params": {"random_state": 0, "n_jobs": 1, "mc_iters": 1}, **(params or {})}
    estimate = model.estimate_effect(
        estimand, "backdoor.cqc", effect_modifiers=list(modifiers), method_params=params, **options
    )
    return estimate, partial(model.refute_estimate, estimand, estimate, random_seed=0)


@pytest.fixture(scope="module")
def rows(simulate):
    data = simulate(1500)
    return data.assign(earlier=data.w + np.random.default_rng(1).standard_normal(len(data)))


@pytest.fixture(scope="module", params=QUESTIONS)
def run(request, rows):
    params, options, kind, truth = QUESTIONS[request.param]
    return *analyse(rows, params, modifiers=["x"], **options), kind, truth


def test_the_estimate(run, capsys):
    estimate, _, kind, truth = run
    assert type(estimate.estimator.learner) is kind
    assert estimate.value == pytest.approx(truth, abs=3 * estimate.get_standard_error())
    assert estimate.estimator.estimate_effect_naive().value > 1.1 * truth
    assert pickle.loads(pickle.dumps(estimate)).value == estimate.value
    estimate.interpret(plot=False)
    assert "adjusting for x, w" in " ".join(capsys.readouterr().out.split())


def test_sound_estimates_stand(run):
    _, refute, _, truth = run
    placebo = refute("cqc_placebo_refuter", num_simulations=3)
    assert abs(placebo.new_effect) < truth / 10
    others = (
        refute("cqc_calibration_refuter", num_simulations=2),
        refute("cqc_negative_control_refuter", negative_outcome="earlier", num_simulations=1),
    )
    assert all(each.refutation_result["p_value"] > 0.05 for each in (placebo, *others))


@pytest.mark.parametrize("question", QUESTIONS)
def test_a_negative_control_finds_a_missing_confounder(rows, question):
    params, options, _, _ = QUESTIONS[question]
    refute = analyse(rows, params, causes=["x"], **options)[1]
    verdict = refute("cqc_negative_control_refuter", negative_outcome="earlier", num_simulations=1)
    assert verdict.refutation_result["p_value"] < 0.05


@pytest.mark.study
def test_dowhys_own_refuters(run):
    estimate, refute, _, truth = run
    for name in ("random_common_cause", "data_subset_refuter", "bootstrap_refuter"):
        assert refute(name, num_simulations=2).new_effect == pytest.approx(estimate.value, rel=0.1)
    permuted = refute("placebo_treatment_refuter", placebo_type="permute", num_simulations=2)
    assert abs(permuted.new_effect) < truth / 5
    hidden = partial(
        refute,
        "add_unobserved_common_cause",
        effect_strength_on_treatment=0.1,
        effect_strength_on_outcome=0.1,
    )
    moved = hidden(confounders_effect_on_treatment="linear").new_effect
    assert moved == pytest.approx(estimate.value, rel=0.1)
    with pytest.raises(ValueError, match="means nothing for the dose"):
        hidden(confounders_effect_on_treatment="binary_flip")


@pytest.mark.parametrize("name", ["cqc_sensitivity", "cqc_planted_effect_refuter"])
def test_refuters_for_arms_say_so(run, name):
    with pytest.raises(ValueError, match="does not apply to a continuous treatment"):
        run[1](name)


def test_a_function_selects_the_population(rows):
    estimate, _ = analyse(rows, causes=["w", "x"], target_units=lambda data: data.x > 0.5)
    assert estimate.value == pytest.approx(1.75, abs=3 * estimate.get_standard_error())


@pytest.mark.parametrize(
    ("params", "options", "message"),
    [
        ({}, {"treatment_value": 30}, "treatment_value=30 is not among them"),
        ({}, {"target_units": "att"}, "no meaning for a dose"),
        ({"shift": 1}, {"treatment_value": 2}, "Drop one of them"),
        ({"init_params": {"population": "treated"}}, {}, "arguments of CQCDose"),
    ],
)
def test_refusals(rows, params, options, message):
    with pytest.raises(ValueError, match=message):
        analyse(rows, params, **options)
