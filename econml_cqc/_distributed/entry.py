"""`fit_dataset`. Nothing here imports Ray or Arrow until it is called."""

from collections.abc import Sequence
from importlib import import_module
from typing import Any, TypeVar

from econml_cqc._designs.options import resolve
from econml_cqc._distributed.roles import ColumnRoles
from econml_cqc._distributed.support import refuse_unsupported
from econml_cqc._numeric.parallel import single_threaded_blas

Learner = TypeVar("Learner")


class DatasetFitting:
    def fit_dataset(
        self: Learner,
        source: Any,
        *,
        Y: str,
        T: str,
        X: str | Sequence[str] | None = None,
        W: str | Sequence[str] | None = None,
        sample_weight: str | None = None,
        groups: str | None = None,
        inference: str | None = "auto",
        sample_rows: int | str = "auto",
    ) -> Learner:
        """Fit on Ray, to data that need not fit in memory. If this fails, an earlier fit stays.

        The nuisances are trained on a sample. Every row counts in the estimates and their
        intervals. The result opens and answers without Ray.

        Args:
            source: A Parquet file, a folder of them, a list of either, or a `ray.data.Dataset`.
            Y: The outcome's column.
            T: The arm's column.
            X: The columns that the effect may vary with. They are adjusted for too.
            W: The columns that are only adjusted for.
            sample_weight: A column of sampling weights.
            groups: A column of clusters, which may be spread over files.
            inference: `"auto"` for intervals and tests, or `None`.
            sample_rows: About how many rows the calling process holds. A source with no more is
                fitted whole, as by `fit`. `"auto"` is at most a million; fewer if rows are wide.
        """
        learner: Any = self
        params = learner.get_params(deep=False)
        options = resolve(params)
        refuse_unsupported(params, options, inference, sample_rows)
        roles = ColumnRoles.named(Y, T, X, W, sample_weight, groups)
        _require_ray()
        from econml_cqc._distributed.whole import fit_source

        with single_threaded_blas():
            fit = fit_source(
                learner._design,
                source,
                roles,
                options,
                categories=learner.categories,
                allow_missing=learner.allow_missing,
                sample_rows=None if sample_rows == "auto" else int(sample_rows),
                with_sandwich=inference is not None,
            )
        return learner._adopt(fit, fit.input_warnings + fit.fit_warnings)


def _require_ray() -> None:
    try:
        for module in ("ray", "pyarrow", "ray.data"):
            import_module(module)
    except ImportError as error:
        raise ImportError(
            f"fit_dataset needs Ray Data, which could not be imported ({error}). Run "
            '`pip install "ray[data]"`; or use fit, on rows that fit in memory.'
        ) from error
