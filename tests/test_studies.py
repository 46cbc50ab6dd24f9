"""The long studies still run, at their smallest size."""

import subprocess
import sys
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"


def run(script, *arguments):
    command = [sys.executable, EXAMPLES / script, *arguments]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.study
def test_the_papers_experiments(tmp_path):
    run("paper/run.py", "--smoke", "--output", tmp_path)
    assert list(tmp_path.glob("smoke/*.png"))


@pytest.mark.study
def test_the_coverage_study():
    assert "| 30% zeros |" in run(
        "benchmarks/inference.py", "further", "--runs", "1", "--jobs", "1"
    )
