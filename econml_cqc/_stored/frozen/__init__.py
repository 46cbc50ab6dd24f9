"""What only fits in formats 1 and 2 need: enough to answer their queries as they always did.

Nothing here fits a model, and no number here may change. A stored fit knows the classes that this
module exports as `frozen.Name`.
"""

from econml_cqc._stored.frozen.predictors import AdditiveWithTrees, Subdivision

__all__ = ["AdditiveWithTrees", "Subdivision"]
