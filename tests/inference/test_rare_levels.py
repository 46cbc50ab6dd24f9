"""Large data are summarised by subsamples, which must not miss the rows that carry a term."""

import numpy as np
import pandas as pd
import pytest

from econml_cqc import CQCLearner


@pytest.mark.study
@pytest.mark.parametrize("seed", [0, 2])
def test_sixty_rows_in_200_000_get_their_own_mean_effect(seed):
    rng, n = np.random.default_rng(seed), 200_000
    x, level = rng.random((n, 2)), np.array(list("abc"))[rng.integers(3, size=n)]
    level[rng.choice(n, 60, replace=False)] = "z"
    T, rare = rng.random(n) < 0.5, level == "z"
    Y = x[:, 0] + rng.standard_normal(n) + T * (1 + x[:, 1] + 3 * rare)
    X = pd.DataFrame({"u": x[:, 0], "v": x[:, 1], "level": level})
    learner = CQCLearner(random_state=seed).fit(Y, T, X=X)
    asked = {"u": [0.5], "v": [0.5], "level": ["z"]}
    plain, stderr = Y[rare & T].mean() - Y[rare & ~T].mean(), 2 / np.sqrt(60)
    assert learner.effect(asked)[0] == pytest.approx(plain, abs=1.5 * stderr)
    assert learner.effect_inference(asked).stderr[0] == pytest.approx(stderr, rel=0.35)
