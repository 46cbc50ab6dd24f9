"""How often the calls on who gains hold, and how good the learnt rules are.

python examples/benchmarks/gains.py [sorted] [rules] [harm] [summaries] [--runs N] [--rows N ...]
"""

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr, ndtri
from study import arguments, header, repeat, row

from econml_cqc import CQCLearner
from econml_cqc.statistics import Mean, Quantile, ShareBelow

GRID = pd.DataFrame(np.random.default_rng(0).random((20_000, 3)), columns=["a", "b", "c"])


def covariates(n, seed):
    rng = np.random.default_rng(seed)
    X, w = pd.DataFrame(rng.random((n, 3)), columns=GRID.columns), rng.standard_normal(n)
    return rng, X, w, (rng.random(n) < expit(w / 2 + X["a"] - 0.5)).to_numpy().astype(int)


def fitted(Y, T, X, W, seed):
    learner = CQCLearner(mc_iters=1, random_state=seed, n_jobs=1)
    return learner.fit(Y, T, X=X, W=W, cache_values=True)


def covers(table, truth):
    return ((table["lower"] <= truth) & (truth <= table["upper"])).to_numpy()


def sorted_run(n, seed):
    """The effect is 1 for all. In odd runs the outcome is pure noise, and there is no W."""
    rng, X, w, T = covariates(n, seed)
    Y = T + rng.standard_normal(n) + (0 if seed % 2 else w + 2 * X["a"] + np.sin(6 * X["b"]))
    fit = fitted(Y, T, X, None if seed % 2 else w, seed)
    return [not covers(fit.sorted_groups(quantile=level), 0)[-1] for level in (None, 0.5)]


def sorted_groups(options):
    header("rows", "top less bottom excludes 0: mean", "median")
    for n in options.rows:
        row(n, *(f"{share:.1%}" for share in np.mean(repeat(options, sorted_run, n), axis=0)))


def treated_law(X):
    """Treatment moves the mean by 0.8, or by −0.5 where c < 0.25; it triples the spread where
    b > 0.6. The untreated outcome is standard normal."""
    return np.where(X["c"] < 0.25, -0.5, 0.8), np.where(X["b"] > 0.6, 3.0, 1.0)


def true_value(arms, goal, law=treated_law):
    mean, spread = law(GRID)
    mean, spread = arms * mean, np.where(arms, spread, 1)
    if goal == Mean():
        return mean.mean()
    laws, counts = np.unique(np.c_[mean, spread], axis=0, return_counts=True)
    y = np.linspace(-8, 8, 8001)
    return np.interp(
        goal.level, ndtr((y[:, None] - laws[:, 0]) / laws[:, 1]) @ counts / len(mean), y
    )


def flat_law(X):
    """No rule beats treating everyone."""
    return np.full(len(X), 0.15), np.ones(len(X))


def rules_run(n, law, seed):
    rng, X, w, T = covariates(n, seed)
    (mean, spread), noise = law(X), 0.6 * w + 0.8 * rng.standard_normal(n)
    fit, results = fitted(np.where(T, mean + spread * noise, noise), T, X, w, seed), []
    mean, spread = law(GRID)
    for goal, best in ((Mean(), mean > 0), (Quantile(0.1), (mean > 0) & (spread == 1))):
        policy = fit.learn_policy(goal)
        value, none, most, everyone = (
            true_value(arms, goal, law)
            for arms in (policy.predict(GRID), 0 * best, best, best | True)
        )
        gains = np.array([value, max(none, everyone)]) - none
        results.append([*gains / (most - none), covers(policy.table(), value - none)[0]])
    return results


def rules(options):
    columns = "share of the best gain: mean", "least", "the best single arm's", "interval covers"
    header("design", "rows", "goal", *columns)
    for name, law in (("uneven", treated_law), ("flat", flat_law)):
        for n in options.rows:
            by_goal = np.transpose(repeat(options, rules_run, n, law), (1, 2, 0))
            for goal, (share, single, covered) in zip(("mean", "0.1"), by_goal, strict=True):
                figures = share.mean(), share.min(), single.mean(), covered.mean()
                row(name, n, goal, *(f"{figure:.1%}" for figure in figures))


def harm_run(n, shift, spread, seed):
    """Y(0) = w + e and Y(1) = w + shift + spread·e′. The three couplings give the same data."""
    rng, _, w, T = covariates(n, seed)
    Y = w + np.where(T, shift, 0) + np.where(T, spread, 1) * rng.standard_normal(n)
    table = fitted(Y, T, None, w, seed).share_harmed()
    scales = abs(spread - 1), spread + 1, np.hypot(spread, 1)
    shares = [ndtr(-shift / scale) if scale else float(shift < 0) for scale in scales]
    return [covers(table, share)[0] for share in shares] + [(table["upper"] - table["lower"])[0]]


def harm(options):
    header("rows", "shift", "spread", "holds: ranks kept", "reversed", "independent", "width")
    for n in options.rows:
        for law in ((0, 1), (0.5, 2), (-1, 1)):
            results = np.mean(repeat(options, harm_run, n, *law), axis=0)
            row(n, *law, *(f"{figure:.1%}" for figure in results))


def summaries_run(n, seed):
    """Y(0) = b + z and Y(1) = b + 3a² + (1 + c)·z, for a standard normal z that holds w."""
    rng, X, w, T = covariates(n, seed)
    z = 0.6 * w + 0.8 * rng.standard_normal(n)
    fit = fitted(X["b"] + z + T * (3 * X["a"] ** 2 + X["c"] * z), T, X, w, seed)
    a, b, c = GRID.to_numpy().T
    effects = [
        ({}, 3 * a**2),
        ({"quantile": 0.8}, 3 * a**2 + c * ndtri(0.8)),
        ({"statistic": ShareBelow(1)}, ndtr((1 - b - 3 * a**2) / (1 + c)) - ndtr(1 - b)),
    ]
    basis = np.c_[np.ones(len(a)), a, c]
    held = [
        covers(fit.projection_table(["a", "c"], **asked), np.linalg.lstsq(basis, effect)[0])
        for asked, effect in effects
    ]
    thirds = np.floor(3 * X["a"])
    return [*held, covers(fit.group_table(thirds), np.array([1, 7, 19]) / 9)]


def summaries(options):
    names = "projection: mean", "quantile 0.8", "share below 1", "groups: mean"
    header("rows", *names)
    for n in options.rows:
        held = np.mean(repeat(options, summaries_run, n), axis=0)
        row(n, *(" ".join(f"{share:.0%}" for share in shares) for shares in held))


if __name__ == "__main__":
    parts = {"sorted": sorted_groups, "rules": rules, "harm": harm, "summaries": summaries}
    arguments(__doc__.splitlines()[0], parts, runs=100, rows=[2000])
