"""Modules that DoWhy imports as its own.

They only re-export: a class defined here would pickle under a `dowhy.` name, which a new process
cannot import until `econml_cqc` has been.
"""
