"""What does job training do to earnings, when many earn nothing either way?

The National Supported Work experiment assigned 445 men at random (`nsw_mixtape` in the
`causaldata` package). The outcome is their earnings in 1978, in dollars.

    python examples/gallery/job_training.py [--quick] [--output DIR]
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from causaldata import nsw_mixtape

from econml_cqc import CQCLearner
from econml_cqc.plotting import plot_effect

CONTROLS = ["age", "educ", "black", "hisp", "marr", "nodegree", "re74", "re75"]
LEVELS = np.array([0.1, 0.3, 0.5, 0.7, 0.9])


def run(quick, output):
    data = nsw_mixtape.load_pandas().data.rename(columns={"re78": "earnings", "treat": "trained"})
    zeros = (data.earnings == 0).groupby(data.trained).mean()
    print(f"Earning nothing: {zeros[0]:.0%} of the untrained, {zeros[1]:.0%} of the trained")

    # With so few rows, averaging over several splits into folds steadies the fit.
    learner = CQCLearner(mc_iters=1 if quick else 5, random_state=0)
    learner.fit(data.earnings, data.trained, W=data[CONTROLS])

    lower, upper = learner.effect_interval(quantile=LEVELS)
    table = {
        "quantile": LEVELS,
        "untrained": learner.untreated_quantile(quantile=LEVELS),
        "effect": learner.effect(quantile=LEVELS),
        "2.5%": lower,
        "97.5%": upper,
    }
    dollars = dict.fromkeys(list(table)[1:], "{:,.0f}".format)
    print("\nEffect of training on earnings, in dollars")
    print(pd.DataFrame(table).to_string(index=False, formatters=dollars))

    means = data.groupby("trained").earnings.mean()
    print(
        f"\nAverage effect: {learner.ate():,.0f}; difference in means: {means[1] - means[0]:,.0f}"
    )
    print(
        f"Effect at y0 = 0: {learner.effect(y0=0)[0]:,.0f}. Zero is a tie that spans many ranks, "
        "and y0=0 asks at the\ntop one. It is not the gain of everyone who would have earned "
        "nothing: ask by quantile for the rest."
        "\nAll these compare distributions. They are one man's gain only if training keeps ranks."
    )

    by_rank, by_pay = plt.subplots(1, 2, figsize=(11, 4.4), sharey=True, layout="constrained")[1]
    plot_effect(learner, quantile=np.linspace(0.05, 0.95, 91), units="$", ax=by_rank)
    plot_effect(learner, units="$", ax=by_pay)
    by_rank.axvspan(0.05, zeros[0], color="0.92", zorder=0)
    place = {"transform": by_rank.get_xaxis_transform(), "ha": "center", "va": "top"}
    by_rank.text((0.05 + zeros[0]) / 2, 0.97, "earn nothing\nif untrained", **place)
    by_rank.set_title("By rank: the zeros are spread out")
    by_pay.set_title("By earnings: the zeros are one point")
    plt.savefig(output / "job_training.png", dpi=120)
    plt.close()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="one split into folds, not five")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for plots")
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    run(arguments.quick, arguments.output)
