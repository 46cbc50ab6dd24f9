"""`mc_iters`: when the nuisance stage is repeated, and the noise that it reports."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import expit
from sklearn.model_selection import KFold

from econml_cqc import CQCIV, CQCDiD, CQCLearner, datasets
from econml_cqc._designs import seed_noise
from econml_cqc._designs.unconfounded import Unconfounded

pytestmark = pytest.mark.filterwarnings("ignore::econml_cqc.exceptions.CQCWarning")


def poor_overlap(n=300, seed=0):
    rng = np.random.default_rng(seed)
    W = rng.normal(size=(n, 3))
    T = rng.random(n) < expit(2 * W[:, 0] + W[:, 1])
    return {"Y": W[:, 0] + W[:, 2] + T + rng.normal(size=n), "T": T, "W": W}


def nuisances(rows, **settings):
    data = Unconfounded().read(rows)[0]
    return Unconfounded().fit_nuisances(data, CQCLearner(**settings)._options())


def average_effect(sample):
    """The AIPW estimate and its standard error, written out with no clipping."""
    y, treated, (m0, m1) = sample.data.outcome, sample.data.arm, sample.means
    p0, p1 = sample.propensity.T
    terms = m1 - m0 + treated * (y - m1) / p1 - (1 - treated) * (y - m0) / p0
    return terms.mean(), terms.std() / np.sqrt(len(y))


def test_a_trial_needs_one_pass():
    data = datasets.make("doubling", 500, random_state=0)
    sample, models = nuisances({"Y": data.Y, "T": data.T, "W": data.X}, random_state=0)
    assert len(models.models) == 1 and 0 < sample.seed_noise < seed_noise.TOLERATED_NOISE


@pytest.mark.parametrize(
    "settings",
    [{"mc_iters": None}, {"mc_iters": 1}, {"cv": "split"}, {"cv": 1}, {"cv": KFold(3)}],
    ids=str,
)
def test_one_pass_is_kept_where_it_is_asked_for(settings):
    sample, models = nuisances(poor_overlap(), random_state=0, **settings)
    assert len(models.models) == 1 and sample.seed_noise == 0


def test_with_no_covariates_there_is_no_noise():
    rows = poor_overlap(60)
    sample, models = nuisances({"Y": rows["Y"], "T": rows["T"]}, random_state=0)
    assert len(models.models) == 1 and sample.seed_noise == 0


def test_each_repeat_chooses_its_models_again():
    models = nuisances(poor_overlap(), mc_iters=3, random_state=0)[1].models
    assert len({folds[0].distributions[0].seed for folds in models}) == 3


def test_the_automatic_repeats_are_those_of_their_number():
    automatic, models = nuisances(poor_overlap(), random_state=1)
    counted, _ = nuisances(poor_overlap(), mc_iters=len(models.models), random_state=1)
    assert len(models.models) > 1
    assert np.array_equal(automatic.propensity, counted.propensity)
    assert automatic.seed_noise == counted.seed_noise


@pytest.mark.parametrize("aggregate", ["mean", "median"])
def test_a_row_gets_the_average_of_the_models_that_left_it_out(aggregate):
    rows = poor_overlap()
    splitter = KFold(2, shuffle=True, random_state=0)
    sample, fit = nuisances(rows, cv=splitter, mc_iters=3, mc_agg=aggregate, random_state=0)
    # Each repeat's two models give two predictions for a row, of which it must have used one.
    both = [[m.propensity.predict_proba(rows["W"])[:, 1] for m in folds] for folds in fit.models]
    possible = [
        getattr(np, aggregate)([both[r][k] for r, k in enumerate(choice)], axis=0)
        for choice in np.ndindex(2, 2, 2)
    ]
    gaps = np.abs(np.array(possible) - sample.propensity[:, 1])
    assert gaps.min(axis=0).max() < 1e-12
    assert np.all((gaps[:4].min(axis=0) < 1e-12)[sample.fold == 0])


def test_the_watched_mean_is_the_average_effect():
    options = CQCLearner(min_propensity=0)._options()
    sample, _ = nuisances(poor_overlap(), mc_iters=None, random_state=0)
    terms = seed_noise.WatchedEstimates(Unconfounded(), options)(sample)
    assert (terms.by_unit.sum(axis=0)[0], terms.stderr[0]) == pytest.approx(average_effect(sample))


def test_the_noise_is_a_share_of_the_clustered_error():
    options, sample = CQCLearner()._options(), nuisances(poor_overlap(), mc_iters=None)[0]
    copies = np.repeat(np.arange(len(sample)), 3)
    tripled = sample.take(copies)
    tripled = replace(tripled, data=replace(tripled.data, cluster=copies))
    watch = seed_noise.WatchedEstimates(Unconfounded(), options)
    assert watch(sample).stderr == pytest.approx(watch(tripled).stderr)


@pytest.mark.parametrize("design", ["censored", "instrument", "changes"])
def test_every_design_repeats_under_poor_overlap(design):
    rows, rng = poor_overlap(400), np.random.default_rng(1)
    coin = rng.random(400) < 0.7
    learner, more = {
        "censored": (CQCLearner(horizon=4), {"Y": np.exp(rows["Y"] / 2), "event": coin}),
        "instrument": (CQCIV(), {"Z": rows["T"], "T": rows["T"] & coin}),
        "changes": (CQCDiD(), {"post": coin}),
    }[design]
    learner.set_params(random_state=0).fit(**rows | more, inference=None)
    assert len(learner.nuisance_scores_propensity) > 1


@pytest.mark.study
def test_the_reported_noise_is_what_seeds_show():
    rows = poor_overlap(500, seed=3)
    once, repeated = (
        [nuisances(rows, mc_iters=m, min_propensity=0, random_state=s)[0] for s in range(20)]
        for m in (None, "auto")
    )
    shares = []
    for samples in (once, repeated):
        estimates, errors = np.array([average_effect(sample) for sample in samples]).T
        shares.append(estimates.std(ddof=1) / np.median(errors))
    assert shares[1] < 0.2 < shares[0]
    assert shares[1] < 1.5 * np.median([sample.seed_noise for sample in repeated])
