"""Ways to minimise the loss, for `solver`."""

from econml_cqc.solvers.first_order import Adam, GradientDescent
from econml_cqc.solvers.lbfgs import LBFGS
from econml_cqc.solvers.newton import Newton
from econml_cqc.solvers.projected import ProjectedSGD

__all__ = ["LBFGS", "Adam", "GradientDescent", "Newton", "ProjectedSGD"]
