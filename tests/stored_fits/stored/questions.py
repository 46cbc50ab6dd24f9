"""Every kind of question, put to any fitted learner by its public names alone.

The stored answers are keyed by these labels. Add questions, but never change one.
"""

import numpy as np
import pandas as pd

from econml_cqc import CQCIV, CQCDiD, CQCLearner, statistics

LEVELS = [0.1, 0.5, 0.9]


def learners_in(stored):
    """{(kind, name): learner} for a stored file. The first file does not name its one kind."""
    stored = {"fits": stored} if "default" in stored else stored
    return {
        (kind, name): fit
        for kind in ("fits", "designs", "learners")
        for name, (fit, _) in stored.get(kind, {}).items()
        if isinstance(fit, CQCLearner | CQCIV | CQCDiD)
    }


def rows_for(learner):
    """Three rows of X that span its training values, or None."""
    seen = learner.diagnostics_.modifier_values
    if not len(learner.feature_names_in_):
        return None
    places = np.array([0.2, 0.5, 0.8])
    return pd.DataFrame(
        {
            name: np.asarray(seen[name])[(places * len(seen[name])).astype(int)]
            for name in learner.feature_names_in_
        }
    )


def questions(learner):
    X, arms = rows_for(learner), learner.arms_
    one, other = (None, None) if X is None else (X[:1], X[2:])
    outcomes = learner.diagnostics_.outcome_quantiles[0]
    y0 = [[outcomes[len(outcomes) // 4], outcomes[2 * len(outcomes) // 3]]]
    back, weights = {"T0": arms[-1], "T1": arms[0]}, None if X is None else [1, 2, 3]
    asked = {}
    for kind, at in {"y0": {"y0": y0}, "quantile": {"quantile": [LEVELS]}, "mean": {}}.items():
        asked |= {
            f"effect at {kind}": lambda at=at: learner.effect(X, **at),
            f"interval at {kind}": lambda at=at: learner.effect_interval(X, **at),
            f"band at {kind}": lambda at=at: learner.effect_interval(X, **at, uniform=True),
            f"reversed at {kind}": lambda at=at: learner.effect_interval(
                X, **at, **back, alpha=0.2
            ),
            f"ate_interval at {kind}": lambda at=at: learner.ate_interval(
                X, **at, sample_weight=weights
            ),
            f"table at {kind}": lambda at=at: learner.effect_table(X, **at),
            f"everyone's table at {kind}": lambda at=at: learner.effect_table(**at),
        }
    for name in ("no_effect", "pure_shift", "no_heterogeneity"):
        asked[name] = lambda name=name: learner.test_hypothesis(name).pvalue
    asked |= {
        "ate_": lambda: (learner.ate_, learner.ate_stderr_),
        "untreated_quantile": lambda: learner.untreated_quantile(X, quantile=[LEVELS]),
        "comparator_interval": lambda: learner.comparator_interval(X, y0=y0),
        "ate band": lambda: learner.ate_interval(X, quantile=[LEVELS], uniform=True),
        "p-values": lambda: learner.effect_inference(X, quantile=0.5).pvalue(),
        "p-value of the ate": lambda: learner.ate_inference(X).pvalue(),
        "model-free table": lambda: learner.effect_table(X, quantile=0.5, model_free=True),
        "statistic": lambda: learner.statistic_effect(statistics.StandardDeviation(), one),
        "everyone's statistic": lambda: learner.statistic_effect(statistics.ShareBelow(y0[0][1])),
        "contrast of rows": lambda: learner.contrast({"X": one}, {"X": other}),
        "contrast of ranks": lambda: learner.contrast(
            {"X": one, "quantile": 0.6}, {"X": other, "quantile": 0.3}
        ),
        "contrast of kinds": lambda: learner.contrast({"X": one}, {"quantile": 0.5}),
        "distributions at quantiles": lambda: learner.distribution_table(one, quantile=LEVELS),
        "distributions at outcomes": lambda: learner.distribution_table(y=y0, uniform=True),
    }
    if isinstance(learner, CQCDiD):
        asked["tie_bounds"] = learner.tie_bounds
        asked["tie_bounds at quantile"] = lambda: learner.tie_bounds(quantile=LEVELS)
    if isinstance(learner, CQCIV):
        asked["instrument_table"] = learner.instrument_table
    return asked


def as_numbers(answer):
    if isinstance(answer, pd.DataFrame):
        answer = answer.select_dtypes("float")
    return np.array(answer, dtype=float)


def ask_everything(learner):
    """{label: numbers}, without the questions that this fit refuses."""
    answers = {}
    for label, question in questions(learner).items():
        try:
            answers[label] = as_numbers(question())
        except ValueError:
            continue
    return answers


def check(learner, expected, name):
    asked = questions(learner)
    for label, numbers in expected.items():
        found = as_numbers(asked[label]())
        np.testing.assert_allclose(found, numbers, 1e-4, 1e-4, err_msg=f"{name}: {label}")
