"""Did laws that widen the right to self-defence change homicide rates?

Between 2006 and 2010, 21 states had their first full year under a "castle doctrine" law (`castle`
in the `causaldata` package, from Cheng and Hoekstra, 2013). The outcome is the log of a state's
homicide rate. Four of the five cohorts have under five states, so they have to be pooled.

    python examples/gallery/castle_doctrine.py [--quick] [--output DIR]
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
from causaldata import castle

from econml_cqc import CQCEventStudy
from econml_cqc.plotting import plot_event_study

LEVELS = [0.25, 0.5, 0.75]


def run(quick, output):
    data = castle.load_pandas().data.rename(columns={"l_homicide": "log_homicide_rate"})
    first_year = data.year.where(data.post == 1).groupby(data.sid).transform("min")
    fit = CQCEventStudy(random_state=0)
    fit.fit(data.log_homicide_rate, cohort=first_year, time=data.year, groups=data.sid)

    shown = ["effect", "lower", "upper"]
    means = fit.event_table().set_index("event_time").query("clusters >= 5")
    print(f"Effect on the mean, {means.columns.name}, where five states are seen")
    print(means[[*shown, "clusters"]].rename_axis(columns=None).round(3).to_string())
    print("overall", *fit.effect_table()[shown].round(3).iloc[0])
    print("\nOverall effect by quantile")
    table = fit.effect_table(quantile=LEVELS).set_index("quantile")[shown]
    print(table.rename_axis(columns=None).round(3).to_string())
    print("These compare distributions. They are one state's effect only if ranks are kept.")
    print(fit.test_hypothesis("no_pre_trend"))

    left, right = plt.subplots(1, 2, figsize=(12.5, 5), layout="constrained")[1]
    plot_event_study(fit, ax=left)
    plot_event_study(fit, quantile=0.5 if quick else LEVELS, ax=right)
    plt.savefig(output / "castle_doctrine.png", dpi=100)
    plt.close()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="draw one quantile, not three")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for plots")
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    run(arguments.quick, arguments.output)
