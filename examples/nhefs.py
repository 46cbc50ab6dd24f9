"""Does quitting smoking add the same weight for everyone? From a graph to verdicts.

The NHEFS followed 1,566 smokers from 1971 to 1982 (Hernán and Robins, Causal Inference: What If).
The treatment is quitting in between, and the outcome the change in weight, in kilograms. Those
who were not weighed again in 1982 are left out, and this analysis does not correct for that.

    python examples/nhefs.py [--quick] [--output DIR]
"""

import argparse
import textwrap
from pathlib import Path

import matplotlib.pyplot as plt
import networkx as nx
from causaldata import nhefs_complete
from dowhy import CausalModel

import econml_cqc  # noqa: F401  (lets DoWhy find "backdoor.cqc" and the cqc_* refuters)

NAMES = {
    "qsmk": "quit",
    "wt82_71": "weight_gain",
    "wt71": "weight_1971",
    "smokeintensity": "cigarettes_a_day",
    "smokeyrs": "years_smoked",
    "smkintensity82_71": "change_in_smoking",
    "ht": "height",
}
CONFOUNDERS = [
    *("sex", "race", "age", "education", "exercise", "active"),
    *("weight_1971", "cigarettes_a_day", "years_smoked"),
]


def build_model():
    data = nhefs_complete.load_pandas().data.rename(columns=NAMES)
    graph = nx.DiGraph([("quit", "weight_gain")])
    graph.add_edges_from((name, end) for name in CONFOUNDERS for end in ("quit", "weight_gain"))
    # A mediator: the graph keeps it out of the adjustment.
    nx.add_path(graph, ["quit", "change_in_smoking", "weight_gain"])
    return CausalModel(data[[*graph, "height"]], "quit", "weight_gain", graph=graph)


def heading(text):
    print(f"\n== {text} ==")


def save(path):
    plt.savefig(path, dpi=120)
    plt.close()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="few simulations: a smoke test")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for plots")
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)

    settings = {"random_state": 0}
    if arguments.quick:
        print("A smoke test: with so few folds and simulations, the verdicts mean little.")
        settings["cv"] = 2

    model = build_model()
    estimand = model.identify_effect()
    estimate = model.estimate_effect(
        estimand,
        method_name="backdoor.cqc",
        effect_modifiers=["age"],
        method_params={"init_params": settings},
    )
    heading("The effect of quitting on weight gain, in kilograms")
    estimate.interpret()
    save(arguments.output / "nhefs_effect.png")
    print(estimate.conditional_estimates.round(2).to_string())

    quitters = model.estimate_effect(
        estimand, method_name="backdoor.cqc", target_units="att", fit_estimator=False
    )
    lower, upper = quitters.get_confidence_intervals()
    print(f"Among those who quit: {quitters.value:.2f} (95% interval {lower:.2f} to {upper:.2f})")

    few = {"num_simulations": 2} if arguments.quick else {}
    checks = {
        "cqc_placebo_refuter": {},
        "cqc_planted_effect_refuter": {},
        "cqc_calibration_refuter": {},
        # Height was measured in 1971, before anyone quit.
        "cqc_negative_control_refuter": {"negative_outcome": "height"},
        "cqc_sensitivity": {},
    }
    for name, options in checks.items():
        heading(name)
        model.refute_estimate(estimand, estimate, name, random_seed=0, **few, **options).interpret()
        save(arguments.output / f"nhefs_{name.removeprefix('cqc_')}.png")

    # DoWhy's bootstrap adds noise to the covariates, which fails on category columns.
    checks = {
        "placebo_treatment_refuter": {"placebo_type": "permute"},
        "random_common_cause": {},
        "data_subset_refuter": {},
        "bootstrap_refuter": {"required_variables": ["weight_1971", "years_smoked"]},
    }
    heading("DoWhy's own refuters, which check the average alone")
    for name, options in list(checks.items())[: 1 if arguments.quick else None]:
        options = {"num_simulations": 20, **few, **options}
        refutation = model.refute_estimate(estimand, estimate, name, random_seed=0, **options)
        p_value = refutation.refutation_result["p_value"]
        print(f"{name:<27} new effect {refutation.new_effect:5.2f}   p = {p_value:.2f}")

    closing = "No check can prove that there is no hidden confounding: the sensitivity says how "
    closing += f"much would matter. The plots are in {arguments.output}/."
    print(f"\n{textwrap.fill(closing, 96)}")


if __name__ == "__main__":
    main()
