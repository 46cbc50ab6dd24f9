"""`fit_dataset` on Parquet files in local threads, beside `fit` and beside the truth."""

import pickle
import re
import subprocess
import sys
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy.special import expit, ndtri
from sklearn.linear_model import LogisticRegression

from econml_cqc import CQCIV, CQCDiD, CQCDose, CQCEventStudy, CQCLearner, CQCShift
from econml_cqc.statistics import StandardDeviation

pytestmark = pytest.mark.filterwarnings("ignore::econml_cqc.CQCWarning")

LEVELS = [0.25, 0.5, 0.75]
HYPOTHESES = ("no_effect", "pure_shift", "no_heterogeneity")
SMOOTH = {"Y": "y", "T": "t", "X": ["a"], "W": ["w"]}
POPULATION = {"Y": "y", "T": "t", "W": ["a", "w"]}
DESIGNS = {
    "unconfounded": (CQCLearner, {"Y": "y", "T": "t"}),
    "censored": (CQCLearner, {"Y": "time", "T": "t", "event": "died"}),
    "instrument": (CQCIV, {"Y": "y_of_takers", "T": "took", "Z": "offer"}),
    "changes": (CQCDiD, {"Y": "y_of_period", "T": "t", "post": "after"}),
}


def true_effect(a, y0):
    return 0.3 * y0 + a / 2


def simulate(n, seed=0):
    """`arm` is dealt to whole clusters, which share a shock; `spend` is 0 in a third of rows."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"a": rng.random(n), "w": rng.normal(size=n)})
    frame["region"] = rng.choice(["east", "north", "west"], n, p=[0.5, 0.3, 0.2])
    frame["user"], frame["weight"] = rng.integers(n // 20, size=n), rng.lognormal(0, 0.4, n)
    frame["t"] = (rng.random(n) < expit(0.7 * frame.w + frame.a - 0.5)).astype(int)
    untreated = frame.a + 0.7 * frame.w + rng.normal(size=n)
    frame["y"] = untreated + frame.t * true_effect(frame.a, untreated)
    frame["arm"] = rng.integers(3, size=n // 20)[frame.user]
    shock, gain = rng.normal(0, 0.6, n // 20)[frame.user], 0.3 + 0.3 * (frame.region == "west")
    frame["spend"] = np.maximum(untreated + shock + frame.arm * gain, 0)
    time, censoring = np.exp(frame.y / 2), rng.uniform(0, 6, n)
    frame["time"], frame["died"] = np.minimum(time, censoring), time <= censoring
    time = np.exp(untreated / 2) * (1 + frame.t * frame.a / 2)
    frame["stretched"], frame["ended"] = np.minimum(time, censoring), time <= censoring
    frame["offer"] = rng.random(n) < expit(0.4 * frame.w)
    keenness = expit(untreated / 3 + rng.logistic(size=n))
    frame["took"] = ((keenness > 0.88) | (keenness > 0.15) & frame.offer).astype(int)
    frame["y_of_takers"] = untreated + frame.took * true_effect(frame.a, untreated)
    frame["after"] = rng.random(n) < 0.5
    before = frame.a + 0.7 * frame.w + rng.normal(size=n) * (0.8 - 0.2 * frame.t)
    later = 1.2 * before + 0.5
    frame["y_of_period"] = before.mask(frame.after, later + frame.t * true_effect(frame.a, later))
    return frame


def write(folder, *parts):
    folder.mkdir(exist_ok=True)
    for k, part in enumerate(parts):
        part.to_parquet(folder / f"{k}.parquet")
    return folder


def in_memory(frame, columns, kind=CQCLearner, **settings):
    arguments = {argument: frame[name] for argument, name in columns.items()}
    return kind(random_state=0, **settings).fit(**arguments)


def fit(source, columns, sample_rows=5000, kind=CQCLearner, **settings):
    return kind(random_state=0, **settings).fit_dataset(source, **columns, sample_rows=sample_rows)


@pytest.fixture(scope="module")
def rows():
    return simulate(60_000)


@pytest.fixture(scope="module")
def few(rows):
    return rows[:12_000]


def assert_agree(ours, theirs, summarise=np.max):
    """Within half a standard error, and standard errors within 10% on average."""
    ours, theirs = pd.concat(ours), pd.concat(theirs)
    gaps = np.abs(ours.effect - theirs.effect).to_numpy() / theirs.stderr.to_numpy()
    assert summarise(gaps) < 0.5
    assert np.mean(ours.stderr.to_numpy() / theirs.stderr.to_numpy()) == pytest.approx(1, abs=0.1)


def of_everyone(learner, levels=LEVELS, **arms):
    return [
        learner.effect_table(**arms),
        learner.effect_table(quantile=levels, **arms),
        learner.statistic_effect(StandardDeviation(), **arms),
    ]


def answers(learner, X):
    queries = {}, {"quantile": [0.3, 0.6]}, {"y0": [0.8, 1.2]}
    return pd.concat(learner.effect_table(x, **query) for x in (X, None) for query in queries)


def assert_near(ours, theirs):
    """Within two standard errors, with widths from 0.6 to 1.5 times theirs."""
    ours, theirs = ours.reset_index(), theirs.reset_index()
    assert (np.abs(ours.effect - theirs.effect) / theirs.stderr).max(skipna=False) < 2
    widths = (ours.upper - ours.lower) / (theirs.upper - theirs.lower)
    assert 0.6 < widths.min(skipna=False) <= widths.max() < 1.5


# Agreement with `fit`.


@pytest.mark.parametrize("design", DESIGNS)
def test_a_source_within_the_sample_is_fitted_as_in_memory(design, rows, tmp_path):
    kind, columns = DESIGNS[design]
    columns, frame = SMOOTH | columns | {"sample_weight": "weight", "groups": "user"}, rows[:1500]
    frame = frame.assign(weight=frame.weight.where(frame.index % 50 > 0, 0))
    source = write(tmp_path, frame[:500], frame[500:])
    ours = fit(source, columns, "auto", kind, mc_iters=None)
    theirs, X = in_memory(frame, columns, kind, mc_iters=None), frame[["a"]][:3]
    pd.testing.assert_frame_equal(answers(ours, X), answers(theirs, X), rtol=1e-9)
    assert str(ours.summary()) == str(theirs.summary())


@pytest.mark.parametrize(
    ("covariates", "settings"),
    [
        pytest.param({}, {}, id="smooth"),
        *(
            pytest.param(covariates, settings, id=name, marks=pytest.mark.study)
            for name, covariates, settings in (
                ("cells", {"X": ["region"], "W": ["a", "w"], "sample_weight": "weight"}, {}),
                ("cells alone", {"X": ["region"], "W": None}, {}),
                ("clusters", {"groups": "user"}, {}),
                ("linear", {"groups": "user"}, {"model_final": "linear"}),
            )
        ),
    ],
)
@pytest.mark.parametrize("design", DESIGNS)
def test_every_design_agrees_from_a_sample_of_an_eighth(
    design, covariates, settings, rows, tmp_path
):
    kind, columns = DESIGNS[design]
    columns = {k: name for k, name in (SMOOTH | columns | covariates).items() if name}
    if design == "censored" and settings:
        # A wrong linear model has no one answer: its best fit depends on the test points.
        columns |= {"Y": "stretched", "event": "ended"}
    # Sorted, so that a batch lacks an arm, a period or an offer.
    frame = rows[:40_000].sort_values([columns["T"], "after", "offer"], ignore_index=True)
    frame.to_parquet(tmp_path / "rows", row_group_size=10_000)
    ours = fit(tmp_path / "rows", columns, kind=kind, **settings)
    theirs = in_memory(frame, columns, kind, **settings)
    X = pd.DataFrame({"a": [0.2, 0.5, 0.8], "region": ["east", "north", "west"]})[columns["X"]]
    assert_near(answers(ours, X), answers(theirs, X))
    np.testing.assert_array_equal(ours.diagnostics_.arm_sizes, theirs.diagnostics_.arm_sizes)
    pd.testing.assert_series_equal(ours.balance_table().before, theirs.balance_table().before)
    if design == "censored":
        assert ours.horizon_ == pytest.approx(theirs.horizon_, rel=2e-3)
    if design == "instrument":
        assert ours.complier_share_ == pytest.approx(theirs.complier_share_, abs=0.003)
        assert ours.first_stage_f_ == pytest.approx(theirs.first_stage_f_, rel=0.15)
    if design == "changes":
        (sizes,) = re.findall("Groups, control first.*", str(theirs.summary()))
        assert sizes in str(ours.summary())


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(k, marks=pytest.mark.study) for k in (1, 2, 3))]
)
def test_the_mean_among_the_treated_stays_near_the_truth(seed, tmp_path):
    rng, n = np.random.default_rng(seed), 20_000
    frame = pd.DataFrame({"a": rng.random(n)})
    frame["t"] = (rng.random(n) < expit(2 * frame.a - 1)).astype(int)
    frame["y"] = frame.a + frame.t + rng.normal(size=n)
    columns, X = {"Y": "y", "T": "t", "X": ["a"]}, [[0.02], [0.5], [0.98]]
    ours = fit(write(tmp_path, frame), columns, population="treated").effect_table(X)
    theirs = in_memory(frame, columns, population="treated").effect_table(X)
    assert (np.abs(ours.effect - theirs.effect) < 2 * theirs.stderr).all()
    assert (np.abs(ours.effect - 1) < 3 * ours.stderr).all()
    assert (ours.stderr / theirs.stderr).between(0.6, 1.5).all()


@pytest.mark.study
@pytest.mark.parametrize("covariates", [{}, {"X": ["a"]}], ids=["everyone", "by x"])
def test_an_event_study_agrees_from_a_sample_of_an_eighth(covariates, tmp_path):
    rng, unit = np.random.default_rng(0), np.tile(np.arange(10_000), 4)
    frame = pd.DataFrame({"unit": unit, "year": np.repeat([2001, 2002, 2003, 2004], 10_000)})
    frame["a"], frame["first"] = (
        rng.random(10_000)[unit],
        rng.choice([2003, 2004, np.nan], 10_000)[unit],
    )
    spread = np.where(frame["first"].isna(), 1, 0.7)
    level = frame.a + spread * (rng.normal(size=10_000)[unit] + rng.normal(size=len(unit)))
    frame["y"] = level + (frame.year - 2001) / 4 + (frame.year >= frame["first"]) * frame.a
    columns = {"Y": "y", "cohort": "first", "time": "year", "groups": "unit"} | covariates
    ours = fit(write(tmp_path, frame), columns, kind=CQCEventStudy)
    theirs, X = in_memory(frame, columns, CQCEventStudy), [[0.5]] if covariates else None
    assert_near(answers(ours, X), answers(theirs, X))
    first, second = (learner.event_table(quantile=0.5) for learner in (ours, theirs))
    assert_near(first[second.stderr > 0], second[second.stderr > 0])


@pytest.mark.parametrize("share", [1e-4, 0.3])
def test_missing_outcomes_are_adjusted_for_however_rare(share, rows, tmp_path):
    frame = rows[:20_000]
    lost = np.random.default_rng(1).random(len(frame)) < 2 * share * expit(frame.w)
    frame = frame.assign(y=frame.y.mask(lost | (frame.index == 7)))
    ours = fit(write(tmp_path, frame), POPULATION, missing_outcomes="at_random")
    theirs = in_memory(frame, POPULATION, missing_outcomes="at_random")
    assert_near(answers(ours, None), answers(theirs, None))


@pytest.mark.study
@pytest.mark.parametrize("kind", [CQCDose, partial(CQCShift, shift=0.5)], ids=["dose", "shift"])
def test_doses_agree_from_a_sample_of_an_eighth(kind, rows, tmp_path):
    frame = rows[:40_000].assign(t=rows.w / 2 + np.log(rows.weight) / 0.4)
    frame["y"] += frame.t * frame.a
    ours, theirs = fit(write(tmp_path, frame), SMOOTH, kind=kind), in_memory(frame, SMOOTH, kind)
    first, second = (answers(learner, [[0.3], [0.7]]).reset_index() for learner in (ours, theirs))
    # Widths are not held: they rest on the largest density ratios, which the sample's models set.
    assert (np.abs(first.effect - second.effect) < 2 * second.stderr).all()
    np.testing.assert_array_equal(ours.diagnostics_.arm_sizes, theirs.diagnostics_.arm_sizes)


def test_no_row_is_scored_by_a_model_that_saw_its_cluster(few, tmp_path):
    scored = []

    class Remembers(LogisticRegression):
        def fit(self, X, y, sample_weight=None):
            self.clusters_ = set(np.ravel(X))
            return super().fit(X, y, sample_weight)

        def predict_proba(self, X):
            scored.append((len(X), len(self.clusters_ & set(np.ravel(X)))))
            return super().predict_proba(X)

    frame = few.assign(w=few.user / 1000)
    columns = {"Y": "y", "T": "t", "W": ["w"], "groups": "user"}
    fit(write(tmp_path, frame), columns, model_propensity=Remembers())
    # A model that has just been fitted is tried on two of its own rows.
    n_rows, n_seen = np.sum([call for call in scored if call[0] > 2], axis=0)
    assert n_rows > len(frame)
    assert n_seen == 0


@pytest.mark.study
@pytest.mark.parametrize(
    ("columns", "settings"),
    [
        (SMOOTH | {"sample_weight": "weight"}, {}),
        (SMOOTH, {"population": "treated"}),
        ({"Y": "spend", "T": "arm", "X": ["a", "w"], "groups": "user"}, {}),
    ],
    ids=["weights", "the treated", "clusters, ties and three arms"],
)
def test_a_smooth_fit_agrees_beyond_the_sample(rows, columns, settings, tmp_path):
    source = write(tmp_path, rows[:25_000], rows[25_000:])
    ours, theirs = fit(source, columns, 12_000, **settings), in_memory(rows, columns, **settings)
    X, upper = rows[columns["X"]][:15], np.linspace(0.6, 0.9, 7)
    # At single points a smooth fit moves as far with its seed, so these are held on average.
    for query in ({"y0": np.linspace(0.1, 2.5, 9)}, {"quantile": upper}, {}):
        first, second = (learner.effect_table(X, **query) for learner in (ours, theirs))
        varies = second.stderr > 0  # inside a tie of both arms, the effect is exactly 0
        assert_agree([first[varies]], [second[varies]], np.mean)
    assert_agree(of_everyone(ours, upper), of_everyone(theirs, upper))
    np.testing.assert_allclose(ours.ate_stderr_, theirs.ate_stderr_, rtol=0.1)
    assert ours.warnings_ == theirs.warnings_


@pytest.mark.study
def test_cells_agree_with_weights_clusters_ties_and_three_arms(rows, tmp_path):
    columns = {"Y": "spend", "T": "arm", "X": ["region"], "W": ["w"]}
    columns |= {"sample_weight": "weight", "groups": "user"}
    # Every cluster is spread over the files.
    ours = fit(write(tmp_path, rows[:500], rows[500:40_000], rows[40_000:]), columns, 12_000)
    theirs, X = in_memory(rows, columns), pd.DataFrame({"region": ["east", "north", "west"]})

    def tables(learner, **arms):
        east, west = ({"X": {"region": [name]}, "quantile": 0.75, **arms} for name in X.region[::2])
        return [
            learner.effect_table(X, **arms),
            learner.effect_table(X, quantile=[0.5, 0.9], **arms),
            learner.effect_table(X, y0=[0.0, 1.0], **arms),
            learner.contrast(west, east),
            *of_everyone(learner, [0.5, 0.9], **arms),
        ]

    for arms in ({"T0": 0, "T1": 1}, {"T0": 1, "T1": 2}):
        assert_agree(tables(ours, **arms), tables(theirs, **arms))
    cdfs = [e.distribution_table(X, y=[0.0, 2.0]) for e in (ours, theirs)]
    assert (np.abs(cdfs[0].cdf - cdfs[1].cdf) < (cdfs[1].upper - cdfs[1].lower) / 8).all()
    np.testing.assert_allclose(
        ours.balance_table().before, theirs.balance_table().before, atol=1e-5
    )
    np.testing.assert_array_equal(ours.diagnostics_.arm_sizes, theirs.diagnostics_.arm_sizes)
    assert ours.diagnostics_.n_groups == rows.user.nunique()


def test_tests_tell_what_is_there_from_what_is_not(rows, tmp_path):
    shifted = rows.assign(y=rows.a + rows.w + rows.t / 4 + ndtri(rows.weight.rank() / 60_001))
    learner = fit(write(tmp_path, shifted), SMOOTH)
    assert [learner.test_hypothesis(name).pvalue < 0.05 for name in HYPOTHESES] == [1, 0, 0]
    learner = fit(write(tmp_path, rows), SMOOTH)
    assert all(learner.test_hypothesis(name).pvalue < 0.01 for name in HYPOTHESES)


@pytest.mark.study
def test_every_row_counts_with_a_hundred_times_the_sample(tmp_path):
    frame = simulate(500_000, seed=1)[["y", "t", "a", "w"]]
    learner = fit(write(tmp_path, frame[frame.t == 1], frame[frame.t == 0]), SMOOTH)
    rng = np.random.default_rng(0)
    X, level = pd.DataFrame({"a": rng.random(200)}), rng.uniform(0.05, 0.95, 200)
    y0 = X.a.to_numpy() + np.hypot(0.7, 1) * ndtri(level)
    truth = true_effect(X.a.to_numpy(), y0)
    for query in ({"y0": y0}, {"quantile": level}):
        lower, upper = learner.effect_interval(X, **query)
        # The sample alone has errors of about 0.06.
        assert np.abs(learner.effect(X, **query) - truth).mean() < 0.015
        assert np.mean((lower <= truth) & (truth <= upper)) > 0.9
    assert abs(learner.ate_[0] - 0.4) < 3 * learner.ate_stderr_[0] < 0.012
    assert learner.warnings_ == ()


# Workers.


def test_the_number_of_threads_changes_nothing(tmp_path):
    frame = simulate(70_000)[["y", "t", "a", "w"]]
    source, X = write(tmp_path, frame[:66_000], frame[66_000:]), [[0.2]]
    one, two = (answers(fit(source, SMOOTH, n_jobs=n_jobs), X) for n_jobs in (1, 2))
    pd.testing.assert_frame_equal(one, two, check_exact=True)


def test_progress_shows_under_verbose(few, tmp_path, capsys):
    source = write(tmp_path, few)
    fit(source, SMOOTH, verbose=1)
    assert re.search("(?s)Checking.*Sampling.*Newton step.*Intervals", capsys.readouterr().err)
    fit(source, POPULATION)
    assert "%|" not in capsys.readouterr().err


def test_files_are_fitted_where_ray_is_not_installed(few, monkeypatch, tmp_path):
    for module in ("ray", "ray.data"):
        monkeypatch.setitem(sys.modules, module, None)
    learner = fit(write(tmp_path, few), POPULATION)
    assert abs(learner.ate_[0] - 0.4) < 3 * learner.ate_stderr_[0]
    monkeypatch.setenv("RAY_ADDRESS", "auto")
    with pytest.raises(ImportError, match="RAY_ADDRESS is 'auto', but Ray could not be imported"):
        fit(tmp_path, POPULATION)


# The fitted learner.


def test_the_fit_opens_and_answers_without_ray(few, tmp_path):
    learner = fit(write(tmp_path / "rows", few), SMOOTH)
    (tmp_path / "fit").write_bytes(pickle.dumps(learner))
    script = (
        "import pickle, sys; sys.modules['ray'] = None\n"
        "learner = pickle.load(open(sys.argv[1], 'rb')); learner.summary()\n"
        "print(learner.effect_interval([[0.5]], quantile=0.9)[1][0])"
    )
    command = [sys.executable, "-c", script, tmp_path / "fit"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=400)
    assert done.returncode == 0, done.stderr
    assert float(done.stdout) == pytest.approx(learner.effect_interval([[0.5]], quantile=0.9)[1][0])


def test_a_failed_call_leaves_the_earlier_fit(few, tmp_path):
    learner = in_memory(few[:1000], POPULATION)
    summary = str(learner.summary())
    with pytest.raises(ValueError, match="missing"):
        learner.fit_dataset(write(tmp_path, few, few.assign(w=np.nan)), **SMOOTH)
    assert str(learner.summary()) == summary


# Files as they are found.


@pytest.mark.study
def test_the_layout_of_the_files_hardly_matters(few, tmp_path):
    columns = POPULATION | {"W": ["a", "w", "region"], "groups": "user"}
    by_date = few.sort_values("a")
    uneven = write(tmp_path / "uneven", by_date[:3], few[:0], by_date[3:11_000], by_date[11_000:])
    (uneven / "_SUCCESS").touch()
    few.to_parquet(tmp_path / "hive", partition_cols=["t", "region"])
    # The same cluster is an integer in one file and a double in the next.
    by_arm = few[few.t == 1], few[few.t == 0].astype({"user": float, "region": "category"})
    listed = sorted(write(tmp_path / "by arm", *by_arm).iterdir())

    theirs = in_memory(few, columns)
    learners = [fit(source, columns) for source in (uneven, tmp_path / "hive", listed)]
    for learner in learners:
        assert_agree(of_everyone(learner), of_everyone(theirs))
        np.testing.assert_array_equal(learner.diagnostics_.arm_sizes, np.bincount(few.t))
        assert learner.diagnostics_.n_groups == few.user.nunique()
        assert learner.warnings_ == ()


@pytest.mark.study
def test_levels_too_rare_for_a_plain_sample_are_kept(rows, tmp_path):
    frame = rows.assign(channel="web")
    frame.loc[59_600:, "region"], frame.loc[777, "channel"] = "island", "fax"
    frame.loc[778, "a"] = np.nan
    columns = {"Y": "y", "T": "t", "X": ["region"], "W": ["a", "w", "channel"]}
    ours = fit(write(tmp_path, frame[:50_000], frame[50_000:]), columns, allow_missing=True)
    theirs, X = in_memory(frame, columns, allow_missing=True), {"region": ["island", "east"]}
    assert_agree([ours.effect_table(X)], [theirs.effect_table(X)])
    assert {"channel_fax", "a_missing"} <= set(ours.balance_table().index)


def test_ordered_arms_keep_their_control_and_a_blank_file_is_reported(few, tmp_path):
    frame = few.assign(t=pd.Categorical.from_codes(few.t, ["placebo", "drug"], ordered=True))
    (write(tmp_path, frame[few.t == 1], frame[few.t == 0]) / "2.parquet").touch()
    learner = fit(tmp_path, POPULATION)
    assert learner.arms_ == ("placebo", "drug")
    assert re.fullmatch(r"source has files of 0 bytes.*2\.parquet.*", "".join(learner.warnings_))


@pytest.mark.parametrize(
    ("levels", "options"),
    [
        (["placebo", "drug"], {"use_dictionary": False}),
        (["placebo", "drug"], {"partition_cols": ["t"]}),
        ([1, 0], {}),
        ([10.5, 2.5], {"partition_cols": ["t"]}),
    ],
)
def test_an_order_that_the_files_lost_is_reported(levels, options, few, tmp_path):
    frame = few[:400].assign(t=pd.Categorical.from_codes(few.t[:400], levels, ordered=True))
    frame.to_parquet(tmp_path / "rows", **options)
    columns = {"Y": "y", "T": "t"}
    warning = fit(tmp_path / "rows", columns).warnings_[0]
    assert re.search(f"does not keep the order.* so {levels[1]!r} is the control", warning)
    told = fit(tmp_path / "rows", columns, categories=levels)
    assert told.warnings_ == ()
    assert told.ate_ == pytest.approx(in_memory(frame, columns).ate_)


def test_one_file_that_keeps_the_order_settles_it(few, tmp_path):
    frame = few[:400].assign(t=pd.Categorical.from_codes(few.t[:400], ["old", "new"], True))
    frame.sort_values("t", ascending=False).to_parquet(tmp_path / "0.pq", use_dictionary=False)
    frame.to_parquet(tmp_path / "1.pq")
    learner = fit(tmp_path, {"Y": "y", "T": "t"})
    assert (learner.arms_, learner.warnings_) == (("old", "new"), ())


def test_a_lost_order_of_the_periods_is_reported(few, tmp_path):
    periods = pd.Categorical.from_codes(few.after[:800].astype(int), [12, 1], ordered=True)
    source = write(tmp_path, few[:800].assign(after=periods))
    learner = fit(source, DESIGNS["changes"][1], kind=CQCDiD)
    assert re.match("post column 'after' was written as an ordered.* 1, 12", learner.warnings_[0])


def test_types_that_parquet_changes_are_read_as_they_were_meant(few, tmp_path):
    frame = few[:900].assign(shop=pd.Categorical(few.user[:900] % 3), y=few.y.round(1))
    frame = frame.assign(weight=frame.weight.where(frame.index > 5, 0))
    table = pa.Table.from_pandas(frame)
    for k, (column, type_) in enumerate((("region", pa.string_view()), ("y", pa.float32()))):
        part = table[450 * k : 450 * (k + 1)]
        part = part.drop_columns(column).append_column(column, part[column].cast(type_))
        pq.write_table(part, tmp_path / f"{k}.parquet")
    (tmp_path / "README").write_text("Two halves.")
    columns = {"Y": "y", "T": "t", "X": ["shop"], "W": ["region"], "sample_weight": "weight"}
    ours, theirs = fit(tmp_path, columns, mc_iters=1), in_memory(frame, columns, mc_iters=1)
    pd.testing.assert_frame_equal(*(answers(e, {"shop": [0, 2]}) for e in (ours, theirs)))
    pd.testing.assert_frame_equal(ours.balance_table(), theirs.balance_table())


def with_gap(column):
    return lambda frame: frame.assign(**{column: frame[column].where(frame.index != 50)})


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda frame: frame.drop(columns="w"), "W names the column 'w', which FILE lacks"),
        (lambda frame: frame.astype({"a": str}), "X column 'a' holds numbers .* text in FILE"),
        (lambda frame: frame.assign(y=np.inf), "Y column 'y', .*FILE, has 100 infinite"),
        (lambda frame: frame.assign(weight=-1.0), "column 'weight', .*FILE, has negative"),
        *(
            (with_gap(column), f"column '{column}', .*FILE, has 1 missing value")
            for column in ("y", "t", "a", "w", "region", "weight", "user")
        ),
    ],
)
def test_a_fault_in_a_column_names_it_and_the_file(few, spoil, message, tmp_path):
    columns = SMOOTH | {"W": ["w", "region"], "sample_weight": "weight", "groups": "user"}
    write(tmp_path, few, spoil(few[:100]))
    with pytest.raises(ValueError, match=message.replace("FILE", r"\S*/1\.parquet")):
        fit(tmp_path, columns)
