"""Rerun the paper's experiments, and draw its figures.

    python examples/paper/run.py            # 100 runs
    python examples/paper/run.py --quick    # 5 runs
    python examples/paper/run.py --smoke    # seconds: shows only that the code runs

Results are saved as they arrive, so the same command resumes where it stopped.
"""

import argparse
import json
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import colon
import employment
import pandas as pd
from experiments import DEFAULTS, FIGURES
from figures import plot_estimands, plot_sweeps, summarise
from joblib import Parallel, delayed
from methods import run_cells
from threadpoolctl import threadpool_limits
from tqdm import tqdm

EXTRAS = ("estimands", "employment", "colon")


def parse_arguments():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    size = parser.add_mutually_exclusive_group()
    size.add_argument("--runs", type=int, default=100, help="runs of each setting (default 100)")
    size.add_argument("--quick", action="store_const", dest="runs", const=5, help="5 runs")
    size.add_argument("--smoke", action="store_true", help="one tiny run of each method")
    parser.add_argument("--output", type=Path, default=Path("output/paper"), metavar="DIR")
    parser.add_argument("--jobs", type=int, default=-1, help="processes (default: every core)")
    names = [*FIGURES, *EXTRAS]
    parser.add_argument("--only", nargs="+", choices=names, default=names, help="these figures")
    parser.add_argument(
        "--methods",
        choices=["all", "paper", "defaults", "none"],
        default="all",
        help="fit only the paper's methods, only CQCLearner(), or just redraw saved results",
    )
    parser.add_argument("--employment-data", type=Path, metavar="FILE", help="see employment.py")
    arguments = parser.parse_args()
    if arguments.runs < 1 or arguments.jobs == 0:
        parser.error("--runs must be 1 or more, and --jobs must not be 0")
    return arguments


def shrink(panel):
    """The panel's first point, on a small sample with few steps."""

    def small(cell):
        changes = {"n": 1000 if isinstance(panel.measure, tuple) else 200, "gamma": 2}
        return cell.but(steps=10, rate=cell.rate and 0.1, **changes)

    curves = {label: [small(cells[0])] for label, cells in panel.curves.items()}
    measure = panel.measure if isinstance(panel.measure, str) else panel.measure[0]
    return replace(panel, xs=panel.xs[:1], curves=curves, measure=measure)


def read_results(path):
    records = []
    for line in path.read_text().splitlines() if path.exists() else []:
        try:
            records.append(json.loads(line))
        except json.JSONDecodeError:
            continue  # cut short by an interruption: that cell is run again
    return records


def run_task(run, cells):
    with threadpool_limits(1):
        return run_cells(run, cells)


def simulate(cells, runs, jobs, path):
    """Work run by run, so that the results are balanced whenever it is stopped."""
    done = {(record["cell"], record["run"]) for record in read_results(path)}
    tasks = defaultdict(list)
    for run in range(runs):
        for cell in cells:
            if (cell.key, run) not in done:
                tasks[run, cell.design, cell.n, cell.gamma].append(cell)
    if not tasks:
        return
    parallel = Parallel(jobs, return_as="generator_unordered")
    finished = parallel(delayed(run_task)(key[0], group) for key, group in tasks.items())
    with path.open("a") as file, tqdm(total=sum(map(len, tasks.values())), unit="fit") as bar:
        for records in finished:
            file.write("".join("\n" + json.dumps(record) for record in records))
            file.flush()
            bar.update(len(records))


def main():
    arguments = parse_arguments()
    output, runs, jobs = arguments.output, arguments.runs, arguments.jobs
    figures = {name: panels for name, panels in FIGURES.items() if name in arguments.only}
    if arguments.smoke:
        output, runs, jobs = output / "smoke", 1, 1
        figures = {name: [shrink(panels[0])] for name, panels in figures.items()}
    output.mkdir(parents=True, exist_ok=True)

    curves = [cs for panels in figures.values() for p in panels for cs in p.curves.values()]
    cells = list(dict.fromkeys(cell for curve in curves for cell in curve))
    records = []
    # Two files, so that the defaults can be run again alone after an upgrade.
    for group in ("paper", "defaults"):
        path = output / f"{group}.jsonl"
        if arguments.methods in ("all", group):
            own = [cell for cell in cells if (cell.method == DEFAULTS) == (group == "defaults")]
            simulate(own, runs, jobs, path)
        records += [record for record in read_results(path) if record["run"] < runs]

    if records:
        results = pd.DataFrame(records).drop_duplicates(["cell", "run"])
        for name, panels in figures.items():
            summary = summarise(name, panels, results)
            if len(summary):
                summary.to_csv(output / f"{name}.csv", index=False, float_format="%.4g")
                plot_sweeps(panels, summary, output / f"{name}.png")
    if "estimands" in arguments.only:
        plot_estimands(output / "estimands.png")
    steps = 10 if arguments.smoke else 1000
    if "employment" in arguments.only:
        employment.analyse(output, arguments.employment_data, steps)
    if "colon" in arguments.only and not arguments.smoke:
        try:
            colon.analyse(output, steps)
        except colon.MissingData as error:
            print(f"Skipped the colon trial. {error}")
    print(f"Figures and tables are in {output}")


if __name__ == "__main__":
    main()
