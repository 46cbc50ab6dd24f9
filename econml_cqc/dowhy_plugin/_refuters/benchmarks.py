"""How strongly each observed covariate confounds, on the scale of the sensitivity bounds."""

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression

from econml_cqc.dowhy_plugin._analysis import Analysis
from econml_cqc.dowhy_plugin._target import in_arm

_MOST_ROWS = 50_000
# The largest shift over the rows would measure one outlier, and grow with the sample.
_SHARE_OF_ROWS = 0.95


def covariate_strengths(analysis: Analysis, rng: np.random.Generator) -> pd.Series:
    """For each covariate, the factor by which knowing it moves the odds of treatment.

    It is the factor that 95% of the rows stay within, between additive logistic models with and
    without the covariate. Strongest first.
    """
    roles, data = analysis.roles, analysis.data
    arms = [in_arm(data[roles.treatment], arm) for arm in analysis.arms.values()]
    rows = np.flatnonzero((arms[0] | arms[1]) & (roles.weights(data) > 0))
    if len(rows) > _MOST_ROWS:
        rows = rng.choice(rows, _MOST_ROWS, replace=False)
    frame, treated = data.iloc[rows], arms[1][rows]
    weights = roles.weights(frame) / roles.weights(frame).mean()
    blocks = {name: _features(frame[name]) for name in roles.covariates}

    def log_odds(without: str | None) -> np.ndarray:
        kept = [block for name, block in blocks.items() if name != without]
        features = np.column_stack([np.zeros(len(frame)), *kept])
        model = LogisticRegression(max_iter=1000).fit(features, treated, sample_weight=weights)
        return model.decision_function(features)

    full = log_odds(None)
    strengths = {}
    for name in blocks:
        shift = np.abs(full - log_odds(name))
        order = np.argsort(shift)
        position = np.searchsorted(np.cumsum(weights[order]), _SHARE_OF_ROWS * len(weights))
        strengths[name] = np.exp(shift[order[position]])
    return pd.Series(strengths, dtype=float, name="strength").sort_values(ascending=False)


def _features(column: pd.Series) -> np.ndarray:
    if not pd.api.types.is_numeric_dtype(column):
        codes = pd.factorize(column, use_na_sentinel=False)[0]
        return (codes[:, None] == np.arange(codes.max() + 1)).astype(float)
    values = pd.Series(column.to_numpy(dtype=float, na_value=np.nan))
    filled = values.fillna(values.median()).fillna(0.0)
    # The rank lets a skewed covariate act through its order as well as its size.
    features = np.column_stack([filled, filled.rank(), values.isna()]).astype(float)
    features = features[:, np.ptp(features, axis=0) > 0]
    return (features - features.mean(axis=0)) / features.std(axis=0)
