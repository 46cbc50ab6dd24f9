"""The inverting baseline at its best bandwidth, beside the errors of the authors' own code."""

import argparse

import numpy as np
import pandas as pd
from figures import mean_and_margin

from econml_cqc import datasets
from econml_cqc.baselines import InvertingCQC

# Mean absolute errors at n = 500 and 2,000, over 5 to 20 runs, with the bandwidth tuned likewise.
AUTHORS = {
    "ten_dim": (5.5, 4.9),
    "one_dim": (0.91, 0.42),
    "lognormal": (0.76, 0.61),
    "kinked": (0.43, 0.19),
    "curved_in_x": (0.74, 0.43),
}
BANDWIDTHS = (0.25, 0.35, 0.5, 0.8, 1.2, 2, 4)


def errors(design, n, run):
    data = datasets.make(design, n, random_state=run)
    X, y0 = data.test_points(100, random_state=10_000 + run)
    fitted = InvertingCQC(bandwidth=1, random_state=run).fit(data.Y, data.T, X=data.X)
    found = [fitted.comparator(X, y0=y0, bandwidth=bandwidth) for bandwidth in BANDWIDTHS]
    return np.abs(found - data.comparator(X, y0)).mean(axis=1)


def compare(runs):
    rows = []
    for design, references in AUTHORS.items():
        for n, authors in zip((500, 2000), references, strict=True):
            table = np.array([errors(design, n, run) for run in range(runs)])
            best = table.mean(axis=0).argmin()
            mean, margin = mean_and_margin(table[:, best], trim=0)
            rows.append((design, n, BANDWIDTHS[best], mean, margin, authors, mean / authors))
    columns = ["design", "n", "bandwidth", "error", "margin", "authors", "ratio"]
    return pd.DataFrame(rows, columns=columns)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100)
    print(compare(parser.parse_args().runs).round(3).to_string(index=False))
