"""A design is added from outside, and the solver, intervals and tables follow."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import expit

from econml_cqc import CQCLearner
from econml_cqc._designs.unconfounded import Unconfounded


class Transported(Unconfounded):
    """The effect in another population, where the first column of W is exp(w) times as common."""

    def compare(self, sample, pair, options, given_x):
        found = super().compare(sample, pair, options, given_x)
        ratio = np.exp(sample.data.controls[:, 0])
        untreated, treated = (
            replace(
                score,
                target_weight=ratio * score.target_weight,
                inverse_weight=ratio * score.inverse_weight,
                rms_weight=ratio * score.rms_weight,
            )
            for score in (found.untreated, found.treated)
        )
        return replace(found, untreated=untreated, treated=treated, mass=ratio * found.mass)


class TransportedLearner(CQCLearner):
    _design = Transported()


@pytest.mark.parametrize("with_x", [False, True])
def test_a_new_design_needs_only_its_scores(with_x):
    rng = np.random.default_rng(0)
    x, w, e = rng.standard_normal((3, 8000))
    T = rng.random(8000) < expit(w / 2)
    # w goes from N(0, 1) to N(1, 1), so Y(0) is N(1, 2) and Y(1) is N(2 + x, 5).
    Y, X, at = w + e + T * (w + x * with_x), x if with_x else None, [[0.5]] if with_x else None
    learner, y0 = TransportedLearner(random_state=0).fit(Y, T, X=X, W=w), np.array([0.0, 1.0, 2.0])
    table = learner.effect_table(at, y0=y0, uniform=True)
    truth = 2 + 0.5 * with_x + np.sqrt(5 / 2) * (y0 - 1) - y0
    assert ((table.lower < truth) & (truth < table.upper) & (table.stderr < 0.2)).all()
    assert learner.ate_[0] == pytest.approx(1, abs=3 * learner.ate_stderr_[0])
