"""Rows that share their covariates must not be binned by their own residuals."""

import numpy as np
import pytest
from scipy.special import ndtri

from econml_cqc._nuisance import table as tables
from econml_cqc._nuisance.distribution import AutoDistribution


@pytest.mark.parametrize("idle_columns", [0, 1])
@pytest.mark.parametrize("seed", range(4))
def test_a_binary_covariate_keeps_each_groups_spread(seed, idle_columns):
    rng = np.random.default_rng(seed)
    covariates = np.c_[rng.random(4000) < 0.5, rng.standard_normal((4000, idle_columns))]
    known = covariates, covariates[:, 0] + rng.standard_normal(4000), np.ones(4000)
    table = AutoDistribution.select(*known, seed).fitted(*known).table(covariates[:20])
    levels = np.array([0.1, 0.5, 0.9])
    truth = covariates[:20, :1] + ndtri(levels)
    assert np.abs(tables.quantile(table, levels) - truth).max() < 0.25
