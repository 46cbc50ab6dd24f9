"""The paper's employment analysis: earnings against age, by the shift-and-scale model.

The paper uses the data of Autor and Houseman (openICPSR 113761). If you have them, pass the Stata
or CSV file, with the columns wageadj1_8 (dollars), emp and age. Otherwise this runs on the NSW
job-training experiment, which is a different study with different results.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from figures import plot_effects

from econml_cqc import CQCLearner
from econml_cqc.recipes import paper_recipe

PUBLISHED = pd.DataFrame({"shift": [1.43, 0.032], "scale": [1.74, -0.017]}, ["intercept", "age"])


def load(path):
    """Earnings in thousands of dollars, the treatment and age; and the data's name."""
    if path is None:
        from causaldata import nsw_mixtape

        frame = nsw_mixtape.load_pandas().data[["re78", "treat", "age"]]
        source = "The NSW job-training experiment, not the paper's data"
    else:
        if not path.is_file():
            raise SystemExit(f"There is no file {path}. Pass the study's Stata or CSV file.")
        stata = path.suffix.lower() == ".dta"
        frame = pd.read_stata(path, convert_categoricals=False) if stata else pd.read_csv(path)
        wanted = ["wageadj1_8", "emp", "age"]
        if missing := [name for name in wanted if name not in frame]:
            raise SystemExit(f"{path} lacks {', '.join(missing)}. It needs {', '.join(wanted)}.")
        frame, source = frame[wanted].dropna(), f"The employment data in {path.name}"
    frame = frame.set_axis(["earnings", "treated", "age"], axis=1).astype(float)
    return frame.assign(earnings=frame.earnings / 1000), f"{source} ({len(frame):,} people)"


def analyse(output, path=None, steps=1000):
    people, source = load(path)
    print(source)
    learners = {
        "The paper's recipe": paper_recipe(
            learning_rate=(0.001, 0.01, 0.1), steps=steps, cross_fit=True, random_state=0
        ),
        'CQCLearner(model_final="linear")': CQCLearner(model_final="linear", random_state=0),
        "CQCLearner()": CQCLearner(random_state=0),
    }
    for learner in learners.values():
        learner.fit(people.earnings, people.treated.astype(int), X=people[["age"]], inference=None)

    linear = list(learners.items())[:2]
    tables = {name: learner.coefficients() for name, learner in linear}
    table = pd.concat({**tables, "Published, on the paper's data": PUBLISHED})
    table.to_csv(output / "employment.csv", float_format="%.4g")
    print(f"g = shift(age) + scale(age)·y0, in thousands of dollars:\n{table.round(3)}\n")

    ages = np.linspace(*people.age.quantile([0.02, 0.95]), 30)
    y0 = np.linspace(0, people.earnings[people.treated == 0].quantile(0.95), 40)
    grid = pd.DataFrame({"age": ages})
    effects = {name: learner.effect(grid, y0=y0[None]) for name, learner in learners.items()}
    title = (
        f"{source}.\n"
        "The effect compares distributions: it is one person's only if treatment keeps ranks."
    )
    plot_effects(effects, ages, y0, "$1,000", title, output / "employment.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", type=Path, help="the study's Stata or CSV file")
    parser.add_argument("--output", type=Path, default=Path("output/paper"), metavar="DIR")
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    analyse(arguments.output, arguments.data)
