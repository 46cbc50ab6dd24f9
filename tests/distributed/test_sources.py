"""Parquet files are read as their writer meant them, or refused. No test here needs Ray."""

import uuid
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from econml_cqc._numeric.parallel import Workers
from econml_cqc._rows import files
from econml_cqc._rows.hashing import label_keys
from econml_cqc._rows.source import open_source
from econml_cqc._rows.totals import Totals

ROWS = pa.table({"y": np.arange(10.0)})


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(files, "RETRY_PAUSES", (0, 0, 0))


def write(path, table=ROWS, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(table, path, **options)
    return path


def write_columns(folder, *arrays):
    for k, array in enumerate(arrays):
        write(folder / f"{k}.parquet", pa.table({"y": array}))
    return folder


def opened(source, *columns, ids=(), n_jobs=1):
    return open_source(source, dict.fromkeys(columns or ["y"], "X"), Workers(n_jobs), ids)


def read(source, *columns, **options):
    source = opened(source, *columns, **options)
    return source.sample(source.n_rows, seed=0)


def count_ids(folder):
    source = opened(folder, ids=["y"])
    return source.count_distinct(lambda frame: label_keys(frame.y), ["y"], "Counting")


# Totals and samples.


def test_totals_and_samples_depend_on_neither_threads_nor_files(tmp_path):
    y = np.random.default_rng(0).random(700_000)
    whole = write(tmp_path / "whole.parquet", pa.table({"y": y}), row_group_size=50_000)
    parts = write_columns(tmp_path / "parts", y[:5], y[:0], y[5:300_000], y[300_000:])

    def sums(frame):
        return Totals(n=len(frame), product=frame.y.to_numpy() @ frame.index.to_numpy())

    one, two, split = opened(whole), opened(whole, n_jobs=2), opened(parts)
    assert len(one.shards) > 8
    assert one.total(sums) == two.total(sums)
    for source in (one, split):
        assert source.total(sums) == pytest.approx({"n": len(y), "product": y @ np.arange(len(y))})
    sample = one.sample(10_000, seed=3)
    pd.testing.assert_frame_equal(sample, split.sample(10_000, seed=3), check_index_type=False)
    np.testing.assert_array_equal(sample.y, y[sample.index])
    assert abs(len(sample) - 10_000) < 400
    assert len(sample.index.intersection(one.sample(10_000, seed=4).index)) < 250


# Which files.


@pytest.mark.parametrize(
    ("log", "kind"),
    [
        ("_delta_log/00000000000000000000.json", "Delta Lake"),
        ("_spark_metadata/0", "Spark streaming"),
        ("metadata/00001-4f2a.metadata.json", "Iceberg"),
        ("metadata/v2.metadata.json.gz", "Iceberg"),
        (".hoodie/hoodie.properties", "Hudi"),
        ("schema/schema-0", "Paimon"),
    ],
)
def test_a_table_with_a_log_is_refused_however_its_files_are_reached(log, kind, tmp_path):
    table = tmp_path / "lake" / "table"
    file = write(table / "data" / "year=1" / "day=1" / "0.parquet")
    (table / log).parent.mkdir()
    (table / log).write_text("{}")
    (tmp_path / "links").mkdir()
    (tmp_path / "links" / "0.parquet").symlink_to(file)
    for source in (table.parent, table, file.parent, file, [file], tmp_path / "links"):
        with pytest.raises(ValueError, match=f"files of an? {kind} table"):
            opened(source)
    with pytest.raises(ValueError, match=kind):
        opened(f"file://{file.parent}")
    assert opened(write(table.parent / "export" / "0.parquet").parent).n_rows == 10


def test_hidden_names_are_skipped_as_by_pandas(tmp_path):
    folder = tmp_path / "_staging"
    for name in ("day=1", ".day=1.tmp", "_old_day=1", "day=2/_temporary"):
        write(folder / name / "0.parquet")
    (folder / "._day=1").write_bytes(b"\x00\x05\x16\x07")
    (folder / "_old_day=1" / "_delta_log").mkdir()
    source = opened(folder)
    assert (source.n_rows, source.warnings) == (len(pd.read_parquet(folder)), ()) == (10, ())


def test_notes_are_skipped_and_other_files_reported(tmp_path):
    write(tmp_path / "0.parquet")
    write(tmp_path / "000000_0")
    (tmp_path / "README.md").write_text("Ten rows a file.")
    (tmp_path / "LICENSE").touch()
    source = opened(tmp_path)
    assert (source.n_rows, source.warnings) == (20, ())
    (tmp_path / "late.csv").write_text("y\n1\n")
    (warning,) = opened(tmp_path).warnings
    assert "not Parquet, which were skipped" in warning
    assert "late.csv" in warning


def test_a_source_that_would_give_the_wrong_rows_is_refused(tmp_path):
    file = write(tmp_path / "rows" / "0.parquet")
    (tmp_path / "latest").symlink_to(file.parent)
    for source, message in (
        ([file.parent, file], r"0\.parquet twice"),
        ([file.parent, tmp_path / "latest"], r"0\.parquet twice"),
        (write(tmp_path / "doubled", ROWS.append_column("y", ROWS["y"])), "2 columns named 'y'"),
        (write(tmp_path / "empty", ROWS[:0]), "source has no rows"),
        (write(tmp_path / "lists", pa.table({"y": [[1.0]]})), "X column 'y' holds list"),
        (ROWS.to_pandas(), "source is a DataFrame"),
    ):
        with pytest.raises(ValueError, match=message):
            opened(source)
    with pytest.raises(FileNotFoundError, match="absent"):
        opened(tmp_path / "absent")


def test_a_corrupt_file_is_named(tmp_path):
    table = pa.table({"y": np.arange(1000.0), "w": np.arange(1000.0)})
    write(tmp_path / "0.parquet", table)
    path = write(tmp_path / "1.parquet", table)
    whole, start = path.read_bytes(), pq.read_metadata(path).row_group(0).column(1).data_page_offset
    for content, subject in (
        (whole[: len(whole) // 2], ""),
        (b"y,w\n1,2\n", ""),
        (whole[:start] + b"\xff" * 100 + whole[start + 100 :], "The column 'w' of "),
    ):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=rf"^{subject}\S*/1\.parquet cannot be read"):
            read(tmp_path, "y", "w")


def test_a_file_that_changes_between_passes_is_an_error(tmp_path):
    source = opened(write(tmp_path / "0.parquet"))
    write(tmp_path / "0.parquet", ROWS[:5])
    with pytest.raises(ValueError, match="has changed since the fit began"):
        source.sample(10, seed=0)


def test_an_error_of_the_storage_is_retried_and_no_row_counts_twice(monkeypatch, tmp_path):
    y = np.random.default_rng(0).random(200_000)
    path = write(tmp_path / "0.parquet", pa.table({"y": y}), use_dictionary=False)
    failures = {"opening": 2, "reading": 2}

    def fail(kind):
        if failures[kind]:
            failures[kind] -= 1
            raise OSError("Connection reset by peer")

    class Flaky:
        def __init__(self):
            fail("opening")
            self.stream = path.open("rb")

        def read(self, size):
            # Far into the pages, so that some batches have been given; the footer is read last.
            if 1_000_000 < self.stream.tell() < 1_400_000:
                fail("reading")
            return self.stream.read(size)

        def __getattr__(self, name):
            return getattr(self.stream, name)

    monkeypatch.setattr(files.File, "open", lambda _: pa.PythonFile(Flaky(), "r"))
    np.testing.assert_array_equal(read(path).y, y)
    assert failures == {"opening": 0, "reading": 0}
    failures["opening"] = 100
    with pytest.raises(ValueError, match=r"0\.parquet cannot be read .*Connection reset"):
        read(path)


# Which values.


def test_an_id_is_the_same_however_a_file_holds_it(tmp_path):
    ids, large = range(40), [2**60 + k for k in range(40)]
    decimals = [
        pa.array([Decimal(k) for k in ids], pa.decimal128(20, scale)) for scale in (0, 2, 10)
    ]
    texts = [pa.array(map(str, ids), type_) for type_ in (pa.string(), pa.string_view())]
    for name, arrays in {
        "decimals": decimals,
        "texts": [*texts, texts[0].dictionary_encode()],
        "numbers": [pa.array(ids, type_) for type_ in (pa.int8(), pa.float32(), pa.float64())],
        "large": [pa.array(large, type_) for type_ in (pa.int64(), pa.uint64())],
        "uuids": [pa.array([uuid.UUID(int=k).bytes for k in ids], pa.binary(16))] * 2,
    }.items():
        folder = write_columns(tmp_path / name, *arrays)
        assert count_ids(folder) == read(folder, ids=["y"]).y.nunique() == 40, name
    with pytest.raises(ValueError, match=r"0\.parquet cannot be read as double"):
        count_ids(write_columns(tmp_path / "rounded", pa.array(large), pa.array([1.0])))


def test_a_tie_is_one_value_in_single_and_double_precision(tmp_path):
    prices = np.array([9.99, 0.1, 1 / 3, np.nan])
    single = prices.astype(np.float32)
    whole = np.array([2.0**40 + 1])
    y = read(write_columns(tmp_path, prices, single, single.astype(float), whole)).y.to_numpy()
    np.testing.assert_array_equal(y[:12], np.tile([9.99, 0.1, y[2], np.nan], 3))
    assert (y[2], y[12]) == (pytest.approx(1 / 3), whole[0])


def test_decimals_of_any_scale_are_the_nearest_doubles(tmp_path):
    arrays = (pa.array([Decimal("9.99"), Decimal(0)], pa.decimal128(20, k)) for k in (2, 12))
    assert read(write_columns(tmp_path, *arrays)).y.tolist() == [9.99, 0, 9.99, 0]


@pytest.mark.parametrize(
    ("folders", "labels"),
    [
        (["2", "10"], [2, 10]),
        (["2.5", "10.5"], [2.5, 10.5]),
        (["-1", "0.5"], [-1, 0.5]),
        (["01", "1"], ["01", "1"]),
        (["1.1", "1.10"], ["1.1", "1.10"]),
        (["1" * 20, "1" * 19 + "2"], ["1" * 20, "1" * 19 + "2"]),
        (["a%2Fb", "nan"], ["a/b", "nan"]),
    ],
)
def test_partitions_keep_their_order_and_stay_apart(folders, labels, tmp_path):
    for name in folders:
        write(tmp_path / f"arm={name}" / "0.parquet")
    assert sorted(set(read(tmp_path, "y", "arm").arm)) == labels
