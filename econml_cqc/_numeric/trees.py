"""LightGBM, used so that it leaves nothing behind in the caller's thread.

It keeps two things for each thread: a log level, which cannot be read and so cannot be put back,
and OpenMP's workers, which it starts to parse a model and which a forked child waits on for ever.
Both end with the thread, so the calls that touch them get a thread of their own.
"""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import lightgbm


def on_own_thread(function: Any, *arguments: Any, **keywords: Any) -> Any:
    """`function(*arguments, **keywords)`, on a thread that ends with the call."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function, *arguments, **keywords).result()


class Trees(lightgbm.Booster):
    """A booster that can be loaded or copied on both sides of a fork."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        on_own_thread(super().__setstate__, state)

    def __deepcopy__(self, *_: Any) -> "Trees":
        return on_own_thread(Trees, model_str=self.model_to_string(num_iteration=-1))


def train_trees(*arguments: Any, **keywords: Any) -> Trees:
    """`lightgbm.train`."""
    trees = on_own_thread(lightgbm.train, *arguments, **keywords)
    trees.__class__ = Trees  # `train` has no way to ask for a subclass
    return trees
