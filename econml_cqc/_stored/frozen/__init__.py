"""What only fits in formats 1 and 2 need: enough to answer their queries as they always did.

Nothing here fits a model, and no number here may change. A stored fit knows the classes that this
module exports as `frozen.Name`.
"""

from econml_cqc._stored.frozen.answers import OldAnswers
from econml_cqc._stored.frozen.cells import Arm, Cell, Cells
from econml_cqc._stored.frozen.comparator import Comparator
from econml_cqc._stored.frozen.covariances import MeanCorrection, MeanTerms, RankTerms, Sandwich
from econml_cqc._stored.frozen.fitted import OldFit
from econml_cqc._stored.frozen.predictors import AdditiveWithTrees, OldCurveForm, Subdivision
from econml_cqc._stored.frozen.reach import Limits

__all__ = [
    "AdditiveWithTrees",
    "Arm",
    "Cell",
    "Cells",
    "Comparator",
    "Limits",
    "MeanCorrection",
    "MeanTerms",
    "OldAnswers",
    "OldCurveForm",
    "OldFit",
    "RankTerms",
    "Sandwich",
    "Subdivision",
]
