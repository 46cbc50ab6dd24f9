"""Searched as part of `dowhy.causal_refuters`."""
