"""`CQCEventStudy` on a known truth: its coverage, the pre-trend test, its error and its speed.

There are six periods, and cohorts that start in 3, 4 and 6, or never; likelier early as w grows.
The untreated outcome is exp((0.5 + 0.05t)·u), where u is noise plus a unit's own level, which
depends on w and on its cohort. Treatment multiplies it by 1 + 0.1·(1 + event time)·(1 + x).

    python examples/benchmarks/staggered.py coverage --runs 100
"""

import time
from functools import cache

import numpy as np
import pandas as pd
from scipy.special import softmax
from study import arguments, header, repeat, row

from econml_cqc import CQCEventStudy, CQCLearner

LEVELS, XS = [0.25, 0.5, 0.75], [0.2, 0.5, 0.8]
LAYOUTS = ("panel", "cross-sections", "30 clusters")


def simulate(n, seed, layout="panel", periods=6, starts=(3, 4, 6), drift=0.0, clusters=30):
    """With `drift`, the cohorts' outcomes spread about an unchanged mean as their start nears."""
    rng, is_panel = np.random.default_rng(seed), layout != "cross-sections"
    units = n // periods if is_panel else n
    unit = np.arange(units).repeat(periods if is_panel else 1)
    period = np.tile(np.arange(periods), units) if is_panel else rng.integers(periods, size=n)
    # A cluster shares its cohort, and a part of w, of the level and of each period's noise.
    shared, cluster = (0.1, np.arange(units) % clusters) if layout == "30 clusters" else (1, None)
    of_unit = np.arange(units) if cluster is None else cluster
    common, own = rng.standard_normal((2, 2, units))
    w, level = np.sqrt(shared) * common[:, of_unit] + np.sqrt(1 - shared) * own
    slopes = np.linspace(0.4, -0.2, len(starts) + 1) * np.sqrt(shared)
    chances = softmax(np.outer(common[0], slopes), axis=1).cumsum(axis=1)
    position = np.sum(rng.random((units, 1)) > chances, axis=1)[of_unit]
    level = w / 2 + np.linspace(0.3, 0, len(starts) + 1)[position] + 0.6 * level
    noise = rng.standard_normal(len(unit))
    if cluster is not None:
        shocks = rng.standard_normal((clusters, periods))[cluster[unit], period]
        noise = np.sqrt(shared) * shocks + np.sqrt(1 - shared) * noise
    data = pd.DataFrame({"time": period + 1, "x": rng.random(units)[unit], "w": w[unit]})
    data = data.assign(cohort=np.r_[starts, np.inf][position][unit], unit=of_unit[unit])
    data["untreated"] = np.exp((0.5 + 0.05 * data.time) * (level[unit] + 0.6 * noise))
    data["event_time"] = data.time - data.cohort
    if drift:
        mean = data.groupby(["cohort", "time"]).untreated.transform("mean")
        factor = 1 + drift * (1 + data.event_time).clip(upper=0).where(data.cohort < np.inf, 0)
        data["untreated"] = mean + factor * (data.untreated - mean)
    return data.assign(y=data.untreated * gain(data.event_time, data.x))


def gain(event_time, x):
    return 1 + 0.1 * np.maximum(1 + event_time, 0) * (1 + x)


def fit(data, layout, seed, with_x=True, **settings):
    columns = {"X": data[["x"]] if with_x else None, "W": data[["w"]]}
    columns["groups"] = None if layout == "cross-sections" else data.unit
    learner = CQCEventStudy(random_state=seed, n_jobs=1, **settings)
    return learner.fit(data.y, cohort=data.cohort, time=data.time, **columns)


@cache
def truth(layout, x=None):
    """{key: effects at the levels, then on the mean}, by event time, cohort, and overall."""
    data = simulate(2_400_000, 0, layout if layout == "30 clusters" else "panel", clusters=400_000)
    data = data[data.cohort < np.inf]
    data = data.assign(y=data.untreated * gain(data.event_time, data.x if x is None else x))
    after = data[data.event_time >= 0]

    def effects(rows, weights=None):
        weights = np.ones(len(rows)) if weights is None else weights
        untreated, treated = (
            np.r_[
                np.quantile(y, LEVELS, weights=weights, method="inverted_cdf"),
                np.average(y, weights=weights),
            ]
            for y in (rows.untreated.to_numpy(), rows.y.to_numpy())
        )
        return treated - untreated

    return (
        {("event_time", e): effects(rows) for e, rows in data.groupby("event_time")}
        | {("cohort", g): effects(rows) for g, rows in after.groupby("cohort")}
        | {("overall", 0): effects(after, 1 / (7 - after.cohort.to_numpy()))}
    )


def tables(n, layout, settings, seed):
    """Every interval of one fit, and the pre-trend test's p-value."""
    learner, parts = fit(simulate(n, seed, layout), layout, seed, **settings), []
    calls = {"event_time": learner.event_table, "cohort": learner.cohort_table}
    calls["overall"] = lambda X, **asked: learner.effect_table(X, **asked).assign(overall=0)
    for X in (None, pd.DataFrame({"x": XS})):
        asked = [
            (by, call(X, quantile=q), False) for by, call in calls.items() for q in (LEVELS, None)
        ]
        asked.append(("event_time", learner.event_table(X, quantile=LEVELS, uniform=True), True))
        parts += [t.assign(by=by, key=t[by], band=band, x=t.get("x", -1)) for by, t, band in asked]
    table = pd.concat(parts).assign(seed=seed).fillna({"quantile": 1})
    return table.assign(pvalue=learner.test_hypothesis("no_pre_trend").pvalue)


def judged(results, layout):
    table = pd.concat(results, ignore_index=True)
    table["truth"] = [
        truth(layout, None if x < 0 else x)[by, key][[*LEVELS, 1].index(level)]
        for x, by, key, level in table[["x", "by", "key", "quantile"]].itertuples(index=False)
    ]
    return table.assign(covers=(table.lower <= table.truth) & (table.truth <= table.upper))


def coverage(options, **settings):
    """Among the intervals that are given: a part with under five clusters has none by x."""
    names = "average", "means", "worst point", "bands", "answered", "unbounded"
    header("layout", "for", *names, "pre-trend test's size")
    for layout in LAYOUTS:
        table = judged(repeat(options, tables, options.rows[0], layout, settings), layout)
        for at_x, asked in table.groupby(table.x >= 0):
            given = asked.dropna(subset="effect")
            points = given[~given.band]
            shares = (
                points.covers.mean(),
                points.covers[points["quantile"] == 1].mean(),
                points.groupby(["by", "key", "x", "quantile"]).covers.mean().min(),
                given[given.band].groupby("seed").covers.all().mean(),
                len(points) / np.sum(~asked.band),
                np.isinf(points.upper).mean(),
                (asked.groupby("seed").pvalue.first() <= 0.05).mean(),
            )
            row(layout, "three x" if at_x else "everyone", *(f"{share:.1%}" for share in shares))


def pvalues(n, layout, drift, seed):
    """Of the pre-trend test; and whether the band of the placebos' means leaves out 0."""
    learner = fit(simulate(n, seed, layout, drift=drift), layout, seed, with_x=False)
    means = learner.event_table(uniform=True).query("event_time < 0")
    return learner.test_hypothesis("no_pre_trend").pvalue, (
        (means.lower > 0) | (means.upper < 0)
    ).any()


def drift(options):
    header("layout", "the pre-trend test rejects", "the band of means does")
    for layout in LAYOUTS[:2]:
        pvalue, by_means = np.array(repeat(options, pvalues, options.rows[0], layout, 0.1)).T
        row(layout, f"{np.mean(pvalue <= 0.05):.0%}", f"{by_means.mean():.0%}")


def error(options):
    header("rows", "for", "root mean square error of the quantile effects", "times √rows", "cover")
    for n in options.rows:
        table = judged(repeat(options, tables, n, "panel", {"mc_iters": 1}), "panel")
        table = table[~table.band & (table["quantile"] < 1)]
        for at_x, points in table.groupby(table.x >= 0):
            size = np.sqrt(np.mean((points.effect - points.truth) ** 2))
            figures = f"{size:.4f}", f"{size * np.sqrt(n):.1f}", f"{points.covers.mean():.0%}"
            row(f"{n:,}", "three x" if at_x else "everyone", *figures)


def speed(options):
    data = simulate(100_000, 0, periods=10, starts=(3, 5, 7, 9))
    fit(data[:3000], "panel", 0, mc_iters=1)  # a warm-up
    header("covariates", "times as long as an ordinary fit")
    for X in (None, data[["x"]]):
        start = time.process_time()
        ordinary = CQCLearner(random_state=0, n_jobs=1)
        ordinary.fit(data.y, data.event_time >= 0, X=X, W=data[["w"]], groups=data.unit)
        middle = time.process_time()
        fit(data, "panel", 0, X is not None)
        row(
            "w" if X is None else "x and w",
            f"{(time.process_time() - middle) / (middle - start):.0f}",
        )


if __name__ == "__main__":
    parts = {"coverage": coverage, "one_split": lambda options: coverage(options, mc_iters=1)}
    parts |= {"drift": drift, "error": error, "speed": speed}
    arguments(__doc__.splitlines()[0], parts, runs=100, rows=[4000, 20_000, 100_000])
