"""Conditional quantile comparators for EconML and DoWhy."""
