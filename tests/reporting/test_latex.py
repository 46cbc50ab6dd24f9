"""The manual's line for `DataFrame.to_latex`, and the summary's LaTeX, keep labels as text."""

import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from econml_cqc import CQCLearner

PAGE = Path(__file__).parents[2] / "docs" / "tables.md"
COLUMN, LEVELS = "R&D_%", ["$5 & up", "100% #1", "[0, 5)"]


@pytest.fixture(scope="module")
def learner():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({COLUMN: rng.choice(LEVELS, 600)})
    Y, T = pd.Series(rng.standard_normal(600), name="pay in $"), rng.integers(2, size=600)
    return CQCLearner(cv=2, random_state=0, n_jobs=1).fit(Y, T, X=X)


def as_advised(table):
    advice = re.search(r"^latex = (.*)$", PAGE.read_text(encoding="utf-8"), re.MULTILINE)[1]
    return eval(advice, {"table": table})


def tables_of(learner):
    tables = learner.effect_table({COLUMN: LEVELS}), learner.balance_table().reset_index()
    return [as_advised(table) for table in tables]


def test_the_manuals_advice_keeps_labels_as_text(learner):
    effects, balance = tables_of(learner)
    for label in (r"R\&D\_\%", r"\$5 \& up", r"100\% \#1", "{}[0, 5)"):
        assert label in effects
    assert r"R\&D\_\%\_\$5 \& up" in balance
    assert not re.search(r"(?<!\\)[%$#_]", effects + balance)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_the_advice_and_the_summary_compile(learner, tmp_path):
    body = "\n\n".join([learner.summary(X={COLUMN: LEVELS}).as_latex(), *tables_of(learner)])
    preamble = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "page.tex").write_text(f"{preamble}\n{body}\n\\end{{document}}", encoding="utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "page.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, timeout=120, check=False)
    assert run.returncode == 0, run.stdout.decode(errors="replace")[-1000:]
