"""DoWhy's own refuters, on our estimate."""

import numpy as np
import pytest
from dowhy.causal_refuters.assess_overlap_overrule import SupportConfig

from econml_cqc import CQCLearner

QUERIES = pytest.mark.parametrize("query", [{"y0": 0.5}, {"quantile": 0.5}], ids=str)


@QUERIES
def test_each_refits_on_the_data_it_is_given(small, analyse, query):
    run = analyse(small, params=query)
    value = run.estimate.value
    for name in ("random_common_cause", "data_subset_refuter", "bootstrap_refuter"):
        new = run.refute(name, num_simulations=2).new_effect
        assert new != value and new == pytest.approx(value, abs=0.4)
    placebo = run.refute("placebo_treatment_refuter", placebo_type="permute", num_simulations=2)
    assert abs(placebo.new_effect) < 0.4
    (dummy,) = run.refute("dummy_outcome_refuter", num_simulations=2)
    assert abs(dummy.new_effect) < 0.4
    hidden = run.refute(
        "add_unobserved_common_cause",
        confounders_effect_on_treatment="binary_flip",
        effect_strength_on_treatment=0.3,
        effect_strength_on_outcome=0.5,
    )
    assert hidden.new_effect < value - 0.3  # flipped labels dilute the effect
    assert run.estimate.value == value == run.learner.ate(small[["x"]], **query)


def test_overlap(sound):
    config = SupportConfig(seed=0, n_ref_multiplier=0.2, num_thresh=2, B=1, K=1, iterMax=1)
    rules = sound.refute("assess_overlap", support_only=True, support_config=config)
    assert "SUPPORT" in str(rules)


def test_a_random_cause_is_added_under_general_adjustment(small, analyse):
    run = analyse(small, method_name="general_adjustment.cqc")
    assert run.refute("random_common_cause", num_simulations=2).new_effect != run.estimate.value


def test_copies_of_a_row_share_a_fold_in_the_bootstrap(sound, monkeypatch):
    seen, fit = [], CQCLearner.fit

    def record(self, Y, T, **arguments):
        seen.append((np.asarray(Y), arguments["groups"]))
        return fit(self, Y, T, **arguments)

    monkeypatch.setattr(CQCLearner, "fit", record)
    sound.refute("bootstrap_refuter", num_simulations=2)
    outcomes, groups = seen[0]
    np.testing.assert_array_equal(outcomes[:, None] == outcomes, groups[:, None] == groups)


def test_the_default_placebo_on_a_float_treatment_names_the_remedy(small, analyse):
    with pytest.raises(ValueError, match="placebo_type='permute'"):
        analyse(small.astype({"t": float})).refute("placebo_treatment_refuter", num_simulations=2)


def test_a_linear_confounder_of_the_treatment_names_the_remedy(sound):
    with pytest.raises(ValueError, match="'binary_flip'"):
        sound.refute(
            "add_unobserved_common_cause",
            confounders_effect_on_treatment="linear",
            effect_strength_on_treatment=0.1,
            effect_strength_on_outcome=0.1,
        )
