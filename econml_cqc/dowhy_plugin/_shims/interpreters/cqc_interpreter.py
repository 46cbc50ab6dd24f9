"""DoWhy's `cqc_interpreter`."""

from econml_cqc.dowhy_plugin._interpreter import CQCInterpreter as CqcInterpreter

__all__ = ["CqcInterpreter"]
