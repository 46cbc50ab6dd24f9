"""`fit_dataset` on Parquet files beside `fit` in memory: time, memory, error and coverage.

Each size runs in a process of its own, after a warm-up. Ray is kept on this machine. `nodes` starts
two Ray nodes, which makes a DNS look-up: run it in a network namespace that has only loopback.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import threading
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit, ndtri
from study import header, row

COLUMNS = {"Y": "y", "T": "t", "X": ["a", "b"], "W": ["w"]}
FILE_ROWS, WARM_UP_ROWS, POINTS = 1_000_000, 200_000, 500
OBJECT_STORE = 10**9
SPREAD = np.hypot(0.7, 1)
"""Of the untreated outcome, given X."""


def true_effect(X, y0):
    return np.logaddexp(0, y0) / 2 + np.sin(2 * np.pi * X["b"].to_numpy()) / 2


def simulate(n, seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"a": rng.random(n), "b": rng.random(n), "w": rng.normal(size=n)})
    frame["t"] = (rng.random(n) < expit(0.8 * frame.w + frame.a - 0.5)).astype("int8")
    untreated = frame.a + 0.7 * frame.w + rng.normal(size=n)
    return frame.assign(y=untreated + frame.t * true_effect(frame, untreated))


def write(folder, n, seed=0):
    """Files that an earlier run left in the folder are used again."""
    folder.mkdir(parents=True, exist_ok=True)
    files = []
    for k, start in enumerate(range(0, n, FILE_ROWS)):
        size = min(FILE_ROWS, n - start)
        files.append(folder / f"{seed}-{k:04}-{size}.parquet")
        if not files[-1].exists():
            part = simulate(size, [seed, k])
            part.to_parquet(files[-1], row_group_size=2**17, use_dictionary=False)
    return files


def start_ray():
    import ray

    ray.init("local", include_dashboard=False, object_store_memory=OBJECT_STORE)


def record_passes():
    """For each pass from now on: its name, tasks, seconds, and bytes out and back for a task."""
    import cloudpickle

    from econml_cqc._rows.runners import Runner

    passes = []

    def recorded(method):
        def run(runner, operation, tasks, label):
            start = time.perf_counter()
            result = method(runner, operation, tasks, label)
            seconds = time.perf_counter() - start
            out, back = (len(cloudpickle.dumps(sent)) for sent in (operation, result))
            # Each task's sums are as large as their total.
            back = back / len(tasks) if isinstance(result, list) else back
            passes.append([label, len(tasks), seconds, out, back])
            return result

        return run

    for kind in Runner.__subclasses__():
        kind.map, kind.total = recorded(kind.map), recorded(kind.total)
    return passes


def accuracy(learner, seed=0):
    """At fresh points: the mean absolute error, the coverage and the mean width."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.random((POINTS, 2)), columns=COLUMNS["X"])
    level = rng.uniform(0.05, 0.95, POINTS)
    y0 = X.a.to_numpy() + SPREAD * ndtri(level)
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    mean = weights @ true_effect(X, X.a.to_numpy() + SPREAD * nodes[:, None]) / weights.sum()
    found = {}
    for name, query, truth in (
        ("y0", {"y0": y0}, true_effect(X, y0)),
        ("quantile", {"quantile": level}, true_effect(X, y0)),
        ("mean", {}, mean),
    ):
        lower, upper = learner.effect_interval(X, **query)
        error = np.abs(learner.effect(X, **query) - truth)
        found[name] = [
            error.mean(),
            np.mean((lower <= truth) & (truth <= upper)),
            np.mean(upper - lower),
        ]
    return found


class Usage:
    """The CPU time of this process and Ray's, and the most that Ray's hold, between two lines."""

    def __enter__(self):
        import ray  # noqa: F401 - it ships psutil

        import psutil  # isort: skip

        self.process, self.cpu, self.others, self.largest = psutil.Process(), {}, 0, 0
        self.gone, self.done = psutil.Error, threading.Event()
        self._look()
        self.start, self.before = time.perf_counter(), sum(self.cpu.values())
        self.watcher = threading.Thread(target=self._watch)
        self.watcher.start()
        return self

    def __exit__(self, *_):
        self.seconds = time.perf_counter() - self.start
        self.done.set()
        self.watcher.join()
        self._look()
        self.cpu_seconds = sum(self.cpu.values()) - self.before

    def _watch(self):
        while not self.done.wait(1):
            self._look()

    def _look(self):
        held = [0]
        for process in [self.process, *self.process.children(recursive=True)]:
            try:
                self.cpu[process.pid] = sum(process.cpu_times()[:2])
                held += [process.memory_info().rss] * (process is not self.process)
            except self.gone:
                continue
        self.others, self.largest = max(self.others, sum(held)), max(self.largest, *held)


def measure(place, n, folder):
    from econml_cqc import CQCLearner

    learner, passes = CQCLearner(random_state=0), []
    files, warm_up = write(folder, n), write(folder, WARM_UP_ROWS)
    if place == "memory":
        for frame in (pd.read_parquet(warm_up), pd.read_parquet(files)):
            with Usage() as usage:
                learner.fit(**{argument: frame[name] for argument, name in COLUMNS.items()})
    else:
        if place == "ray":
            start_ray()
        learner.fit_dataset(warm_up, **COLUMNS, sample_rows=WARM_UP_ROWS // 4)
        passes = record_passes()
        with Usage() as usage:
            learner.set_params(verbose=1).fit_dataset(files, **COLUMNS)
    return {
        "seconds": usage.seconds,
        "cpu": usage.cpu_seconds,
        "driver": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024,
        "largest": usage.largest,
        "others": usage.others,
        "passes": passes,
        "warnings": learner.warnings_,
        "accuracy": accuracy(learner),
    }


def scale(options, folder):
    folder = options.keep or folder
    write(folder, max(options.memory + options.threads + options.ray))
    header(
        *("rows", "on", "time", "CPU time", "a row", "CPU, a row", "driver", "largest worker"),
        *("all of Ray", "error at y0, a quantile, the mean", "coverage", "width"),
    )
    passes = {}
    for place in ("memory", "threads", "ray"):
        for n in getattr(options, place):
            command = [sys.executable, __file__, "--one", place, str(n), str(folder)]
            done = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True)
            found = json.loads(done.stdout.splitlines()[-1])
            times, scores = (found["seconds"], found["cpu"]), found["accuracy"].values()
            row(
                *(f"{n:,}", place, *(f"{t:.0f} s" for t in times)),
                *(f"{t / n * 1e6:.1f} µs" for t in times),
                *(f"{found[name] / 1e9:.1f} GB" for name in ("driver", "largest", "others")),
                *summarised(list(scores)),
                *found["warnings"],
            )
            passes[place, n] = found["passes"]
    header("rows", "pass", "tasks", "time", "to each task", "from each task")
    for (_, n), own in passes.items():
        for name, tasks, seconds, *sizes in own:
            row(f"{n:,}", name, tasks, f"{seconds:.1f} s", *(f"{b / 1e3:,.0f} kB" for b in sizes))


def summarised(scores):
    """`accuracy`'s errors, coverages and widths, as three cells of a table."""
    forms = zip(np.transpose(scores), (".4f", ".1%", ".3f"), strict=True)
    return [", ".join(format(value, form) for value in own) for own, form in forms]


def coverage(options, folder):
    """With a sample far smaller than the default, so that any bias it leaves would show."""
    from econml_cqc import CQCLearner

    found = {"fit": [], "fit_dataset": []}
    for seed in range(options.runs):
        files = write(folder / "rows", 300_000, seed)
        frame, learner = pd.read_parquet(files), CQCLearner(random_state=seed)
        learner.fit(**{argument: frame[name] for argument, name in COLUMNS.items()})
        found["fit"].append(list(accuracy(learner, seed).values()))
        learner.fit_dataset(files, **COLUMNS, sample_rows=10_000)
        found["fit_dataset"].append(list(accuracy(learner, seed).values()))
    header("call", "error at y0, a quantile, the mean", "coverage", "width")
    for call, runs in found.items():
        row(call, *summarised(np.mean(runs, axis=0)))


def wide(options, folder):
    """`ten_dim` on Ray, beside a fit in memory to its first million rows."""
    folder = options.keep or folder
    folder.mkdir(exist_ok=True)
    command = [sys.executable, __file__, "--one", "wide", str(max(options.ray)), str(folder)]
    subprocess.run(command, check=True)


def measure_wide(n, folder):
    from econml_cqc import CQCLearner, datasets

    names = [f"x{j}" for j in range(10)]
    problem, files = datasets.make("ten_dim", POINTS, random_state=0), []
    for k in range(n // WARM_UP_ROWS):
        files.append(folder / f"ten_dim-{k:04}.parquet")
        if not files[-1].exists():
            X, untreated = problem.test_points(WARM_UP_ROWS, random_state=k + 1)
            arm = np.random.default_rng([k, 1]).random(len(X)) < problem.propensity(X)
            outcome = np.where(arm, problem.comparator(X, untreated), untreated)
            frame = pd.DataFrame(X, columns=names).assign(y=outcome, t=arm)
            frame.to_parquet(files[-1], use_dictionary=False)
    learner, y0 = CQCLearner(random_state=0), np.zeros(POINTS)

    def report(place, n_rows, usage):
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
        error = learner.comparator(problem.X, y0=y0) - problem.comparator(problem.X, y0=y0)
        row(
            *(f"{n_rows:,}", place),
            *(f"{t / n_rows * 1e6:.1f} µs" for t in (usage.seconds, usage.cpu_seconds)),
            *(f"{peak / 1e9:.2f} GB", f"{np.abs(error).mean():.4f}"),
            learner.diagnostics_.distribution_models[0],
        )

    start_ray()
    passes = record_passes()
    with Usage() as usage:
        learner.set_params(verbose=1).fit_dataset(files, Y="y", T="t", X=names)
    header("rows", "on", "a row", "CPU, a row", "driver's peak so far", "error at y0 = 0", "model")
    report("ray", n, usage)
    frame = pd.read_parquet(files[: FILE_ROWS // WARM_UP_ROWS])
    with Usage() as usage:
        learner.set_params(verbose=0).fit(frame.y, frame.t, X=frame[names])
    report("memory", len(frame), usage)
    header("pass", "time", "to each task", "from each task")
    for name, _, seconds, *sizes in passes:
        row(name, f"{seconds:.1f} s", *(f"{size / 1e3:,.0f} kB" for size in sizes))


def nodes(options, folder):
    """Two nodes with a core each, and then the first alone."""
    import ray
    from ray.cluster_utils import Cluster
    from sklearn.linear_model import LogisticRegression

    from econml_cqc import CQCLearner

    log = folder / "nodes.log"

    class Logged(LogisticRegression):
        def predict_proba(self, X):
            if ray.get_runtime_context().worker.mode == ray.WORKER_MODE:
                with log.open("a") as lines:
                    print(ray.get_runtime_context().get_node_id()[:8], len(X), file=lines)
            return super().predict_proba(X)

    files = write(folder / "rows", 2_000_000)
    node = {"num_cpus": 1, "object_store_memory": OBJECT_STORE // 2}
    cluster = Cluster(True, head_node_args=node | {"include_dashboard": False})
    try:
        second, results = cluster.add_node(**node), []
        ray.init(cluster.address)
        header("nodes", "rows scored on each, over all passes")
        for count in (2, 1):
            learner = CQCLearner(model_propensity=Logged(), random_state=0)
            results.append(accuracy(learner.fit_dataset(files, **COLUMNS)))
            scored = pd.read_csv(log, sep=" ", header=None, dtype={0: str}).groupby(0)[1].sum()
            row(count, ", ".join(f"{rows:,}" for rows in scored))
            log.unlink()
            if count == 2:
                cluster.remove_node(second)
        print("\nThe same answers:", results[0] == results[1])
    finally:
        ray.shutdown()
        cluster.shutdown()


def main():
    parts = {"scale": scale, "coverage": coverage, "wide": wide, "nodes": nodes}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=parts, default="scale")
    sizes = {"type": int, "nargs": "*", "help": f"multiples of {FILE_ROWS:,} rows"}
    parser.add_argument("--memory", default=[1_000_000, 5_000_000], **sizes)
    parser.add_argument("--threads", default=[5_000_000], **sizes)
    parser.add_argument("--ray", default=[5_000_000, 20_000_000], **sizes)
    parser.add_argument("--keep", type=Path, help="a folder in which to keep the files for reruns")
    parser.add_argument("--runs", type=int, default=40)
    parser.add_argument("--one", nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if options.one:
        place, n, folder = options.one
        if place == "wide":
            measure_wide(int(n), Path(folder))
        else:
            print(json.dumps(measure(place, int(n), Path(folder))))
        return
    with tempfile.TemporaryDirectory() as folder:
        # These keep Ray on 127.0.0.1, and must precede its import.
        Path(folder, "ray_bootstrap_config.yaml").write_text("provider: {type: local}\n")
        os.environ.pop("RAY_ADDRESS", None)
        os.environ.update(
            HOME=folder, RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0", RAY_USAGE_STATS_ENABLED="0"
        )
        parts[options.part](options, Path(folder))


if __name__ == "__main__":
    main()
