"""Experiments built on the estimator and the bounds."""
