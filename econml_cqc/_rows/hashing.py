"""Random numbers that belong to a row or a cluster, and so are the same wherever it is read."""

from enum import IntEnum

import numpy as np
import pandas as pd

_MANTISSA_BITS = 53


class Use(IntEnum):
    """Their numbers are arbitrary, and part of what a seed means."""

    SAMPLE, UNITS, TEST_POINTS = 101, 102, 103


def uniform(keys: np.ndarray, salt: int) -> np.ndarray:
    """A number in [0, 1) for each integer key. Different salts give independent ones."""
    # Mixing twice leaves no pattern among consecutive keys, or between salts.
    mixed = pd.util.hash_array(pd.util.hash_array(keys.astype(np.uint64)) ^ np.uint64(salt))
    return (mixed >> np.uint64(64 - _MANTISSA_BITS)) / 2.0**_MANTISSA_BITS


def seeded_uniform(keys: np.ndarray, seed: int, use: Use) -> np.ndarray:
    return uniform(keys, int(np.random.default_rng([seed, use]).integers(2**63)))


def label_keys(labels: pd.Series) -> np.ndarray:
    """An integer key for each label, whatever the width or encoding in which a file holds it."""
    codes, found = pd.factorize(labels)
    values = np.asarray(found)
    if values.dtype.kind in "biu":
        return values.astype(np.uint64)[codes]
    if values.dtype.kind == "f":
        # One file may hold as 7.0 what another holds as 7.
        whole = (values == np.round(values)) & (np.abs(values) < 2.0**63)
        integers = np.where(whole, values, 0).astype(np.int64).astype(np.uint64)
        return np.where(whole, integers, pd.util.hash_array(values.astype(float)))[codes]
    return pd.util.hash_array(values, categorize=False)[codes]
