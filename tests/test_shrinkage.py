import numpy as np
from scipy import stats

from econml_cqc._numeric.shrinkage import Group, GroupPrior


def test_one_coefficient_gets_its_exact_posterior_mean():
    precision, scale, inclusion = 25.0, 0.5, 0.3
    prior = GroupPrior([Group.diagonal(0, scale, inclusion)], np.zeros(1))
    sizes = scale * np.abs(stats.t.ppf((np.arange(20_000) + 0.5) / 20_000, 3))
    for estimate in (0.1, 0.4, 0.7, 2.0):
        slab = inclusion * stats.norm.pdf(estimate, 0, np.sqrt(sizes**2 + 1 / precision))
        spike = (1 - inclusion) * stats.norm.pdf(estimate, 0, precision**-0.5)
        kept = np.mean(slab * sizes**2 / (sizes**2 + 1 / precision)) / (slab.mean() + spike)
        choice = prior.choose(np.array([[precision]]), np.array([precision * estimate]))
        np.testing.assert_allclose(choice.posterior @ choice.score, kept * estimate, rtol=0.02)


def test_one_large_coefficient_among_zeros_is_kept_and_the_rest_go():
    estimate = 0.1 * np.random.default_rng(0).standard_normal(30)
    estimate[7] = 1.5
    groups = [Group.diagonal(np.arange(30), 0.2, 0.3)]
    groups += [Group.diagonal(k, 0.5, 0.02) for k in range(30)]
    choice = GroupPrior(groups, np.zeros(30)).choose(100 * np.eye(30), 100 * estimate)
    mean = choice.posterior @ choice.score
    assert mean[7] > 1.45
    assert np.linalg.norm(np.delete(mean, 7)) < 0.25 * np.linalg.norm(np.delete(estimate, 7))


def test_two_equally_good_explanations_share_the_probability():
    precision = 100 * np.array([[1, 0.9999], [0.9999, 1]])
    score = precision @ np.array([0.5, 0.5])
    prior = GroupPrior([Group.diagonal(k, 1.0, 0.02) for k in range(2)], np.zeros(2))
    models = prior.model_average(precision, score, prior.choose(precision, score))
    mean = sum(chance * choice.posterior @ score for chance, choice in models)
    np.testing.assert_allclose(mean, [0.5, 0.5], atol=0.08)


def test_overlapping_groups_match_dense_algebra():
    """Low-rank updates must give what inverting the whole posterior gives."""
    rng = np.random.default_rng(0)
    design = rng.standard_normal((200, 8)) + rng.standard_normal((200, 1))
    outcome = design @ [0.5, -0.3, 0.4, 0.2, 0, 0, 0.3, -0.2] + rng.standard_normal(200)
    precision, score = design.T @ design, design.T @ outcome
    spans = [np.arange(0, 4), np.arange(2, 7), np.arange(5, 8)]
    groups = [Group(span, 0.3 * rng.standard_normal((len(span), 3)), 0.3) for span in spans]
    prior = GroupPrior(groups, np.r_[1.0, np.zeros(7)])
    choice = prior.choose(precision, score)

    def likelihood(last_variance):
        covariance = prior.covariance(np.r_[choice.variances[:2], last_variance])
        marginal = np.linalg.inv(precision) + covariance
        return stats.multivariate_normal.pdf(np.linalg.solve(precision, score), cov=marginal)

    # The last group is visited last, so its posterior is exact given the others' variances.
    scales = np.geomspace(1e-3, 1e3, 31)
    slab = np.average([likelihood(s**2) for s in scales], weights=scales * stats.t.pdf(scales, 3))
    odds = 0.3 * slab / (0.7 * likelihood(0))
    included = choice.posterior_inclusion[-1]
    np.testing.assert_allclose(included / (1 - included), odds, rtol=1e-6)
