"""`fit_dataset` on a real Ray. These share a file so that Ray starts once."""

import os
import pickle
import re
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy.special import expit, ndtri
from sklearn.linear_model import LogisticRegression

from econml_cqc import CQCLearner
from econml_cqc.statistics import StandardDeviation

pytestmark = pytest.mark.filterwarnings("ignore::econml_cqc.CQCWarning")

LEVELS = [0.25, 0.5, 0.75]
HYPOTHESES = ("no_effect", "pure_shift", "no_heterogeneity")
SMOOTH = {"Y": "y", "T": "t", "X": ["a"], "W": ["w"]}
POPULATION = {"Y": "y", "T": "t", "W": ["a", "w"]}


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
    return frame


def write(folder, *parts):
    folder.mkdir(exist_ok=True)
    for k, part in enumerate(parts):
        part.to_parquet(folder / f"{k}.parquet")
    return folder


def in_memory(frame, columns, **settings):
    arguments = {argument: frame[name] for argument, name in columns.items()}
    return CQCLearner(random_state=0, **settings).fit(**arguments)


@pytest.fixture
def fit(on_ray):
    def fit(source, columns, sample_rows=5000, **settings):
        learner = CQCLearner(random_state=0, **settings)
        return on_ray(lambda: learner.fit_dataset(source, **columns, sample_rows=sample_rows))

    return fit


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


# Agreement with `fit`.


def test_a_source_within_the_sample_is_fitted_as_in_memory(fit, few, tmp_path):
    columns = SMOOTH | {"sample_weight": "weight", "groups": "user"}
    ours = fit(write(tmp_path, few[:5000], few[5000:]), columns, "auto")
    tables = (
        e.effect_table(few[["a"]][:5], quantile=LEVELS) for e in (ours, in_memory(few, columns))
    )
    pd.testing.assert_frame_equal(*tables, rtol=1e-6)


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
def test_a_smooth_fit_agrees_beyond_the_sample(fit, rows, columns, settings, tmp_path):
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
def test_cells_agree_with_weights_clusters_ties_and_three_arms(fit, rows, tmp_path):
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


def test_tests_tell_what_is_there_from_what_is_not(fit, rows, tmp_path):
    shifted = rows.assign(y=rows.a + rows.w + rows.t / 4 + ndtri(rows.weight.rank() / 60_001))
    learner = fit(write(tmp_path, shifted), SMOOTH)
    assert [learner.test_hypothesis(name).pvalue < 0.05 for name in HYPOTHESES] == [1, 0, 0]
    learner = fit(write(tmp_path, rows), SMOOTH)
    assert all(learner.test_hypothesis(name).pvalue < 0.01 for name in HYPOTHESES)


@pytest.mark.study
def test_every_row_counts_with_a_hundred_times_the_sample(fit, tmp_path):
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


def test_neither_the_number_of_workers_nor_a_killed_one_changes_anything(on_ray, tmp_path):
    frame, log, killed = simulate(140_000), tmp_path / "log", tmp_path / "killed"
    source = write(tmp_path / "rows", frame[:70_000], frame[70_000:135_000], frame[135_000:])

    class Watched(LogisticRegression):
        def predict_proba(self, X):
            import ray

            if ray.get_runtime_context().worker.mode == ray.WORKER_MODE:
                with log.open("a") as lines:
                    print(os.getpid(), file=lines)
                # By then a pass is under way, and has summed some batches.
                if not killed.exists() and len(log.read_text().split()) > 8:
                    killed.touch()
                    os.kill(os.getpid(), signal.SIGKILL)
            return super().predict_proba(X)

    def answers(cpus_for_a_task):
        options = {"num_cpus": cpus_for_a_task}
        learner = CQCLearner(
            model_propensity=Watched(), random_state=0, ray_remote_func_options=options
        ).fit_dataset(source, **SMOOTH, groups="user", sample_rows=5000)
        intervals = learner.effect_interval([[0.2], [0.7]], quantile=0.8)
        return np.r_[np.ravel(intervals), learner.effect([[0.2]]), learner.ate_stderr_]

    two_at_once = on_ray(lambda: answers(1))
    assert killed.exists()
    assert len(set(log.read_text().split())) >= 2
    np.testing.assert_array_equal(on_ray(lambda: answers(2)), two_at_once)


def test_progress_shows_under_verbose(on_ray, few, tmp_path):
    source = write(tmp_path, few)

    def shown(verbose):
        import contextlib
        import io

        with contextlib.redirect_stderr(io.StringIO()) as stream:
            CQCLearner(verbose=verbose).fit_dataset(source, Y="y", T="t", sample_rows=5000)
        return stream.getvalue()

    assert re.search("(?s)Checking.*Sampling.*Newton step 1.*Intervals", on_ray(lambda: shown(1)))
    assert "%|" not in on_ray(lambda: shown(0))


# The fitted learner.


def test_the_fit_opens_and_answers_without_ray(fit, few, tmp_path):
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


def test_a_failed_call_leaves_the_earlier_fit(on_ray, few, tmp_path):
    learner, source = in_memory(few[:1000], SMOOTH), write(tmp_path, few, few.assign(w=np.nan))

    def after_failing():
        with pytest.raises(ValueError, match="missing"):
            learner.fit_dataset(source, **SMOOTH)
        return learner

    assert str(on_ray(after_failing).summary()) == str(learner.summary())


# Files as they are found.


@pytest.mark.study
def test_the_layout_of_the_files_hardly_matters(fit, on_ray, few, tmp_path):
    columns = POPULATION | {"W": ["a", "w", "region"], "groups": "user"}
    by_date = few.sort_values("a")
    uneven = write(tmp_path / "uneven", by_date[:3], few[:0], by_date[3:11_000], by_date[11_000:])
    (uneven / "_SUCCESS").touch()
    few.to_parquet(tmp_path / "hive", partition_cols=["t", "region"])
    # The same cluster is an integer in one file and a double in the next.
    by_arm = few[few.t == 1], few[few.t == 0].astype({"user": float, "region": "category"})
    listed = sorted(write(tmp_path / "by arm", *by_arm).iterdir())

    def from_dataset():
        import ray.data

        dataset = ray.data.from_pandas([by_date[:7000], by_date[7000:]])
        return CQCLearner(random_state=0).fit_dataset(dataset, **columns, sample_rows=5000)

    theirs = in_memory(few, columns)
    learners = [fit(source, columns) for source in (uneven, tmp_path / "hive", listed)]
    for learner in (*learners, on_ray(from_dataset)):
        assert_agree(of_everyone(learner), of_everyone(theirs))
        np.testing.assert_array_equal(learner.diagnostics_.arm_sizes, np.bincount(few.t))
        assert learner.diagnostics_.n_groups == few.user.nunique()
        assert learner.warnings_ == ()


@pytest.mark.study
def test_levels_too_rare_for_a_plain_sample_are_kept(fit, rows, tmp_path):
    frame = rows.assign(channel="web")
    frame.loc[59_600:, "region"], frame.loc[777, "channel"] = "island", "fax"
    frame.loc[778, "a"] = np.nan
    columns = {"Y": "y", "T": "t", "X": ["region"], "W": ["a", "w", "channel"]}
    ours = fit(write(tmp_path, frame[:50_000], frame[50_000:]), columns, allow_missing=True)
    theirs, X = in_memory(frame, columns, allow_missing=True), {"region": ["island", "east"]}
    assert_agree([ours.effect_table(X)], [theirs.effect_table(X)])
    assert {"channel_fax", "a_missing"} <= set(ours.balance_table().index)


def test_ordered_arms_keep_their_control_and_a_blank_file_is_reported(fit, few, tmp_path):
    frame = few.assign(t=pd.Categorical.from_codes(few.t, ["placebo", "drug"], ordered=True))
    (write(tmp_path, frame[few.t == 1], frame[few.t == 0]) / "2.parquet").touch()
    learner = fit(tmp_path, POPULATION)
    assert learner.arms_ == ("placebo", "drug")
    assert re.fullmatch(r"source has files of 0 bytes.*2\.parquet.*", "".join(learner.warnings_))


def with_gap(column):
    return lambda frame: frame.assign(**{column: frame[column].where(frame.index != 50)})


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda frame: frame.drop(columns="w"), "W names the column 'w', which FILE lacks"),
        (lambda frame: frame.astype({"a": str}), "X column 'a' holds double .* text in FILE"),
        (lambda frame: frame.astype({"y": "float32"}), "Y column 'y' .* float in FILE"),
        (lambda frame: frame.assign(y=np.inf), "Y column 'y', .*FILE, has 100 infinite"),
        (lambda frame: frame.assign(weight=-1.0), "column 'weight', .*FILE, has negative"),
        *(
            (with_gap(column), f"column '{column}', .*FILE, has 1 missing value")
            for column in ("y", "t", "a", "w", "region", "weight", "user")
        ),
    ],
)
def test_a_fault_in_a_column_names_it_and_the_file(fit, few, spoil, message, tmp_path):
    columns = SMOOTH | {"W": ["w", "region"], "sample_weight": "weight", "groups": "user"}
    write(tmp_path, few, spoil(few[:100]))
    with pytest.raises(ValueError, match=message.replace("FILE", r"\S*/1\.parquet")):
        fit(tmp_path, columns)


def test_a_corrupt_file_is_named(fit, few, tmp_path):
    path = write(tmp_path, few, few) / "1.parquet"
    whole, start = path.read_bytes(), pq.read_metadata(path).row_group(0).column(1).data_page_offset
    for content, subject in (
        (whole[: len(whole) // 2], ""),
        (few.to_csv().encode(), ""),
        (whole[:start] + b"\xff" * 100 + whole[start + 100 :], "The column 'w' of "),
    ):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=rf"^{subject}\S*/1\.parquet cannot be read"):
            fit(tmp_path, SMOOTH)


def test_a_source_that_would_give_the_wrong_rows_is_refused(fit, few, tmp_path):
    folder = write(tmp_path / "rows", few)
    doubled = pa.Table.from_pandas(few).append_column("w", pa.array(few.a))
    pq.write_table(doubled, tmp_path / "doubled.parquet")
    (write(tmp_path / "delta", few) / "_delta_log").mkdir()
    for source, message in (
        ([folder, folder / "0.parquet"], r"0\.parquet twice"),
        (tmp_path / "doubled.parquet", r"doubled\.parquet has 2 columns named 'w'"),
        (tmp_path / "delta", "Delta Lake table"),
        (write(tmp_path / "empty", few[:0]), "source has no rows"),
        (few, "source is a DataFrame"),
    ):
        with pytest.raises(ValueError, match=message):
            fit(source, SMOOTH)
    with pytest.raises(FileNotFoundError, match="absent"):
        fit(tmp_path / "absent", SMOOTH)


def test_a_fault_in_a_dataset_names_the_column(on_ray, few):
    def fit_blocks(*blocks):
        import ray.data

        CQCLearner().fit_dataset(ray.data.from_pandas(list(blocks)), **SMOOTH)

    with pytest.raises(ValueError, match="W names the column 'w', which the dataset lacks"):
        on_ray(lambda: fit_blocks(few.drop(columns="w")))
    with pytest.raises(ValueError, match=r"were read \(KeyError: .*\bw\b"):
        on_ray(lambda: fit_blocks(few, few.drop(columns="w")))
    with pytest.raises(ValueError, match="W column 'w', .*block 1 of the dataset, has .* missing"):
        on_ray(lambda: fit_blocks(few, few.assign(w=np.nan)))
