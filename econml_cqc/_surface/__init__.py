"""The final stage: from two CDF scores to a fitted comparator and its covariance."""
