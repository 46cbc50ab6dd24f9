"""Searched as part of `dowhy.interpreters`."""
