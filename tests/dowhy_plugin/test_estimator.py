"""DoWhy's contract with an estimator."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from dowhy.causal_estimator import estimate_effect
from econml.inference import BootstrapInference
from scipy import stats
from scipy.special import expit
from sklearn.exceptions import NotFittedError

from econml_cqc import CQCEstimator, CQCLearner
from econml_cqc.exceptions import CQCWarning


class TestValue:
    def test_at_a_quantile(self, large, analyse):
        value = analyse(large, params={"quantile": 0.8}).estimate.value
        assert value == pytest.approx(1.5 + (5**0.5 - 2**0.5) * stats.norm.ppf(0.8), abs=0.15)

    def test_at_an_untreated_outcome(self, large, analyse):
        value = analyse(large, params={"y0": 2}).estimate.value
        assert value == pytest.approx(2 + 2.5**0.5 * 1.5 - 2, abs=0.2)

    def test_rows_of_weight_zero_may_hold_anything(self, small, analyse, sound):
        junk = small.head(5).assign(x=np.nan, t=7, weight=0.0)
        data = pd.concat([small.assign(weight=1.0), junk], ignore_index=True)
        run = analyse(data, params={"fit_params": {"sample_weight": "weight"}})
        assert run.estimate.value == pytest.approx(sound.estimate.value)
        assert "all 600 rows" in str(run.estimate)

    def test_weights_and_groups_are_columns(self, small, analyse):
        data = small.assign(weight=0.2 + 2 * small["x"], school=np.arange(len(small)) // 5)
        run = analyse(data, params={"fit_params": {"sample_weight": "weight", "groups": "school"}})
        X, weight = data[["x"]], data["weight"]
        direct = CQCLearner(random_state=0).fit(
            data["y"], data["t"], X=X, W=data[["w"]], sample_weight=weight, groups=data["school"]
        )
        assert run.estimate.value == pytest.approx(np.average(direct.effect(X), weights=weight))


class TestTargetUnits:
    """The effect varies with w, which g cannot see; `gain` is each row's true effect."""

    @pytest.mark.parametrize("modifiers", [(), ("x",)])
    @pytest.mark.parametrize(
        ("units", "rows"),
        [("att", "t == 1"), ("atc", "t == 0"), (lambda data: data["w"] > 0.3, "w > 0.3")],
        ids=["att", "atc", "function"],
    )
    def test_population(self, large, analyse, modifiers, units, rows):
        truth = large.query(rows)["gain"].mean()
        assert abs(truth - large["gain"].mean()) > 0.35
        run = analyse(large, modifiers=modifiers, target_units=units)
        assert run.estimate.value == pytest.approx(truth, abs=0.15)

    def test_a_frame_gives_values_of_the_modifiers(self, small, analyse, sound):
        frame = pd.DataFrame({"x": [0.1, 0.2]})
        run = analyse(small, target_units=frame)
        assert run.estimate.value == pytest.approx(sound.learner.effect(frame).mean())

    def test_a_selection_on_a_mediator_warns(self, small, analyse):
        data = small.assign(later=small["t"] + small["x"])
        with pytest.warns(CQCWarning, match="not adjusted for"):
            analyse(data, modifiers=(), target_units=lambda data: data["later"].between(0.7, 1.8))

    @pytest.mark.parametrize(
        ("units", "message"),
        [
            ("everyone", "'everyone' is unknown"),
            ([True, False], "a list is unknown"),
            (lambda data: data["y"] > 0, "selects on 'y'"),
            (lambda data: data["t"] == 1, "selects on 't'.*'att'"),
            (lambda data: data["x"], "True or False"),
            (lambda data: data["x"].sort_values() > 0.5, "in their order"),
            (lambda data: data["x"] > 2, "no rows"),
            (pd.DataFrame({"w": [0.0]}), r"lacks the columns \['x'\]"),
        ],
    )
    def test_refusals(self, small, analyse, units, message):
        with pytest.raises(ValueError, match=message):
            analyse(small, target_units=units)

    def test_a_frame_needs_modifiers(self, small, analyse):
        with pytest.raises(ValueError, match="there are none"):
            analyse(small, modifiers=(), target_units=small.head())


class TestArms:
    @pytest.mark.filterwarnings("error")
    @pytest.mark.parametrize(
        ("labels", "dtype"),
        [((False, True), bool), ((0, 1), float), (("untreated", "treated"), "category")],
    )
    def test_labels_change_nothing(self, small, analyse, sound, labels, dtype):
        data = small.assign(t=small["t"].map(dict(enumerate(labels))).astype(dtype))
        arms = {"control_value": labels[0], "treatment_value": labels[1]}
        run = analyse(data, **(arms if dtype == "category" else {}))
        assert run.estimate.value == pytest.approx(sound.estimate.value)

    def test_the_treated_are_those_with_treatment_value(self, large, analyse):
        run = analyse(large, control_value=1, treatment_value=0, target_units="att")
        assert run.estimate.value == pytest.approx(-large.query("t == 0")["gain"].mean(), abs=0.15)

    def test_two_of_three_arms(self, analyse):
        rng = np.random.default_rng(0)
        w = rng.standard_normal(3000)
        t = (rng.random((2, 3000)) < expit(w)).sum(axis=0)
        data = pd.DataFrame({"w": w, "t": t, "y": w + t**2 + rng.standard_normal(3000)})
        run = analyse(data, modifiers=(), control_value=1, treatment_value=2)
        assert run.estimate.value == pytest.approx(3, abs=0.2)

    @pytest.mark.parametrize(
        ("column", "options", "message"),
        [
            (lambda d: d["t"].map({0: "no", 1: "yes"}), {}, r"control_value=0.*\['no', 'yes'\]"),
            (lambda d: d["t"], {"treatment_value": 0}, "both 0"),
            (lambda d: 10 + d["earlier"], {}, "continuous.*control_value=0 is not among"),
            (lambda d: 0 * d["t"], {}, "single arm"),
        ],
    )
    def test_refusals(self, small, analyse, column, options, message):
        with pytest.raises(ValueError, match=message):
            analyse(small.assign(t=column), **options)


class TestInference:
    def test_comes_from_the_learner_with_no_refit(self, small, analyse, no_refits):
        run = analyse(
            small, params={"quantile": 0.1}, confidence_intervals=True, test_significance=True
        )
        no_refits()
        estimate, X = run.estimate, small[["x"]]
        expected = run.learner.ate_interval(X, quantile=0.1, alpha=0.2)
        assert estimate.get_confidence_intervals(0.8) == pytest.approx(expected)
        error = estimate.get_standard_error()
        lower, upper = estimate.get_confidence_intervals()
        assert (upper - lower) / 2 == pytest.approx(1.96 * error, rel=0.01)
        p_value = estimate.test_stat_significance()["p_value"]
        assert np.abs(estimate.get_confidence_intervals(1 - p_value)).min() < 1e-6 * error
        assert "95.0% confidence interval" in str(estimate) and "p-value" in str(estimate)

    def test_dowhys_bootstrap_keeps_the_weights_and_the_arms(self, small, analyse):
        ignored = small.assign(y=small["y"] + 50 * small["t"], weight=0.0)
        data = pd.concat([small.assign(weight=1.0), ignored], ignore_index=True)
        run = analyse(
            data.assign(t=data["t"] + 5),
            params={"fit_params": {"sample_weight": "weight"}},
            control_value=5,
            treatment_value=6,
        )
        bounds = run.estimate.get_confidence_intervals(method="bootstrap", num_simulations=2)
        assert bounds == pytest.approx([run.estimate.value] * 2, abs=1)
        assert run.estimate.test_stat_significance("bootstrap", num_null_simulations=1)

    def test_a_model_with_no_intervals_names_the_remedy(self, small, analyse):
        run = analyse(small, init={"model_final": "boosting"})
        run.estimate.interpret()
        with pytest.raises(ValueError, match="bootstrap"):
            run.estimate.get_confidence_intervals()

    def test_the_learners_bootstrap_follows_a_new_population(self, small, analyse):
        params = {"fit_params": {"inference": BootstrapInference(n_bootstrap_samples=2)}}
        run = analyse(small, modifiers=(), params=params)
        again = partial(
            run.model.estimate_effect, run.estimand, "backdoor.cqc", fit_estimator=False
        )
        assert again(target_units="att").get_standard_error() > 0
        with pytest.raises(ValueError, match="method='bootstrap'"):
            again(target_units=lambda data: data["w"] > 0)

    def test_an_unknown_method_is_refused(self, sound):
        with pytest.raises(ValueError, match="'exact' is unknown"):
            sound.estimate.get_confidence_intervals(method="exact")


class TestReuse:
    def again(self, run, **options):
        return run.model.estimate_effect(
            run.estimand, method_name="backdoor.cqc", fit_estimator=False, **options
        )

    def test_the_same_question_shares_the_estimator(self, small, analyse, no_refits):
        run = analyse(small, params={"quantile": 0.25})
        no_refits()
        second = self.again(run, method_params={"quantile": 0.75})
        assert second.estimator is run.estimate.estimator is run.model.get_estimator("backdoor.cqc")
        assert second.value == run.estimate.value
        assert "0.25 quantile" in str(second)  # DoWhy withholds the new query; the print says so

    def test_a_new_target_leaves_the_earlier_estimate_alone(self, small, analyse, no_refits):
        run, treated = analyse(small), analyse(small, target_units="att")
        before = run.estimate.get_confidence_intervals(), str(run.estimate)
        no_refits()
        assert self.again(run, target_units="att").value == pytest.approx(treated.estimate.value)
        assert (run.estimate.get_confidence_intervals(), str(run.estimate)) == before
        assert run.learner.population == "all"

    def test_swapped_arms_keep_their_meaning(self, large, analyse):
        swapped = self.again(analyse(large), control_value=1, treatment_value=0, target_units="att")
        assert swapped.value == pytest.approx(-large.query("t == 0")["gain"].mean(), abs=0.15)

    def test_the_functional_api(self, small, sound):
        estimator = CQCEstimator(sound.model.identify_effect(), init_params={"random_state": 0})
        with pytest.raises(NotFittedError):
            estimator.estimate_effect(small)
        estimate = estimate_effect(
            small, "t", "y", "backdoor", estimator, effect_modifiers=["x"], method_params={}
        )
        assert estimate.value == sound.estimate.value
        new = small.head(5)
        assert estimator.estimate_effect(new).value == pytest.approx(sound.learner.ate(new[["x"]]))
        assert estimator.fit(small, ["x"]).estimate_effect().value == sound.estimate.value

    def test_a_later_method_does_not_change_the_estimand(self, small, analyse):
        run = analyse(small)
        run.estimand.set_identifier_method("iv")
        assert "Estimand name: backdoor" in str(run.estimate)
        assert run.refute("cqc_placebo_refuter", num_simulations=2).refutation_result


class TestReadings:
    def test_conditional_effects_by_category_and_confounder(self, large, analyse):
        data = large.assign(band=np.where(large["x"] > 0.5, "high", "low"))
        estimate = analyse(data, modifiers=("band", "w")).estimate
        assert len(estimate.conditional_estimates) == 10
        by_band = estimate.estimate_conditional_effects("band")
        np.testing.assert_allclose(by_band, data.groupby("band")["gain"].mean(), atol=0.15)
        by_w = estimate.estimate_conditional_effects(["w"], num_quantiles=2)
        truth = data.groupby(pd.qcut(data["w"], 2), observed=True)["gain"].mean()
        np.testing.assert_allclose(by_w, truth, atol=0.15)

    def test_conditional_effects_need_a_fitted_modifier(self, sound):
        with pytest.raises(ValueError, match="varies with nothing else"):
            sound.estimate.estimate_conditional_effects(["w"])

    @pytest.mark.parametrize("query", [{}, {"quantile": 0.7}, {"y0": 0.5}])
    def test_effect_strength(self, small, analyse, query):
        estimate = analyse(small, params=query, evaluate_effect_strength=True).estimate
        untreated, treated = (small["y"][small["t"] == arm] for arm in (0, 1))
        if "y0" in query:
            naive = np.quantile(treated, np.mean(untreated <= 0.5), method="inverted_cdf") - 0.5
        elif query:
            upper, lower = (
                np.quantile(y, 0.7, method="inverted_cdf") for y in (treated, untreated)
            )
            naive = upper - lower
        else:
            naive = treated.mean() - untreated.mean()
        assert estimate.effect_strength["fraction-effect"] == pytest.approx(estimate.value / naive)

    def test_the_print_is_short(self, small, analyse):
        text = str(analyse(small, modifiers=("x", "w", "earlier")).estimate)
        assert len(text.splitlines()) < 35
        assert "keeps ranks" in text and "t = 1 against 0" in text

    def test_interpret_gives_sentences_and_a_plot(self, sound, capsys):
        from matplotlib import pyplot

        sound.estimate.interpret(plot=False)
        text = " ".join(capsys.readouterr().out.split())
        assert f"average effect on y is {sound.estimate.value:.3g} (95% interval" in text
        assert "keeps ranks" in text and not pyplot.get_fignums()
        sound.estimate.interpret()
        assert pyplot.gca().get_ylabel() == "Effect on y"

    def test_the_data_is_left_alone(self, small, analyse):
        data = small.copy()
        run = analyse(data)
        run.refute("cqc_planted_effect_refuter", num_simulations=2)
        pd.testing.assert_frame_equal(data, small)


@pytest.mark.parametrize("method", ["backdoor.cqc", "backdoor.econml_cqc.CQCEstimator"])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"params": {"quantiles": 0.5}}, "unknown parameter 'quantiles'"),
        ({"params": {"cv": 3}}, "'cv'. Put it inside init_params"),
        ({"init": {"folds": 3}}, "init_params has the unknown parameter 'folds'"),
        ({"init": {"quantile": 0.5}}, "go beside it"),
        ({"init": {"population": "treated"}}, "target_units='att'"),
        ({"params": {"fit_params": {"weights": "x"}}}, "fit_params has the unknown"),
        ({"params": {"fit_params": {"groups": np.arange(600)}}}, "column name"),
        ({"params": {"fit_params": {"groups": "school"}}}, "'school' names 0 columns"),
        ({"params": {"y0": 0, "quantile": 0.5}}, "at most one"),
        ({"params": {"y0": [0, 1]}}, "one finite number"),
        ({"params": {"quantile": 50}}, "between 0 and 1"),
        ({"params": {"confidence_level": 95}}, "between 0 and 1"),
    ],
)
def test_bad_parameters_are_refused(small, analyse, method, options, message):
    with pytest.raises(ValueError, match=message):
        analyse(small, method_name=method, **options)
