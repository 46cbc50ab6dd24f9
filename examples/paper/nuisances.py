"""The paper's estimated nuisances, fitted once for all methods, with noise on their logits."""

import numpy as np
from scipy.special import expit, logit
from sklearn.linear_model import LogisticRegression

from econml_cqc.nuisance import KernelDistribution, KnownDistribution, KnownPropensity

_LOGITS = np.linspace(-12, 12, 241)


class SharedNuisances:
    """Fits on the rows `train`, and hands its predictions to each method as if they were known.

    Noise of size s adds s·(1 + e) to a logit, with one standard normal e a row and nuisance.
    """

    def __init__(self, data, train, seed):
        self.data, self.seed = data, seed
        X, Y, T = data.X[train], data.Y[train], data.T[train]
        self.classifier = LogisticRegression().fit(X, T)
        self.kernels = [KernelDistribution().fit(X[arm == T], Y[arm == T]) for arm in (0, 1)]
        self.remembered = {}

    def propensity(self, noise):
        if noise is None:
            return KnownPropensity(lambda X: self.data.propensity(X))

        def noisy(X):
            log_odds = X @ self.classifier.coef_[0] + self.classifier.intercept_
            return expit(log_odds + self._shift(noise, 2, len(X)))

        return KnownPropensity(noisy)

    def distribution(self, noise):
        if noise is None:
            return KnownDistribution(lambda X, levels, arm: self.data.quantile(X, levels, arm))

        def noisy(X, levels, arm):
            if noise == 0:
                return self._quantiles(X, levels, arm)
            # Raising a CDF's logit by d gives the quantiles of levels whose logit is d lower.
            wanted = logit(levels) - self._shift(noise, arm, len(X))[:, None]
            nearest = np.searchsorted((_LOGITS[1:] + _LOGITS[:-1]) / 2, wanted)
            return np.take_along_axis(self._quantiles(X, expit(_LOGITS), arm), nearest, axis=1)

        return KnownDistribution(noisy)

    def _shift(self, noise, nuisance, n_rows):
        return noise * (1 + np.random.default_rng([self.seed, nuisance]).standard_normal(n_rows))

    def _quantiles(self, X, levels, arm):
        key = X.tobytes(), levels.tobytes(), arm
        if key not in self.remembered:
            self.remembered[key] = self.kernels[arm].predict_quantiles(X, levels)
        return self.remembered[key]
