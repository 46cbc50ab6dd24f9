"""Does smoking less add weight, and for whom?

The NHEFS followed smokers from 1971 to 1982 (Hernán and Robins, Causal Inference: What If). The
dose is the change in cigarettes a day, among those who smoked at most 25 at first. Three quarters
of the changes are multiples of 5. The outcome is the change in weight, in kilograms.

    python examples/gallery/cutting_down.py [--quick] [--output DIR]
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from causaldata import nhefs_complete

from econml_cqc import CQCDose, CQCShift
from econml_cqc.plotting import plot_dose_response, plot_effect

NAMES = {
    "wt82_71": "weight_gain",
    "smkintensity82_71": "change_in_cigarettes",
    "smokeintensity": "cigarettes_1971",
}
CONTROLS = [
    *("sex", "race", "age", "education", "exercise", "active"),
    *("wt71", "cigarettes_1971", "smokeyrs"),
]
LEVELS = [0.1, 0.5, 0.9]


def five_fewer(change, covariates):
    """For those who smoked more in 1982 than before. Anyone could have kept to the old amount."""
    return np.where(change >= 5, change - 5, change)


def run(quick, output):
    data = nhefs_complete.load_pandas().data.rename(columns=NAMES).query("cigarettes_1971 <= 25")
    rows = {"Y": data.weight_gain, "T": data.change_in_cigarettes, "W": data[CONTROLS]}
    settings = {"random_state": 0, "mc_iters": 1 if quick else "auto"}
    print(f"{len(data):,} smokers, with {data.change_in_cigarettes.nunique()} different changes")

    curve = CQCDose(**settings).fit(**rows)
    print("\nMean weight gain if everyone made the same change")
    print(curve.dose_table([-10, 0, 10]).round(2).to_string(index=False))
    print("\nA large cut is not open to those who smoked little")
    print(curve.overlap_table().round(2).to_string(index=False))

    shift = CQCShift(five_fewer, **settings).fit(**rows)
    print("\nEffect of five fewer a day among those who came to smoke more, on everyone")
    print(shift.effect_table(quantile=LEVELS).round(2).to_string(index=False))
    print(f"On the mean: {shift.ate_[0]:.2f} (standard error {shift.ate_stderr_[0]:.2f})")
    print(shift.overlap().round(2).to_string())
    print("These compare distributions. They are one smoker's effect only if ranks are kept.")

    left, right = plt.subplots(1, 2, figsize=(12, 4.8), layout="constrained")[1]
    plot_dose_response(curve, quantile=LEVELS, units="kg", ax=left)
    plot_effect(shift, quantile=np.linspace(0.05, 0.95, 19), units="kg", ax=right)
    right.set_title("Effect if those who smoked more had five fewer a day")
    plt.savefig(output / "cutting_down.png", dpi=100)
    plt.close()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="one split into folds")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for plots")
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    run(arguments.quick, arguments.output)
