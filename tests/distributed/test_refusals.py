"""What `fit_dataset` cannot do is refused before a file is read."""

import sys

import pandas as pd
import pytest
from sklearn.model_selection import KFold

from econml_cqc import CQCIV, CQCLearner

COLUMNS = {"Y": "y", "T": "t", "X": ["a"]}


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("model_final", "boosting"),
        ("model_final", ["auto", "mlp"]),
        ("solver", "adam"),
        ("y0_sampler", "uniform"),
        ("cv", 1),
        ("cv", KFold(2)),
        ("fold_agg", "average"),
        ("mc_iters", 2),
    ],
    ids=str,
)
def test_a_setting_is_refused_with_its_remedy(name, value, tmp_path):
    with pytest.raises(ValueError, match=f"does not support {name}=.*Use "):
        CQCLearner(**{name: value}).fit_dataset(tmp_path / "absent", **COLUMNS)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"inference": "bootstrap"}, "does not support inference='bootstrap'"),
        ({"sample_rows": 100}, "sample_rows=100 is not valid"),
        ({"Y": pd.Series([1.0])}, "Y is a Series, but fit_dataset takes the names"),
        ({"X": ["a", "a"]}, "names a column twice"),
        ({"W": ["t"]}, "T and W both name the column 't'"),
    ],
)
def test_an_argument_is_refused(arguments, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        CQCLearner().fit_dataset(tmp_path / "absent", **COLUMNS | arguments)


def test_a_design_takes_its_own_columns_and_no_others(tmp_path):
    with pytest.raises(ValueError, match="horizon=365 is for censored times"):
        CQCLearner(horizon=365).fit_dataset(tmp_path / "absent", **COLUMNS)
    with pytest.raises(TypeError, match="got the unexpected argument Z"):
        CQCLearner().fit_dataset(tmp_path / "absent", **COLUMNS, Z="offer")
    with pytest.raises(TypeError, match="needs the argument Z"):
        CQCIV().fit_dataset(tmp_path / "absent", **COLUMNS)


def test_without_arrow_the_error_says_how_to_install_it(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(ImportError, match="pip install pyarrow"):
        CQCLearner().fit_dataset(tmp_path / "absent", **COLUMNS)
