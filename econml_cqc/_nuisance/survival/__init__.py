"""Nuisance models of a right-censored time, and of its censoring."""
